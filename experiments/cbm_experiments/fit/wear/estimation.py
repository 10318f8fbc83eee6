"""Maximum-likelihood estimates under each process, after choosing a model of the readings' errors.

Readings are taken as exact, as rounded, or as noisy and rounded. Noise is accepted if readings
fall, or if a likelihood-ratio test supports it. Searches run over the logarithms of the parameters.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from cbm_envs.interface import Array
from cbm_envs.processes.distributions import DISTRIBUTIONS
from cbm_experiments.fit.wear.likelihood import (
    MAX_CELLS,
    ExactLikelihood,
    Lattice,
    Likelihood,
    NoisyLikelihood,
)
from cbm_experiments.fit.wear.moments import Parameters, first_guess
from cbm_experiments.fit.wear.paths import Paths

MAX_WORK = 300_000
# Critical values at 1% and 5% of the likelihood-ratio test for noise, whose null is on a boundary.
NOISE_EVIDENCE, NOISE_HINT = 5.4, 2.7


@dataclass(frozen=True)
class Estimate:
    """A fitted process. A `point` is the logarithms of its rate, shape and, if estimated, noise."""

    process: str
    best: Parameters
    likelihood: Likelihood
    seeks_noise: bool = False

    @property
    def point(self) -> Array:
        return np.log(self.best[: 3 if self.seeks_noise else 2])

    def cost(self, point: Array) -> float:
        """The negative log-likelihood."""
        point = point.clip(self.point - 20, self.point + 20)  # a flat cost lets searches diverge
        return -self.likelihood(DISTRIBUTIONS[self.process], self.at(point))

    def at(self, point: Array) -> Parameters:
        return Parameters(*np.exp(point).tolist(), *self.best[len(point) :])

    @property
    def log_likelihood(self) -> float:
        return -self.cost(self.point)

    @property
    def aic(self) -> float:
        return 2 * len(self.point) - 2 * self.log_likelihood

    @property
    def rough_errors(self) -> Array:
        """Approximate standard errors of a point, which scale the searches."""
        gaps = self.likelihood.paths.gaps
        errors = [(self.best.shape * gaps.sum()) ** -0.5, *[2 / math.sqrt(len(gaps))] * 2]
        return np.clip(errors[: len(self.point)], 1e-4, 0.5)


def estimate(paths: Paths, processes: Sequence[str], noise: float | None) -> list[Estimate]:
    """An estimate per process, all from the same readings. `noise` is None if it is unknown."""
    guess, evidence = first_guess(paths)
    if noise == 0 and (fell := paths.increments < 0).any():
        raise ValueError(f"{paths.records.where(paths.ends[fell])}: wear falls, so noise is not 0")
    noisy = evidence > 2 * NOISE_EVIDENCE if noise is None else noise > 0
    if (paths.increments > 0).all() and not noisy and not _is_coarse(paths, guess):
        if noise is None and evidence > NOISE_HINT:
            paths.records.notes.append(
                f"readings were taken as exact, but hint at noise of deviation {guess.noise:.2g}, "
                f"with which the shape is about {guess.shape:.3g}. If you know it, give --noise"
            )
        return [_from_exact(process, ExactLikelihood(paths), guess) for process in processes]
    if noise is not None:
        guess = guess._replace(noise=noise)
        paths = _thinned(paths, guess)
        return [_from_noisy(process, paths, guess, False) for process in processes]
    return _with_unknown_noise(paths, processes, guess)


def _with_unknown_noise(
    paths: Paths, processes: Sequence[str], guess: Parameters
) -> list[Estimate]:
    # Falls prove noise, though the moments may miss it.
    falls = paths.increments[paths.increments < 0]
    least = math.sqrt(np.mean(falls**2)) / 2 if len(falls) else 0
    if least and _drift(paths) < 3 * guess.noise:
        raise ValueError(f"{paths.records.labels.value!r} shows no wear beyond its noise")
    floor = Lattice.finest(paths, guess) / 2
    noisy = guess._replace(noise=max(guess.noise, least or floor))
    paths = _thinned(paths, noisy)
    found = []
    for process in processes:
        best = _from_noisy(process, paths, noisy, True)
        if not (paths.increments < 0).any():
            rounded = _from_noisy(process, paths, guess._replace(noise=0), False)
            if 2 * (best.log_likelihood - rounded.log_likelihood) < NOISE_EVIDENCE:
                best = rounded
        found.append(best)
    return found


def _drift(paths: Paths) -> float:
    """The slope of readings on age, scaled so that noise alone gives it the noise's deviation."""
    ages, worn = paths.since_begin(paths.records.time), paths.since_begin(paths.records.value)
    ages -= (np.bincount(paths.life, ages) / np.bincount(paths.life))[paths.life]
    return float(ages @ worn / np.linalg.norm(ages))


