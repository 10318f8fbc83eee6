"""The sum of the sites' value functions, as a control variate for any policy's cost.

Each solved site adds `discount * E[h(next state)] - h(state)` to a step's cost, which leaves the
mean alone (see `simulation.control_variate`). With h from the relaxation at its best price, what is
left of a step's cost is the bound, the sites' regrets, and the price of the crews that stay idle.
"""

from collections.abc import Callable

import numpy as np

from cbm_baselines.dp.objective import Objective
from cbm_baselines.dp.site_lookup import sites_simulator
from cbm_baselines.simulation.estimators import Measure
from cbm_baselines.simulation.rollouts import Steps
from cbm_baselines.sites.relaxation import SiteValues, relaxation
from cbm_envs.interface import Array, System, per_system


@per_system
def site_control_variate(system: System, objective: Objective) -> Measure | None:
    """What to sum in place of the costs. None if no site can be solved."""
    stationary = Objective(None if objective.discount == 1 else objective.discount)
    solved = relaxation(system, stationary).sites
    if not any(solved):
        return None
    simulator, terms = sites_simulator(system), {id(x): _terms(x) for x in solved if x}
    factor = objective.criterion.discount_factor(system.cached_model.shortest_duration)

    def measure(steps: Steps) -> Array:
        found, left = np.zeros((2, len(steps.runs)))
        if not len(found):
            return steps.costs
        # Columns are made contiguous, as each site reads only a few.
        observations = np.asfortranarray(steps.observations)
        actions = np.asfortranarray(simulator.served(steps.observations, steps.actions))
        for values, (site, shown, own) in zip(solved, simulator.each_site(), strict=True):
            if values:
                rows = np.ascontiguousarray(site.as_observations(observations[:, shown]))
                now, ahead = terms[id(values)](rows, np.ascontiguousarray(actions[:, own]))
                found += now
                left += ahead
        if not objective.is_long_run:
            found[steps.numbers == 0] = 0
        if objective.horizon:
            left[steps.numbers == objective.horizon - 1] = 0
        return np.asarray(steps.costs + factor * left - found)

    return measure


def _terms(site: SiteValues) -> Callable[[Array, Array], tuple[Array, Array]]:
    """h(s) and E[h(s') | s, a], counted from the start's value."""
    operator = site.operator.own
    values = site.values - operator.at_start(site.values)
    ahead = operator.lookahead(values)

    def terms(rows: Array, actions: Array) -> tuple[Array, Array]:
        return values[operator.index(rows)], ahead(operator.outcome(rows, actions)[0])

    return terms
