"""Summing up gaps `[task, seed]`, in which a run without a policy is infinite.

Every figure here can only get worse when a gap grows. So leaving out a run never helps.
"""

import numpy as np

from cbm_envs.interface import Array

N_RESAMPLES = 10_000


def interquartile_mean(gaps: Array) -> float:
    """The mean of all runs but the best and the worst quarter, each rounded down."""
    return float(_middle_means(gaps.reshape(1, -1))[0])


def bootstrap_interval(gaps: Array) -> tuple[float, float] | None:
    """The central 95% of interquartile means, with each task's seeds drawn anew. It needs two."""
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
    """The share of runs whose gap is at most each of `limits`."""
    return np.asarray(np.searchsorted(np.sort(gaps, axis=None), limits, "right") / gaps.size)


def _middle_means(samples: Array) -> Array:
    n = samples.shape[1]
    return np.asarray(np.sort(samples, axis=1)[:, n // 4 : n - n // 4].mean(axis=1))
