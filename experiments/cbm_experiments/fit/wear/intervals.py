"""95% confidence intervals, by profile likelihood.

With l the log-likelihood, the interval of a quantity q is the set of values x for which

    2 * (max l - max {l : q = x}) <= n * log(1 + t**2 / d),

where n counts the increments, and t is the 97.5% quantile of Student's distribution with d degrees
of freedom. The coverage is approximate. Where standard errors are small, the Wald interval in the
logarithms takes its place.
"""

import itertools
import math
from functools import cache

import numpy as np

from cbm_envs.interface import Array
from cbm_experiments.fit.wear.estimation import Estimate, minimise

# Each quantity's logarithm, as weights on those of the rate and the shape.
QUANTITIES = {"shape": (0, 1), "scale": (1, -1), "rate": (1, 0), "lambda": (1, 1)}
FAR = 12  # a bound beyond this, in logarithms, is none
NARROW = 0.07  # below this standard error the profile is a parabola, for all that matters


def intervals(found: Estimate, names: list[str]) -> dict[str, tuple[float, float]]:
    """Each named quantity's interval. An end that the readings do not bound is 0 or infinite."""
    from scipy.stats import t

    # This limit is exact for the mean of normal draws, and tends to chi-squared's 3.84.
    n = len(found.likelihood.paths.increments)
    dof = max(n - len(found.point) + 1, 1)
    limit = math.sqrt(n * math.log1p(t.ppf(0.975, dof) ** 2 / dof))
    covariance = _covariance(found)
    narrow = covariance[0, 0] < NARROW**2 > covariance[1, 1]
    bounds = {}
    for name in names:
        weights = np.array([*QUANTITIES[name], 0][: len(covariance)], float)
        error = math.sqrt(weights @ covariance @ weights)
        low, high = (
            limit * error if narrow else _profile_limit(found, side * weights, covariance, limit)
            for side in (-1, 1)
        )
        middle = weights @ found.point
        bounds[name] = math.exp(middle - low), math.exp(middle + high)
    return bounds


def _covariance(found: Estimate) -> Array:
    """The inverse of the observed information. In a flat direction the variance is capped at 1."""
    point, steps = found.point, np.diag(found.rough_errors / 4)
    curvature = np.zeros(steps.shape)
    for i, j in itertools.combinations_with_replacement(range(len(point)), 2):
        signs = itertools.product((1, -1), repeat=2)
        total = sum(a * b * found.cost(point + a * steps[i] + b * steps[j]) for a, b in signs)
        curvature[i, j] = curvature[j, i] = total / (4 * steps[i, i] * steps[j, j])
    sizes, axes = np.linalg.eigh(curvature)
    return np.asarray(axes / np.maximum(sizes, 1) @ axes.T)


def _profile_limit(found: Estimate, weights: Array, covariance: Array, limit: float) -> float:
    """How far `weights @ point` can rise before the root of the deviance passes `limit`."""
    from scipy.optimize import brentq

    variance, least = weights @ covariance @ weights, -found.log_likelihood
    ridge = covariance @ weights / variance
    # Directions that leave the quantity alone, each one standard error long.
    sizes, axes = np.linalg.eigh(covariance - variance * np.outer(ridge, ridge))
    across = axes[:, 1:] * np.sqrt(sizes[1:])
    n = across.shape[1]
    known = {0.0: np.zeros(n)}

    @cache
    def beyond(distance: float) -> float:
        if distance == 0:
            return -limit
        base = found.point + distance * ridge
        start = known[min(known, key=lambda x: abs(x - distance))]
        room = np.outer(4 / np.sqrt(sizes[1:]), [-1, 1])
        known[distance], cost = minimise(
            lambda x: found.cost(base + across @ x), start, np.ones(n), room, 0.05
        )
        return math.sqrt(2 * max(cost - least, 0)) - limit

    near, far = 0.0, 1.2 * limit * math.sqrt(variance)
    while beyond(far) < 0:
        if far >= FAR:
            return math.inf
        near, far = far, min(2 * far, FAR)
    return float(brentq(beyond, near, far, xtol=0.005 * far))
