"""What a policy costs: exactly where it can be tabulated, else by a steadied simulation."""

from typing import NamedTuple

import numpy as np

from cbm_baselines.bounds.control import can_steady, steadied_costs
from cbm_baselines.bounds.hidden_series import level_chances
from cbm_baselines.rates.chain import Chain
from cbm_baselines.rates.exact import NotTabulable, chain_cost, form_for, is_symmetric
from cbm_baselines.rates.policies import as_rows
from cbm_baselines.rates.runs import N_COPIES, Schedule, Steps, run_batch
from cbm_baselines.rates.simulation import Measure, estimate_rate, estimate_total
from cbm_baselines.references.greedy import GreedyPolicy
from cbm_baselines.references.solvable import optimum
from cbm_baselines.solving.objective import Objective
from cbm_envs.interface import Array, ComponentSimulator, Policy, System
from cbm_envs.machine.memory import TooLargeError
from cbm_envs.systems.series import Series

TABULATE_UP_TO = 200_000  # states
LENGTH = 2_000  # steps of a run, if there are enough


class Cost(NamedTuple):
    """A rate or a total, with the half-width of its 95% interval if it was simulated."""

    value: float
    error: float


def measure(system: System, policy: Policy, discount: float | None, steps: int, seed: int) -> Cost:
    act, objective = as_rows(system, policy), Objective(discount)
    try:
        form = form_for(system, is_symmetric(policy), TABULATE_UP_TO)
        return Cost(chain_cost(Chain(form, act, objective.criterion), objective).upper, 0.0)
    except (NotTabulable, TooLargeError):
        # Runs that start in step stay so for long, so they are rather few than short.
        schedule = Schedule.of(system, objective, steps, min(max(steps // LENGTH, 16), N_COPIES))
    runs = run_batch(system, lambda rows, _: act(rows), schedule, np.random.default_rng(seed))
    meter = _meter(system, policy, discount)
    if discount is None:
        found = estimate_rate(runs, schedule, meter)
    else:
        found = estimate_total(runs, schedule, meter, objective)
    return Cost(found.rate, found.half_width)


def _meter(system: System, policy: Policy, discount: float | None) -> Measure:
    if can_steady(system):
        values = policy.own_values() if isinstance(policy, GreedyPolicy) else None
        steadied = steadied_costs(system, discount, values)
        return lambda steps: steadied(steps.shown, steps.actions)
    if type(system) is Series and system.laws.n_states <= 2_000:
        return _continuous_series_meter(system, discount)
    return lambda steps: steps.costs


def _continuous_series_meter(system: Series, discount: float | None) -> Measure:
    """The control variate of the grid's optimal values, expected from the true wear."""
    grid, engine = optimum(system, discount), system.engine
    if grid is None or not isinstance(engine, ComponentSimulator):
        return lambda steps: steps.costs
    sizes = engine.observation_sizes.tolist()
    values = grid.value(np.indices(sizes).reshape(len(sizes), -1).T).reshape(sizes)
    values -= values.flat[0]

    def costs(steps: Steps) -> Array:
        wear = steps.states * (engine.decide(steps.shown, steps.actions).levels > 0)
        ahead = np.broadcast_to(values.ravel(), (len(wear), values.size))
        for i, size in enumerate(sizes):
            chances = level_chances(system, i, wear[:, i], steps.durations)
            ahead = np.einsum("ni,nij->nj", chances, ahead.reshape(len(wear), size, -1))
        keep = (1 if discount is None else discount) ** steps.durations
        return np.asarray(steps.costs + keep * ahead[:, 0] - values[*steps.shown.T])

    return costs
