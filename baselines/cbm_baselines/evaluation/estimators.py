"""Estimators of a policy's cost: what is summed along a simulated run.

All have the same mean. In order of falling variance they sum the cost itself, the cost plus a
control variate `E[h(next state)] - h(state)`, or the regret `Q*(state, action) - V*(state)`.
"""

import math
from typing import NamedTuple, cast

import numpy as np

from cbm_baselines.bounds.lagrangian.control_variate import controlled_costs, has_control_variate
from cbm_baselines.dp.backward_induction import stages
from cbm_baselines.dp.bracket import Bracket
from cbm_baselines.dp.independent_sites import SitesSolution
from cbm_baselines.dp.objective import Objective
from cbm_baselines.dp.site_lookup import sites_simulator
from cbm_baselines.dp.solution import Solution
from cbm_baselines.heuristic_policies.belief_policies import is_hidden
from cbm_baselines.references.noisy import control_for
from cbm_baselines.simulation.control_variate import ControlVariate, controlled_cost
from cbm_baselines.simulation.estimators import Measure
from cbm_baselines.simulation.rollouts import Steps
from cbm_baselines.sites.control_variate import site_control_variate
from cbm_envs.interface import Array, NoisySimulator, System

MOST_VALUES = 30_000_000  # kept for the regrets up to a horizon


class Estimator(NamedTuple):
    """The cost is `base` plus the rate, or the total, of `measure`."""

    method: str
    measure: Measure
    base: Bracket = Bracket(0.0, 0.0)


def choose_estimator(
    system: System, objective: Objective, solution: Solution | None, method: str
) -> Estimator:
    """The estimator of least variance that applies, or the one that `method` names."""
    if method in ("auto", "advantage") and solution is not None and solution.exact:
        parts = solution.sites if isinstance(solution, SitesSolution) else [solution]
        n_values = sum(x.policy.operator.n_post_states for x in set(parts))
        if n_values * (objective.horizon or 0) <= MOST_VALUES or method == "advantage":
            own = {part: _regret_estimator(part, objective) for part in parts}
            return own.get(solution) or _summed_over_sites(system, [own[x] for x in parts])
    if method == "advantage":
        raise ValueError("method='advantage' needs the exact optimum, which this env does not have")
    has_sites = method != "simulation" and system.cached_model.sites
    if has_sites and (measure := site_control_variate(system, objective)):
        return Estimator("control", measure)
    if method != "simulation" and is_hidden(system) and not system.has_own_simulator:
        simulator = cast(NoisySimulator, system.cached_simulator)
        return _belief_control_variate(simulator, control_for(system, objective), objective)
    if method != "simulation" and objective.is_long_run and has_control_variate(system):
        costs = controlled_costs(system)
        return Estimator("control", lambda steps: costs(steps.observations, steps.actions))
    if method == "control":
        raise ValueError("method='control' needs the long run, and components on a grid")
    return Estimator("simulation", lambda steps: steps.costs)


def _belief_control_variate(
    simulator: NoisySimulator, control: ControlVariate, objective: Objective
) -> Estimator:
    """Each step adds the value that it expects to leave, and takes off the one that it found.

    Its cost is the expected one under the belief already, so little sampling noise is left.
    """
    # Counted from the start's, values make a run's first and last steps no larger than others.
    zero = control.now(simulator.beliefs(simulator.start(1)))

    def measure(steps: Steps) -> Array:
        if not len(steps.runs):
            return steps.costs
        beliefs = simulator.beliefs(steps.states)
        actions = simulator.feasible(steps.observations, steps.actions)
        found, left = control.now(beliefs) - zero, control.ahead(beliefs, actions) - zero
        if not objective.is_long_run:
            found[steps.numbers == 0] = 0
        if objective.horizon:
            left[steps.numbers == objective.horizon - 1] = 0
        return controlled_cost(steps.costs, left, found, objective.criterion.discount)

    return Estimator("control", measure)


def _regret_estimator(solution: Solution, objective: Objective) -> Estimator:
    """Any policy, with memory or not, costs the optimum plus the sum of its regrets."""
    operator, values = solution.policy.operator, solution._values.numbers
    lower, upper = solution.lower * objective.length, solution.upper * objective.length
    regrets = _regrets_by_time(solution, objective) if objective.horizon else None

    def measure(steps: Steps) -> Array:
        found = (
            regrets(steps) if regrets else solution._advantages(steps.observations, steps.actions)
        )
        first = steps.numbers == 0
        if not objective.is_long_run and first.any():  # it may be another start than the optimum's
            found[first] += values[operator.index(steps.observations[first])] - (lower + upper) / 2
        if np.isnan(found).any():
            raise ValueError(
                "the runs met states that the start cannot reach: use method='simulation'"
            )
        return found

    # Values that were found in more digits can be too large for their differences to be exact.
    noise = operator.rounding / 16 * float(np.nanmax(abs(values))) / operator.durations.min()
    return Estimator("advantage", measure, Bracket(float(lower - noise), float(upper + noise)))


def _summed_over_sites(system: System, estimators: list[Estimator]) -> Estimator:
    each = list(zip(estimators, sites_simulator(system).each_site(), strict=True))

    def measure(steps: Steps) -> Array:
        regrets = np.zeros(len(steps.runs))
        for estimator, (_, shown, own) in each:
            observations, actions = steps.observations[:, shown], steps.actions[:, own]
            regrets += estimator.measure(steps._replace(observations=observations, actions=actions))
        return regrets

    lower = math.fsum(estimator.base.lower for estimator in estimators)
    upper = math.fsum(estimator.base.upper for estimator in estimators)
    return Estimator("advantage", measure, Bracket(lower, upper))


def _regrets_by_time(solution: Solution, objective: Objective) -> Measure:
    operator, discount, horizon = (
        solution.policy.operator,
        objective.criterion.discount,
        objective.horizon,
    )
    assert horizon is not None
    values = np.zeros((horizon + 1, operator.n_states))
    for stage in stages(operator, discount, horizon):
        values[stage.time] = stage.values
    ahead = [operator.lookahead(row) for row in values[1:]]

    def regrets(steps: Steps) -> Array:
        post_states, totals, _ = operator.outcome(steps.observations, steps.actions)
        times = np.minimum(steps.numbers, horizon - 1)
        order = np.argsort(times, kind="stable")
        for at in np.split(order, np.flatnonzero(np.diff(times[order])) + 1) if len(order) else ():
            totals[at] += discount * ahead[times[at[0]]](post_states[at])
        return np.asarray(np.maximum(totals - values[times, operator.index(steps.observations)], 0))

    return regrets
