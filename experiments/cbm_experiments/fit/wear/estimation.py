"""Maximum likelihood: which errors the readings have, and the best parameters under each law."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from cbm_envs.interface import Array
from cbm_envs.processes.distributions import DISTRIBUTIONS
from cbm_experiments.fit.wear.likelihood import MAX_CELLS, Exact, Hidden, Lattice, Likelihood
from cbm_experiments.fit.wear.moments import Guess, first_guess
from cbm_experiments.fit.wear.paths import Paths

MAX_WORK = 300_000
# Twice the log-likelihood ratios that chance passes once in 100, and once in 20.
NOISE_EVIDENCE, NOISE_HINT = 5.4, 2.7


@dataclass(frozen=True)
class Estimate:
    """A point is the logarithms of the rate, the shape and, if it was sought, the noise."""

    process: str
    best: Guess
    likelihood: Likelihood
    seeks_noise: bool = False

    @property
    def point(self) -> Array:
        return np.log(self.best[: 3 if self.seeks_noise else 2])

    def cost(self, point: Array) -> float:
        point = point.clip(self.point - 20, self.point + 20)  # a flat cost lets searches stray
        return -self.likelihood(DISTRIBUTIONS[self.process], self.at(point))

    def at(self, point: Array) -> Guess:
        return Guess(*np.exp(point).tolist(), *self.best[len(point) :])

    @property
    def log_likelihood(self) -> float:
        return -self.cost(self.point)

    @property
    def aic(self) -> float:
        return 2 * len(self.point) - 2 * self.log_likelihood

    @property
    def rough_errors(self) -> Array:
        """About the standard errors of a point, as a scale for searches."""
        gaps = self.likelihood.paths.gaps
        errors = [(self.best.shape * gaps.sum()) ** -0.5, *[2 / math.sqrt(len(gaps))] * 2]
        return np.clip(errors[: len(self.point)], 1e-4, 0.5)


def estimate(paths: Paths, processes: Sequence[str], noise: float | None) -> list[Estimate]:
    """An estimate per law, all on the same readings. `noise` is None if it is not known."""
    guess, evidence = first_guess(paths)
    if noise == 0 and (fell := paths.rises < 0).any():
        raise ValueError(f"{paths.records.where(paths.ends[fell])}: wear falls, so noise is not 0")
    noisy = evidence > 2 * NOISE_EVIDENCE if noise is None else noise > 0
    if (paths.rises > 0).all() and not noisy and not _is_coarse(paths, guess):
        if noise is None and evidence > NOISE_HINT:
            paths.records.notes.append(
                f"readings were taken as exact, but hint at noise of deviation {guess.noise:.2g}, "
                f"with which the shape is about {guess.shape:.3g}. If you know it, give --noise"
            )
        return [_of_exact(process, Exact(paths), guess) for process in processes]
    if noise is not None:
        guess = guess._replace(noise=noise)
        paths = _affordable(paths, guess)
        return [_of_hidden(process, paths, guess, False) for process in processes]
    return _with_unknown_noise(paths, processes, guess)


def _with_unknown_noise(paths: Paths, processes: Sequence[str], guess: Guess) -> list[Estimate]:
    # Falls prove noise, though the moments may miss it.
    falls = paths.rises[paths.rises < 0]
    least = math.sqrt(np.mean(falls**2)) / 2 if len(falls) else 0
    if least and _drift(paths) < 3 * guess.noise:
        raise ValueError(f"{paths.records.labels.value!r} shows no wear beyond its noise")
    floor = Lattice.finest(paths, guess) / 2
    noisy = guess._replace(noise=max(guess.noise, least or floor))
    paths = _affordable(paths, noisy)
    found = []
    for process in processes:
        best = _of_hidden(process, paths, noisy, True)
        if not (paths.rises < 0).any():
            rounded = _of_hidden(process, paths, guess._replace(noise=0), False)
            if 2 * (best.log_likelihood - rounded.log_likelihood) < NOISE_EVIDENCE:
                best = rounded
        found.append(best)
    return found


def _drift(paths: Paths) -> float:
    """The slope of readings on age, scaled so that noise alone gives it the noise's deviation."""
    ages, worn = paths.since_begin(paths.records.time), paths.since_begin(paths.records.value)
    ages -= (np.bincount(paths.life, ages) / np.bincount(paths.life))[paths.life]
    return float(ages @ worn / np.linalg.norm(ages))