def _is_coarse(paths: Paths, guess: Parameters) -> bool:
    """Whether rounding makes a tenth of the variance. Times noted at set levels are not rounded."""
    at_set_levels = len(np.unique(paths.gaps)) > len(paths.gaps) / 2
    return not at_set_levels and paths.resolution**2 / 6 > guess.variance * paths.gaps.mean() / 10


def _from_exact(process: str, likelihood: ExactLikelihood, guess: Parameters) -> Estimate:
    """Search the shape only: for both processes the best rate is total wear over total time."""
    from scipy.optimize import minimize_scalar

    def cost(change: float) -> float:
        return -likelihood(
            DISTRIBUTIONS[process], guess._replace(shape=guess.shape * math.exp(change))
        )

    change = minimize_scalar(cost, bounds=(-40, 15), options={"xatol": 1e-8}).x
    return Estimate(process, Parameters(guess.rate, guess.shape * math.exp(change)), likelihood)


def _from_noisy(process: str, paths: Paths, guess: Parameters, seeks_noise: bool) -> Estimate:
    """Search near the guess, and again on a new lattice if the optimum is far from it."""
    for _ in range(5):
        start = Estimate(process, guess, NoisyLikelihood(paths, guess), seeks_noise)
        reach = np.array([[-2, 2], [-3, 2], [-1.5, 0.5]])[: len(start.point)]
        point, _ = minimise(start.cost, start.point, start.rough_errors, reach, 0.003)
        guess = start.at(point)
        moved = point - start.point
        if (abs(moved[:2]) < 0.7).all() and (abs(moved[2:]) < 0.3).all():
            break
        if Lattice.span(paths, guess) > 20 * MAX_CELLS * Lattice.finest(paths, guess):
            break  # no spread of the wear shows through the errors
        faint = guess.noise < Lattice.finest(paths, guess) / 5
        if seeks_noise and faint and (paths.increments >= 0).all():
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


def _thinned(paths: Paths, guess: Parameters) -> Paths:
    """Every k-th reading, if they are too many or the lattice cannot resolve single increments.

    What is left is the same process with the same errors, so the likelihood stays right.
    """
    n_readings, lengths = len(paths.begins), np.bincount(paths.life)
    place = paths.since_begin(np.arange(n_readings))
    last = place == lengths[paths.life] - 1
    blur = (Lattice.span(paths, guess) / MAX_CELLS / Lattice.finest(paths, guess)) ** 2
    most = max(1, len(paths.increments) // max(8 * len(lengths), 200))
    every, every_life = min(math.ceil(blur), most), 1
    while True:
        kept = paths.take(((place % every == 0) | last) & (paths.life % every_life == 0))
        excess = 8 * len(kept.begins) / MAX_WORK
        if excess <= 1 and (excess := NoisyLikelihood(kept, guess).work / MAX_WORK) <= 1:
            break
        if every < most:
            every = min(math.ceil(every * min(excess, 2)), most)
        elif every_life < len(lengths):
            every_life = math.ceil(every_life * min(excess, 2))
        else:
            every *= 2
    if len(kept.increments) < len(paths.increments):
        paths.records.notes.append(
            f"the readings are many, or close together beside their errors, so the likelihood "
            f"uses {len(kept.begins):,} of the {n_readings:,}, evenly spread"
        )
    return kept
