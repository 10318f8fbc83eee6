"""Aggregate statistics of an agent's optimality gaps, given as an array `[task, seed]`.

These are the interquartile mean (IQM), the probability of improvement, their stratified bootstrap
intervals and the performance profile of Agarwal et al. (2021), "Deep reinforcement learning at the
edge of the statistical precipice". A run that gave no policy has an infinite gap. Each statistic is
monotone in every gap, so leaving out a run never improves it.

Tasks may score the same trained agents. `trainings` then gives, for each task, the first task that
scores its agents, and the seeds of those tasks are resampled together.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from cbm_envs.interface import Array

N_RESAMPLES, AT_ONCE = 10_000, 100

Interval = tuple[float, float]
Statistic = Callable[[Array], Array]  # from `[..., task, seed]` to `[...]`


def interquartile_mean(gaps: Array) -> Array:
    """The mean of all runs but the best and the worst quarter, each rounded down."""
    runs = np.sort(gaps.reshape(*gaps.shape[:-2], -1))
    n = runs.shape[-1]
    return np.asarray(runs[..., n // 4 : n - n // 4].mean(axis=-1))


def mean(gaps: Array) -> Array:
    return np.asarray(gaps.mean(axis=(-2, -1)))


def worst_task(gaps: Array) -> Array:
    """The largest of the tasks' mean gaps."""
    return np.asarray(gaps.mean(axis=-1).max(axis=-1))


def probability_of_improvement(gaps: Array, others: Array) -> Array:
    """That a run of `gaps` is below a run of `others` on a random task. A tie counts half."""
    ours, theirs = gaps[..., :, None], others[..., None, :]
    return np.asarray(((ours < theirs) + 0.5 * (ours == theirs)).mean(axis=(-3, -2, -1)))


def bootstrap_interval(
    gaps: Array, statistic: Statistic = interquartile_mean, trainings: Sequence[int] | None = None
) -> Interval | None:
    """A 95% percentile interval, resampling seeds within tasks. None for one seed."""
    if gaps.shape[1] < 2:
        return None
    return _percentiles([statistic(x) for x in _resamples(gaps, trainings, seed=0)])


def improvement_interval(
    gaps: Array, others: Array, trainings: Sequence[int] | None = None
) -> Interval | None:
    """The same for the probability of improvement. The two agents are resampled independently."""
    if max(gaps.shape[1], others.shape[1]) < 2:
        return None
    ours, theirs = _resamples(gaps, trainings, seed=0), _resamples(others, trainings, seed=1)
    return _percentiles(list(map(probability_of_improvement, ours, theirs)))


def profile(gaps: Array, limits: Array) -> Array:
    """The performance profile: the fraction of runs whose gap is at most each of `limits`."""
    return np.asarray(np.searchsorted(np.sort(gaps, axis=None), limits, "right") / gaps.size)


def _resamples(gaps: Array, trainings: Sequence[int] | None, seed: int) -> Iterator[Array]:
    """Batches `[resample, task, seed]`."""
    tasks, rng = np.arange(len(gaps)), np.random.default_rng(seed)
    first = tasks if trainings is None else np.asarray(trainings)
    # Sorted, so that the order of the seeds plays no part.
    ordered = np.take_along_axis(gaps, np.argsort(gaps[first], axis=1), axis=1)
    for _ in range(N_RESAMPLES // AT_ONCE):
        draws = rng.integers(gaps.shape[1], size=(AT_ONCE, *gaps.shape))
        yield ordered[tasks[:, None], draws[:, first]]


def _percentiles(batches: list[Array]) -> Interval:
    values, tail = np.sort(np.hstack(batches)), N_RESAMPLES // 40
    return float(values[tail - 1]), float(values[-tail])
