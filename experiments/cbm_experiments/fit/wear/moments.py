"""A starting point by quasi-likelihood, from means and covariances, which both processes share."""

from typing import NamedTuple

import numpy as np

from cbm_experiments.fit.wear.paths import Paths

MAX_INCREMENTS = 200_000


class Parameters(NamedTuple):
    """A process's parameters, and `noise`: the standard deviation of a reading's error."""

    rate: float
    shape: float
    noise: float = 0.0

    @property
    def scale(self) -> float:
        return self.rate / self.shape

    @property
    def variance(self) -> float:
        """The variance of the wear, per unit of time."""
        return self.rate * self.scale


def first_guess(paths: Paths) -> tuple[Parameters, float]:
    """Rough parameters, and the likelihood-ratio statistic for the presence of errors.

    An error adds to one increment what it takes from the next. So the increments have a tridiagonal
    covariance, and are treated as normal here to estimate the errors' share of it.
    """
    from scipy.linalg import cho_solve_banded, cholesky_banded
    from scipy.optimize import minimize_scalar

    rate = float(paths.increments.sum() / paths.gaps.sum())
    gaps, increments, ends = (
        x[:MAX_INCREMENTS] for x in (paths.gaps, paths.increments, paths.ends)
    )
    left, joined, gap = increments - rate * gaps, np.diff(ends, append=0) == 1, gaps.mean()

    def fitted(ratio: float) -> tuple[float, float]:
        """The deviance and the variance per mean gap, if the errors' variance is `ratio` of it."""
        factor = cholesky_banded([gaps / gap + 2 * ratio, -ratio * joined], lower=True)
        variance = float(left @ cho_solve_banded((factor, True), left)) / len(left) or 1e-300
        return len(left) * np.log(variance) + 2 * np.log(factor[0]).sum(), variance

    per_life = len(paths.increments) / paths.begins.sum()
    limits = (-7, np.log(3 * per_life))  # wear that errors hide even over a life is not sought
    best = minimize_scalar(lambda x: fitted(np.exp(x))[0], bounds=limits, options={"xatol": 0.05})
    deviance, variance = fitted(np.exp(best.x))
    noise = np.sqrt(max(variance * np.exp(best.x) - paths.resolution**2 / 12, 0))
    return Parameters(rate, rate**2 * gap / variance, float(noise)), fitted(0)[0] - deviance
