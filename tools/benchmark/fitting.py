"""`cbm fit --process markov` on ratings simulated from known chains: coverage, time and memory."""

import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path

import numpy as np
from scipy.linalg import expm

from cbm_envs.interface import Array
from cbm_experiments.fit import PoorFitWarning, fit_markov
from tools.benchmark.solving import Row

# A transition matrix, and a generator.
YEARLY = np.array([[0.8, 0.17, 0.03, 0], [0, 0.85, 0.15, 0], [0, 0, 0.9, 0.1], [0, 0, 0, 1]])
RATES = np.array([[-0.25, 0.2, 0.05, 0], [0, -0.15, 0.15, 0], [0, 0, -0.1, 0.1], [0, 0, 0, 0]])
N_SEEDS = 400


def simulate(matrix: Array, n_units: int, n_visits: int, seed: int = 0) -> tuple[Array, Array]:
    """Times and levels `[visit, unit]`, step by step or jump by jump, from the better half."""
    rng, n, size = np.random.default_rng(seed), len(matrix), (n_visits, n_units)
    discrete = matrix[-1, -1] == 1
    gaps: Array = rng.integers(1, 5, size) if discrete else rng.uniform(0.3, 4, size)
    rate = 1 if discrete else -matrix.min()  # uniformisation: steps come as a Poisson process
    step = (matrix if discrete else np.eye(n) + matrix / rate).cumsum(axis=1)[:, :-1]
    levels = [rng.integers(0, n // 2, n_units)]
    for gap in gaps[1:]:
        level, n_steps = levels[-1], gap if discrete else rng.poisson(rate * gap)
        for k in range(n_steps.max()):
            level = np.where(k < n_steps, (rng.random((n_units, 1)) > step[level]).sum(1), level)
        levels.append(level)
    return gaps.cumsum(axis=0), np.array(levels)


def coverage(matrix: Array, n_units: int, seeds: Iterable[int]) -> list[Array]:
    """How often each interval holds the truth: of the probabilities in (0, 1), and of the stays."""
    discrete = matrix[-1, -1] == 1
    truths = {
        "transition": matrix if discrete else expm(matrix),
        "sojourn_time": 1 / (discrete - np.diag(matrix)[:-1]),
    }
    hits: dict[str, list[Array]] = {name: [] for name in truths}
    for seed in seeds:
        time, level = simulate(matrix, n_units, 6, seed)
        with warnings.catch_warnings(action="ignore", category=PoorFitWarning):
            fit = fit_markov(time=time, value=level, levels=range(len(matrix)))
        for name, truth in truths.items():
            low, high = np.moveaxis(fit.intervals[name], -1, 0)
            hits[name].append(((low <= truth) & (truth <= high))[(truth != 0) & (truth != 1)])
    return [np.mean(each, axis=0) for each in hits.values()]


def covered(matrix: Array, n_units: int) -> Row:
    transition, stays = coverage(matrix, n_units, range(N_SEEDS))
    return {"seeds": N_SEEDS, "transition": transition.tolist(), "sojourn_time": stays.tolist()}


def million_rows() -> Row:
    """The whole command, on ratings from 9 to 0 of 50,000 bridges at irregular dates."""
    import resource  # which Windows lacks

    rates = np.diag(np.linspace(0.3, 0.15, 9), 1) + np.diag([0.02] * 8, 2)
    time, level = simulate(rates - np.diag(rates.sum(axis=1)), 50_000, 20)
    dates = np.datetime64("1960-01-01") + (365.25 * time).astype("timedelta64[D]")
    rows = (f"B{j},{dates[i, j]},{9 - x}\n" for (i, j), x in np.ndenumerate(level))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "ratings.csv")
        with path.open("w") as file:
            file.write("bridge,date,rating\n")
            file.writelines(rows)
        words = [sys.executable, "-m", "cbm_experiments", "fit", str(path), "--process", "markov"]
        words += ["--out", f"{folder}/chain.json"]
        subprocess.run(words, stdout=subprocess.DEVNULL, check=True)
    used = resource.getrusage(resource.RUSAGE_CHILDREN)  # each row has a process of its own
    return {
        "rows": level.size,
        "cpu_seconds": used.ru_utime + used.ru_stime,
        "peak_bytes": used.ru_maxrss * (1 if sys.platform == "darwin" else 1024),
    }


ROWS: dict[str, Callable[[], Row]] = {
    f"ratings: {clock} time, {n_units} units": partial(covered, matrix, n_units)
    for clock, matrix in (("discrete", YEARLY), ("continuous", RATES))
    for n_units in (20, 200)
} | {"fit: a million ratings": million_rows}
