"""The life of a new unit: Weibull in closed form, or any continuous distribution of SciPy's."""

import hashlib
import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from cbm_envs.arrays import Array

# Named families, and what `scipy.stats` calls them. Each has one shape and a scale.
FAMILIES = {"weibull": "weibull_min", "gamma": "gamma", "lognormal": "lognorm"}


class WeibullLife(NamedTuple):
    scale: float
    shape: float

    def age_at(self, reliability: Any) -> Any:
        """The inverse survival function: the age that is reached with probability `reliability`."""
        with np.errstate(divide="ignore"):
            return self.scale * (-np.log(reliability)) ** (1 / self.shape)

    def mean_run(self, reliability: Any) -> Any:
        """The restricted mean life: the mean time until it fails or reaches that age."""
        from scipy.special import gammainc

        with np.errstate(divide="ignore"):
            hazard = -np.log(reliability)
        return self.scale * math.gamma(1 + 1 / self.shape) * gammainc(1 / self.shape, hazard)


class GeneralLife:
    """The same for a frozen distribution, whose survival function is integrated numerically."""

    def __init__(self, distribution: Any) -> None:
        from scipy.stats import rv_continuous

        is_frozen = isinstance(getattr(distribution, "dist", None), rv_continuous)
        if not is_frozen and not (
            isinstance(distribution, rv_continuous) and distribution.numargs == 0
        ):
            raise ValueError(
                f"lifetime must be one of {list(FAMILIES)}, or a continuous distribution with its "
                f"parameters, such as scipy.stats.gamma(2, scale=900); got {distribution!r}"
            )
        self.distribution = distribution
        with np.errstate(all="ignore"):
            mean, least = distribution.mean(), distribution.support()[0]
        if np.ndim(mean) or not (least >= 0 and 0 < mean < math.inf):
            raise ValueError(
                "lifetime must be one distribution that is never negative and has a finite mean; "
                f"it starts at {least} and has the mean {mean}"
            )
        self.mean = float(mean)

    def __repr__(self) -> str:
        # Stored solutions are named after this, so it tells distributions apart, not objects.
        digest = hashlib.sha256(self._knots.tobytes()).hexdigest()[:16]
        return f"<life {digest} with mean {self.mean!r}>"

    def age_at(self, reliability: Any) -> Any:
        return self.distribution.isf(reliability)

    def mean_run(self, reliability: Any) -> Any:
        runs_out = np.equal(reliability, 0)
        ages = np.where(runs_out, 0, self.age_at(reliability))
        piece = self._knots.searchsorted(ages, "right") - 1
        run = self._runs[piece] + self._survival_between(self._knots[piece], ages)
        return np.where(runs_out, self.mean, run)[()]

    @cached_property
    def _knots(self) -> Array:
        """Ages between which both the age and the reliability change little."""
        quantiles = self.age_at(1 / (1 + np.exp(np.linspace(-20, 40, 3001))))
        even = np.linspace(0, self.age_at(1e-3), 2001)
        return np.union1d(quantiles[np.isfinite(quantiles)], even)

    @cached_property
    def _runs(self) -> Array:
        return np.append(0, self._survival_between(self._knots[:-1], self._knots[1:]).cumsum())

    def _survival_between(self, early: Array, late: Array) -> Array:
        nodes, weights = np.polynomial.legendre.leggauss(4)
        ages = early[..., None] + (late - early)[..., None] * (nodes + 1) / 2
        return np.asarray(self.distribution.sf(ages) @ weights * (late - early) / 2)


def check_lifetime(name: str, value: Any, system: Any) -> str | GeneralLife:
    """A family's name, or a distribution."""
    if isinstance(value, GeneralLife) or (isinstance(value, str) and value in FAMILIES):
        return value
    return GeneralLife(value)


def life_of(family: str, scale: float, shape: float) -> WeibullLife | GeneralLife:
    if family == "weibull":
        return WeibullLife(scale, shape)
    from scipy import stats

    return GeneralLife(getattr(stats, FAMILIES[family])(shape, scale=scale))
