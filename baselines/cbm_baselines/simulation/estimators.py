"""Estimating a long-run rate, or a total, from independent runs."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from cbm_baselines.dp.objective import Objective
from cbm_baselines.simulation.rollouts import N_COPIES, Schedule, Steps, run_batch
from cbm_baselines.simulation.time_scale import LIVES_NEEDED, LIVES_WANTED, steps_per_life
from cbm_envs.interface import Array, Policy, System

DEFAULT_STEPS = 512_000
STRETCH = 8  # how many times a default budget may grow for a system that wears slowly
FINE_STEPS = 8 * DEFAULT_STEPS

Measure = Callable[[Steps], Array]


class Estimate(NamedTuple):
    """A rate or a total, with the half-width of its normal 95% confidence interval.

    drifting: the early and late halves of the runs differ by far more than chance.
    exposure: what was divided by: the time that counted, or the number of runs.
    """

    rate: float
    half_width: float
    drifting: bool
    exposure: float = 1.0


def simulate(
    system: System,
    act: Policy,
    steps: int = DEFAULT_STEPS,
    seed: int = 0,
    measure: Callable[[Array, Array], Array] | None = None,
    n_copies: int | None = None,
) -> Estimate:
    """The rate of cost, or of `measure(observations, actions)`, per unit of time."""
    schedule = Schedule.of(system, Objective(), steps, N_COPIES)
    if n_copies:
        schedule = Schedule(n_copies, max(10, steps // n_copies))
    runs = run_batch(system, lambda rows, _: act(rows), schedule, np.random.default_rng(seed))
    return estimate_rate(
        runs, schedule, lambda x: x.costs if measure is None else measure(x.shown, x.actions)
    )


class LongRun(NamedTuple):
    """A simulated long-run rate, and the `steps_needed` in all for its interval to hold."""

    estimate: Estimate
    steps: int
    steps_needed: float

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
        life = steps_per_life(system, step_duration)
        fewest_runs = schedule_of(1, step_duration).n_runs
        total = steps
        if fewest_runs * LIVES_NEEDED * life <= most_steps:
            total = min(max(steps, math.ceil(fewest_runs * LIVES_WANTED * life)), most_steps)
        return schedule_of(total, step_duration)

    schedule = plan(None)
    found = estimate_rate(runs_of(schedule), schedule, measure)
    step_duration = found.exposure / (schedule.n_runs * _window(schedule))
    life = steps_per_life(system, step_duration)
    longer = plan(step_duration)
    if schedule.length < LIVES_WANTED / 2 * life and longer.length > schedule.length:
        schedule, found = longer, estimate_rate(runs_of(longer), longer, measure)
    needed = schedule.n_runs * LIVES_NEEDED * life
    return LongRun(found, schedule.n_runs * schedule.length, needed)


def _window(schedule: Schedule) -> int:
    """How many steps of each run count."""
    return int(0.7 * schedule.length)


def after_warm_up(chunks: Iterable[Steps], schedule: Schedule) -> Iterator[tuple[Steps, Array]]:
    """The steps that count towards a long-run rate, and whether each is in its run's later half.

    The all-new start flatters, so each run's first 10 to 30% are left out. The staggering keeps
    runs that wear in step from all being cut at the same phase.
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
    n = schedule.n_runs
    halves, clocks = np.zeros((2, 2, n))
    for steps, late in after_warm_up(chunks, schedule):
        cells = steps.runs + n * late
        halves += np.bincount(cells, measure(steps), 2 * n).reshape(2, n)
        clocks += np.bincount(cells, steps.durations, 2 * n).reshape(2, n)
    halves, clocks = (x.reshape(2, -1, schedule.tied).sum(axis=2) for x in (halves, clocks))
    totals, times = halves.sum(axis=0), clocks.sum(axis=0)
    rate = totals.sum() / times.sum()
    half_width = _half_width((totals - rate * times) / times.mean())
    # Runs that settle in different classes, with steps of different lengths, weigh equally.
    if abs((own := totals / times).mean() - rate) > half_width and schedule.length > 100:
        rate, half_width = own.mean(), _half_width(own) + abs(own.mean() - rate)
    early, late = halves - rate * clocks
    probability = (
        _quantile(len(late), 0.99995) * (late - early).std(ddof=1) / np.sqrt(len(late))
        + 1e-9 * abs(totals).mean()
    )
    drifting = bool(abs((late - early).mean()) > probability)
    return Estimate(float(rate), half_width, drifting, float(times.sum()))


def estimate_total(
    chunks: Iterable[Steps], schedule: Schedule, measure: Measure, objective: Objective
) -> Estimate:
    """The mean over runs of the discounted sum, up to any horizon."""
    totals = np.zeros(schedule.n_runs)
    for steps in chunks:
        if objective.horizon:
            steps = steps.where(steps.numbers < objective.horizon)
        weights = objective.criterion.keep(steps.elapsed)
        totals += np.bincount(steps.runs, weights * measure(steps), len(totals))
    return Estimate(
        float(totals.mean()),
        _half_width(totals.reshape(-1, schedule.tied).mean(axis=1)),
        False,
        len(totals),
    )


def _half_width(samples: Array) -> float:
    return float(_quantile(len(samples), 0.975) * samples.std(ddof=1) / np.sqrt(len(samples)))


def _quantile(n_samples: int, share: float) -> float:
    """Of Student's t."""
    from scipy.special import stdtrit

    return float(stdtrit(n_samples - 1, share))
