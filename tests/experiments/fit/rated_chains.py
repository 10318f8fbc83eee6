"""Ratings simulated from known chains. As a script, it measures coverage or writes a large file."""

import sys
import warnings

import numpy as np
from scipy.linalg import expm

YEARLY = np.array([[0.8, 0.17, 0.03, 0], [0, 0.85, 0.15, 0], [0, 0, 0.9, 0.1], [0, 0, 0, 1]])
RATES = np.array([[-0.25, 0.2, 0.05, 0], [0, -0.15, 0.15, 0], [0, 0, -0.1, 0.1], [0, 0, 0, 0]])


def simulate(matrix, n_units, n_visits, seed=0):
    """Times and levels `[visit, unit]`, step by step or jump by jump, from the better half."""
    rng, n, size = np.random.default_rng(seed), len(matrix), (n_visits, n_units)
    discrete = matrix[-1, -1] == 1
    gaps = rng.integers(1, 5, size) if discrete else rng.uniform(0.3, 4, size)
    rate = 1 if discrete else -matrix.min()  # uniformisation: steps come as a Poisson process
    step = (matrix if discrete else np.eye(n) + matrix / rate).cumsum(axis=1)[:, :-1]
    levels = [rng.integers(0, n // 2, n_units)]
    for gap in gaps[1:]:
        level, n_steps = levels[-1], gap if discrete else rng.poisson(rate * gap)
        for k in range(n_steps.max()):
            level = np.where(k < n_steps, (rng.random((n_units, 1)) > step[level]).sum(1), level)
        levels.append(level)
    return gaps.cumsum(axis=0), np.array(levels)


def coverage(matrix, n_units, seeds):
    """How often each interval of the transition matrix holds the truth."""
    from cbm_experiments.fit import fit_markov

    truth, hits = matrix if matrix[-1, -1] == 1 else expm(matrix), []
    for seed in seeds:
        time, level = simulate(matrix, n_units, 6, seed)
        with warnings.catch_warnings(action="ignore"):
            fit = fit_markov(time=time, value=level, levels=range(len(matrix)))
        low, high = np.moveaxis(fit.intervals["transition"], -1, 0)
        hits.append((low <= truth + 1e-12) & (truth - 1e-12 <= high))
    return np.mean(hits, axis=0), truth


def write_large(path):
    """A million ratings from 9 to 0, of 50,000 bridges, on dates."""
    rates = np.diag(np.linspace(0.3, 0.15, 9), 1) + np.diag([0.02] * 8, 2)
    time, level = simulate(rates - np.diag(rates.sum(axis=1)), 50_000, 20)
    dates = np.datetime64("1960-01-01") + (365.25 * time).astype("timedelta64[D]")
    rows = (f"B{j},{dates[i, j]},{9 - x}\n" for (i, j), x in np.ndenumerate(level))
    with open(path, "w") as file:
        file.writelines(["bridge,date,rating\n", *rows])


if __name__ == "__main__" and sys.argv[1:]:
    write_large(sys.argv[1])
elif __name__ == "__main__":
    for name, matrix in (("discrete", YEARLY), ("continuous", RATES)):
        for n_units in (20, 200):
            shares, truth = coverage(matrix, n_units, range(400))
            some = shares[(truth > 0) & (truth < 1)]
            print(name, n_units, f"units: {some.mean():.1%}, {some.min():.1%} to {some.max():.1%}")
