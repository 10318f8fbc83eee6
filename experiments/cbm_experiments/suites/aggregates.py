"""Aggregate statistics of an agent's optimality gaps, given as an array `[task, seed]`.

These are the interquartile mean (IQM), its stratified bootstrap interval and the performance
profile of Agarwal et al. (2021), "Deep reinforcement learning at the edge of the statistical
precipice". A run that gave no policy has an infinite gap. Each statistic is monotone in every gap,
so leaving out a run never improves it.
"""

import numpy as np

from cbm_envs.interface import Array

N_RESAMPLES = 10_000


def interquartile_mean(gaps: Array) -> float:
    """The mean of all runs but the best and the worst quarter, each rounded down."""
    return float(_middle_means(gaps.reshape(1, -1))[0])


def bootstrap_interval(gaps: Array) -> tuple[float, float] | None:
    """A 95% percentile interval of the IQM, resampling seeds within tasks. None for one seed."""
    n_tasks, n_seeds = gaps.shape
    if n_seeds < 2:
        return None
    # Sorted, so that the order of the seeds plays no part.
    ordered, tasks = np.sort(gaps, axis=1), np.arange(n_tasks)[:, None]
    rng = np.random.default_rng(0)
    draws = (rng.integers(n_seeds, size=(100, *gaps.shape)) for _ in range(N_RESAMPLES // 100))
    means = np.sort(np.hstack([_middle_means(ordered[tasks, x].reshape(100, -1)) for x in draws]))
    tail = N_RESAMPLES // 40
    return float(means[tail - 1]), float(means[-tail])


def profile(gaps: Array, limits: Array) -> Array:
    """The performance profile: the fraction of runs whose gap is at most each of `limits`."""
    return np.asarray(np.searchsorted(np.sort(gaps, axis=None), limits, "right") / gaps.size)


def _middle_means(samples: Array) -> Array:
    n = samples.shape[1]
    return np.asarray(np.sort(samples, axis=1)[:, n // 4 : n - n // 4].mean(axis=1))
