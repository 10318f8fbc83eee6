"""What a rule costs on a `NoisyModel`, by a simulation quick enough to tune it with."""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from cbm_baselines.dp.objective import Objective
from cbm_baselines.simulation.time_scale import LIVES_NEEDED, longest_life
from cbm_envs.interface import Array, NoisyModel, NoisySimulator

FEWEST_RUNS = 64
LONGEST_MEMORY = 2_000  # steps; a run lasts 28 times as long


class Known(NamedTuple):
    """What a policy with memory can know."""

    beliefs: Array  # [n, component, level]
    readings: Array  # [n, component], of the last step
    actions: Array  # [n, component], of the last step
    time: Array  # [n], steps taken


Rule = Callable[[Known], Array]


class Control(Protocol):
    """Any values of beliefs. What they gain from one step's readings is luck, with mean zero."""

    def now(self, beliefs: Array) -> Array: ...

    def ahead(self, beliefs: Array, actions: Array) -> Array:
        """The expectation of `now` a step later."""


class Cost(NamedTuple):
    """An estimate, with the half-width of its 95% confidence interval.

    The half-width is infinite if the runs were too short for the system to forget its start.
    """

    mean: float
    error: float


def step_weights(model: NoisyModel, objective: Objective, tuning: bool = False) -> Array:
    """How much each step of a run counts."""
    if objective.is_long_run:
        # After a warm-up, a smooth window, which favours no phase of a periodic rule.
        slowest = 0 if tuning else min(longest_life(model) / 4, LONGEST_MEMORY)
        memory = math.ceil(max(model.memory, slowest))
        window = np.hanning(24 * memory)
        return np.concatenate([np.zeros(4 * memory), window / window.sum()])
    discount = objective.criterion.discount
    length = objective.horizon or math.ceil(math.log(1e-7) / math.log(max(discount, 1e-7)))
    return np.asarray(discount ** np.arange(length))


def rule_cost(
    model: NoisyModel,
    objective: Objective,
    rule: Rule,
    steps: int,
    seed: int,
    control: Control | None = None,
    tuning: bool = False,
) -> Cost:
    """The rate or the total, over independent runs that share about `steps`.

    `tuning` only ranks rules, so its runs are not lengthened for a system that wears slowly.
    """
    from scipy.special import stdtrit

    simulator, rng = NoisySimulator(model), np.random.default_rng(seed)
    weights = step_weights(model, objective, tuning)
    n = max(FEWEST_RUNS, steps // len(weights))
    state, totals = simulator.start(n), np.zeros(n)
    for time, weight in enumerate(weights):
        beliefs = simulator.beliefs(state).copy()
        actions = rule(Known(beliefs, *simulator.last_step(state), np.full(n, time)))
        totals += weight * simulator.step(state, actions.astype(float, order="C"), rng)[0]
        if control and weight:
            luck = control.now(simulator.beliefs(state)) - control.ahead(beliefs, actions)
            totals -= weight * objective.criterion.discount * luck
    error = stdtrit(n - 1, 0.975) * totals.std(ddof=1) / math.sqrt(n)
    if objective.is_long_run and len(weights) < LIVES_NEEDED * longest_life(model):
        error = math.inf
    return Cost(float(totals.mean()), float(error))
