"""Estimating an average cost, or an expected total cost, from independent runs.

Average cost is estimated by a ratio: the sum of costs over the sum of durations, after a warm-up.
Its confidence interval comes from the variation between runs, by the delta method.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from cbm_baselines.dp.objective import Objective
from cbm_baselines.simulation.rollouts import N_COPIES, Schedule, Steps, run_batch
from cbm_baselines.simulation.time_scale import LIVES_NEEDED, LIVES_WANTED
from cbm_envs.interface import Array, Policy, Simulator, System

DEFAULT_STEPS = 512_000
FULL_BUDGET_SITES = 50  # a system of more sites gets fewer steps
STRETCH = 8  # how many times a default budget may grow for a system that wears slowly
FINE_STEPS = 8 * DEFAULT_STEPS

Measure = Callable[[Steps], Array]


class Estimate(NamedTuple):
    """An average cost or a total, with the half-width of its 95% confidence interval.

    Attributes:
        drifting: whether the early and late halves of the runs differ by far more than noise.
        exposure: the denominator: the time after warm-up, or the number of runs.
    """

    rate: float
    half_width: float
    drifting: bool
    exposure: float = 1.0


def budget_for(system: System, steps: int = DEFAULT_STEPS) -> int:
    """`steps`, or fewer for many sites, which average out each other's sampling noise."""
    n_sites = max(len(system.cached_model.sites), FULL_BUDGET_SITES)
    return max(steps * FULL_BUDGET_SITES // n_sites, min(steps, 10 * N_COPIES))


def simulate(
    system: System,
    act: Policy,
    steps: int = DEFAULT_STEPS,
    seed: int = 0,
    n_copies: int | None = None,
) -> Estimate:
    """Estimate a policy's average cost per unit of time, from `steps` steps in all."""
    schedule = Schedule.of(system, Objective(), steps, N_COPIES)
    if n_copies:
        schedule = Schedule(n_copies, max(10, steps // n_copies))
    runs = run_batch(system, lambda rows, _: act(rows), schedule, np.random.default_rng(seed))
    return estimate_rate(runs, schedule, lambda steps: steps.costs)


class LongRun(NamedTuple):
    """An estimate of average cost, and the `steps_needed` in all for its interval to hold."""

    estimate: Estimate
    schedule: Schedule
    steps_needed: float

    @property
    def steps(self) -> int:
        return self.schedule.n_runs * self.schedule.length

    @property
    def is_too_short(self) -> bool:
        return self.steps < self.steps_needed


def estimate_long_run(
    system: System,
    schedule_of: Callable[[int, float | None], Schedule],
    runs_of: Callable[[Schedule], Iterable[Steps]],
    measure: Measure,
    steps: int,
    most_steps: int,
) -> LongRun:
    """Simulate for `steps`, or up to `most_steps` where that makes the runs long enough.

    `schedule_of(steps, step_duration)` plans the runs. How long steps last depends on the policy,
    so runs that turn out to span too little time are planned and made once more.
    """

    def plan(step_duration: float | None) -> Schedule:
        life = system.cached_model.steps_per_life(step_duration)
        fewest_runs = schedule_of(1, step_duration).n_runs
        total = steps
        if fewest_runs * LIVES_NEEDED * life <= most_steps:
            total = min(max(steps, math.ceil(fewest_runs * LIVES_WANTED * life)), most_steps)
        return schedule_of(total, step_duration)

    schedule = plan(None)
    found = estimate_rate(runs_of(schedule), schedule, measure)
    step_duration = found.exposure / (schedule.n_runs * _window(schedule))
    life = system.cached_model.steps_per_life(step_duration)
    longer = plan(step_duration)
    if schedule.length < LIVES_WANTED / 2 * life and longer.length > schedule.length:
        schedule, found = longer, estimate_rate(runs_of(longer), longer, measure)
    needed = schedule.n_runs * LIVES_NEEDED * life
    return LongRun(found, schedule, needed)


def _window(schedule: Schedule) -> int:
    """The number of steps of each run that enter the estimate."""
    return int(0.7 * schedule.length)


def after_warm_up(chunks: Iterable[Steps], schedule: Schedule) -> Iterator[tuple[Steps, Array]]:
    """The steps that enter an average cost, and whether each is in its run's later half.

    A new system is unusually cheap, so the first 10 to 30% of each run are a warm-up. Its length is
    staggered, so that runs which wear in step are not all cut at the same phase of their cycle.
    """
    first = np.linspace(0.1 * schedule.length, 0.3 * schedule.length, schedule.n_runs).astype(int)
    length = _window(schedule)
    for steps in chunks:
        place = steps.numbers - first[steps.runs]
        counts = (place >= 0) & (place < length)
        if counts.all():
            yield steps, place >= length / 2
        elif counts.any():
            yield steps.where(counts), place[counts] >= length / 2


def estimate_rate(chunks: Iterable[Steps], schedule: Schedule, measure: Measure) -> Estimate:
    """The average of `measure` per unit of time, with a test for drift between the runs' halves."""
    n = schedule.n_runs
    halves, clocks = np.zeros((2, 2, n))
    for steps, late in after_warm_up(chunks, schedule):
        cells = steps.runs + n * late
        halves += np.bincount(cells, measure(steps), 2 * n).reshape(2, n)
        clocks += np.bincount(cells, steps.durations, 2 * n).reshape(2, n)
    halves, clocks = (x.reshape(2, -1, schedule.tied).sum(axis=2) for x in (halves, clocks))
    totals, times = halves.sum(axis=0), clocks.sum(axis=0)
    rate = totals.sum() / times.sum()
    half_width = half_width_of((totals - rate * times) / times.mean())
    # Runs that settle in different recurrent classes count equally, however long their steps.
    if abs((own := totals / times).mean() - rate) > half_width and schedule.length > 100:
        rate, half_width = own.mean(), half_width_of(own) + abs(own.mean() - rate)
    early, late = halves - rate * clocks
    noise = half_width_of(late - early, 0.9999) + 1e-9 * abs(totals).mean()
    drifting = bool(abs((late - early).mean()) > noise)
    return Estimate(float(rate), half_width, drifting, float(times.sum()))


def estimate_total(
    chunks: Iterable[Steps], schedule: Schedule, measure: Measure, objective: Objective
) -> Estimate:
    """The mean over runs of the discounted sum, up to any horizon."""
    totals = np.zeros(schedule.n_runs)
    for steps in chunks:
        if objective.horizon:
            steps = steps.where(steps.numbers < objective.horizon)
        weights = objective.criterion.discount_factor(steps.elapsed)
        totals += np.bincount(steps.runs, weights * measure(steps), len(totals))
    independent = totals.reshape(-1, schedule.tied).mean(axis=1)
    return Estimate(float(totals.mean()), half_width_of(independent), False, len(totals))


def weighted_totals(
    simulator: Simulator,
    policy: Callable[[Array, int], Array],
    weights: Array,
    n_runs: int,
    rng: np.random.Generator,
    controlled: Callable[[Array, Array, Array, Array], Array] | None = None,
    n_policies: int = 1,
) -> Array:
    """Each run's weighted sum of costs, and of durations: `[2, n_policies, n_runs]`.

    This is the quick loop for tuning: it stores no steps, and `policy` reads the simulator's states
    and the step's number. Its batch may hold several policies' runs in turn, which then get common
    random numbers. `controlled(states, actions, costs, next states)` is summed in place of costs.
    """
    assert simulator.noise_shape is not None
    states = simulator.start(n_policies * n_runs)
    totals = np.zeros((2, len(states)))
    for time, weight in enumerate(weights):
        before, actions = states.copy(), np.ascontiguousarray(policy(states, time), float)
        noise = rng.random((1, n_runs, *simulator.noise_shape)).repeat(n_policies, axis=0)
        outcome = simulator.step_with_noise(states, actions, noise.reshape(-1, *noise.shape[2:]))
        if controlled and weight:
            outcome[0] = controlled(before, actions, outcome[0], states)
        totals += weight * outcome[:2]
    return totals.reshape(2, n_policies, n_runs)


def half_width_of(samples: Array, confidence: float = 0.95) -> float:
    """Half the width of Student's confidence interval for the mean of independent samples."""
    from scipy.special import stdtrit

    quantile = stdtrit(len(samples) - 1, (1 + confidence) / 2)
    return float(quantile * samples.std(ddof=1) / np.sqrt(len(samples)))
