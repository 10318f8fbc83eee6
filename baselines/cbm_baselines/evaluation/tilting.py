"""A random generator that makes rare wear common, to find out what such wear would cost."""

from collections.abc import Callable
from typing import Any

import numpy as np

from cbm_envs.interface import Array

RAREST = 1e-6  # the probability of the least likely wear that is tried


class TiltedGenerator(np.random.Generator):
    """In each row of a draw, one entry is moved far out into either tail of its distribution.

    That holds for the methods below. Any other draws as usual.
    """

    def random(self, size: Any = None, *arguments: Any, **options: Any) -> Any:
        return self._tilted(super().random(size, *arguments, **options), lambda q: q)

    def uniform(self, low: Any = 0.0, high: Any = 1.0, size: Any = None) -> Any:
        return self._tilted(
            super().uniform(low, high, size), lambda q, a, b: a + q * (b - a), low, high
        )

    def standard_normal(self, size: Any = None, *arguments: Any, **options: Any) -> Any:
        return self._tilted(super().standard_normal(size, *arguments, **options), _ppf("norm"))

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        return loc + scale * self.standard_normal(_shape(size, loc, scale))

    def gamma(self, shape: Any, scale: Any = 1.0, size: Any = None) -> Any:
        return self._tilted(super().gamma(shape, scale, size), _ppf("gamma"), shape, 0, scale)

    def exponential(self, scale: Any = 1.0, size: Any = None) -> Any:
        return self.gamma(1.0, scale, size)

    def wald(self, mean: Any, scale: Any, size: Any = None) -> Any:
        draws = super().wald(mean, scale, size)
        return self._tilted(draws, _ppf("invgauss"), np.divide(mean, scale), 0, scale)

    def poisson(self, lam: Any = 1.0, size: Any = None) -> Any:
        return self._tilted(super().poisson(lam, size), _ppf("poisson"), lam)

    def _tilted(self, draws: Any, quantile: Callable[..., Array], *parameters: Any) -> Any:
        """`quantile(probability, *parameters)` is the inverse of the distribution function."""
        if not np.size(draws) or not np.ndim(draws):
            return draws
        n = len(draws)
        tail = 0.5 * RAREST ** super().random(n)
        probabilities = np.where(self.integers(2, size=n), tail, 1 - tail)
        width = draws.size // n
        at = np.unravel_index(width * np.arange(n) + self.integers(width, size=n), draws.shape)
        moved = quantile(probabilities, *(np.broadcast_to(x, draws.shape)[at] for x in parameters))
        draws[at] = np.where(np.isfinite(moved), moved, draws[at])
        return draws


def _ppf(distribution: str) -> Callable[..., Array]:
    import scipy.stats

    return getattr(scipy.stats, distribution).ppf  # type: ignore[no-any-return]


def _shape(size: Any, *parameters: Any) -> Any:
    return size if size is not None else np.broadcast(*parameters).shape or None