def _is_coarse(paths: Paths, guess: Guess) -> bool:
    """Whether rounding makes a tenth of the variance. Times noted at set levels are not rounded."""
    at_set_levels = len(np.unique(paths.gaps)) > len(paths.gaps) / 2
    return not at_set_levels and paths.resolution**2 / 6 > guess.variance * paths.gaps.mean() / 10


def _of_exact(process: str, likelihood: Exact, guess: Guess) -> Estimate:
    """Under both laws the best rate is the total rise over the total time, as in `guess`."""
    from scipy.optimize import minimize_scalar

    def cost(change: float) -> float:
        return -likelihood(
            DISTRIBUTIONS[process], guess._replace(shape=guess.shape * math.exp(change))
        )

    change = minimize_scalar(cost, bounds=(-40, 15), options={"xatol": 1e-8}).x
    return Estimate(process, Guess(guess.rate, guess.shape * math.exp(change)), likelihood)


def _of_hidden(process: str, paths: Paths, guess: Guess, seeks_noise: bool) -> Estimate:
    """Search near the guess, and again on a new lattice if that led far from it."""
    for _ in range(5):
        start = Estimate(process, guess, Hidden(paths, guess), seeks_noise)
        reach = np.array([[-2, 2], [-3, 2], [-1.5, 0.5]])[: len(start.point)]
        point, _ = minimise(start.cost, start.point, start.rough_errors, reach, 0.003)
        guess = start.at(point)
        moved = point - start.point
        if (abs(moved[:2]) < 0.7).all() and (abs(moved[2:]) < 0.3).all():
            break
        if Lattice.span(paths, guess) > 20 * MAX_CELLS * Lattice.finest(paths, guess):
            break  # no spread of the wear shows through the errors
        faint = guess.noise < Lattice.finest(paths, guess) / 5
        if seeks_noise and faint and (paths.rises >= 0).all():
            break  # nor any noise
    return Estimate(process, guess, start.likelihood, seeks_noise)


def minimise(
    cost: Callable[[Array], float], start: Array, scales: Array, reach: Array, slope: float
) -> tuple[Array, float]:
    """The least cost and its place, with each coordinate within its row of `reach` of the start.

    The search ends where the cost changes by less than `slope` over each of the `scales`.
    """
    from scipy.optimize import minimize

    found = minimize(
        lambda x: cost(start + scales * x),
        np.zeros(len(start)),
        method="L-BFGS-B",
        bounds=reach / scales[:, None],
        options={"eps": 1e-4, "gtol": slope, "ftol": 1e-13, "maxfun": 400},
    )
    return start + scales * found.x, float(found.fun)


def _affordable(paths: Paths, guess: Guess) -> Paths:
    """Every so many readings, if the lattice cannot resolve single rises or there are too many.

    What is left is still the same process with the same errors, so the likelihood stays right.
    """
    n_readings, lengths = len(paths.begins), np.bincount(paths.life)
    place = paths.since_begin(np.arange(n_readings))
    last = place == lengths[paths.life] - 1
    blur = (Lattice.span(paths, guess) / MAX_CELLS / Lattice.finest(paths, guess)) ** 2
    most = max(1, len(paths.rises) // max(8 * len(lengths), 200))
    every, every_life = min(math.ceil(blur), most), 1
    while True:
        kept = paths.take(((place % every == 0) | last) & (paths.life % every_life == 0))
        excess = 8 * len(kept.begins) / MAX_WORK
        if excess <= 1 and (excess := Hidden(kept, guess).work / MAX_WORK) <= 1:
            break
        if every < most:
            every = min(math.ceil(every * min(excess, 2)), most)
        elif every_life < len(lengths):
            every_life = math.ceil(every_life * min(excess, 2))
        else:
            every *= 2
    if len(kept.rises) < len(paths.rises):
        paths.records.notes.append(
            f"the readings are many, or close together beside their errors, so the likelihood "
            f"uses {len(kept.begins):,} of the {n_readings:,}, evenly spread"
        )
    return kept
