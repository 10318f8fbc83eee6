"""The cost of a policy on a POMDP (`NoisyModel`), by a simulation quick enough for tuning."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cbm_baselines.dp.objective import Objective
from cbm_baselines.simulation.control_variate import ControlVariate, controlled_cost
from cbm_baselines.simulation.estimators import half_width_of, weighted_totals
from cbm_baselines.simulation.time_scale import LIVES_NEEDED
from cbm_envs.interface import Array, NoisyModel, NoisySimulator

FEWEST_RUNS = 64
LONGEST_MEMORY = 2_000  # steps; a run lasts 28 times as long


class Information(NamedTuple):
    """What a policy with memory may act on."""

    beliefs: Array  # [n, component, level]
    readings: Array  # [n, component], of the last step
    actions: Array  # [n, component], of the last step
    time: Array  # [n], steps taken


Rule = Callable[[Information], Array]


class Cost(NamedTuple):
    """An estimate, with the half-width of its 95% confidence interval.

    The half-width is infinite if the runs were too short for the system to forget its start.
    """

    mean: float
    error: float


def step_weights(model: NoisyModel, objective: Objective, tuning: bool = False) -> Array:
    """The weight of each step of a run: a window that sums to 1, or powers of the discount."""
    if objective.is_long_run:
        # After a warm-up, a smooth window, which favours no phase of a periodic policy.
        slowest = 0 if tuning else min(model.longest_life / 4, LONGEST_MEMORY)
        memory = math.ceil(max(model.longest_sojourn, slowest))
        window = np.hanning(24 * memory)
        return np.concatenate([np.zeros(4 * memory), window / window.sum()])
    discount = objective.criterion.discount
    length = objective.horizon or math.ceil(math.log(1e-7) / math.log(max(discount, 1e-7)))
    return np.asarray(discount ** np.arange(length))


def simulate_on_beliefs(
    model: NoisyModel,
    objective: Objective,
    rule: Rule,
    steps: int,
    seed: int,
    control: ControlVariate | None = None,
    tuning: bool = False,
) -> Cost:
    """Estimate the average or total cost, from independent runs of about `steps` steps in all.

    With `tuning`, the result only ranks policies, so runs are not lengthened for slow wear.
    """
    simulator, weights = NoisySimulator(model), step_weights(model, objective, tuning)
    discount = objective.criterion.discount

    def policy(states: Array, time: int) -> Array:
        beliefs = simulator.beliefs(states).copy()
        return rule(Information(beliefs, *simulator.last_step(states), np.full(len(states), time)))

    def controlled(states: Array, actions: Array, costs: Array, after: Array) -> Array:
        # Each h(belief) is charged to the step that led to it. Then every step's correction has
        # mean zero by itself, whatever the weights, and no first or last term is left over.
        assert control is not None
        ahead = control.ahead(simulator.beliefs(states), model.within_capacity(actions))
        reached = discount * control.now(simulator.beliefs(after))
        return controlled_cost(costs, ahead, reached, discount)

    n_runs, rng = max(FEWEST_RUNS, steps // len(weights)), np.random.default_rng(seed)
    measure = controlled if control else None
    totals = weighted_totals(simulator, policy, weights, n_runs, rng, measure)[0, 0]
    error = half_width_of(totals)
    if objective.is_long_run and len(weights) < LIVES_NEEDED * model.longest_life:
        error = math.inf
    return Cost(float(totals.mean()), error)
