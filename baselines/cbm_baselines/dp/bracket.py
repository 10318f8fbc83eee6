"""Proven bounds on an optimum, and when they are tight enough."""

from typing import NamedTuple

import numpy as np

from cbm_envs.interface import Array
from cbm_envs.runtime.compiler import compiled_in_place

# A bound on the rounding error of a backup, relative to the largest value in it.
ROUNDING = 64 * float(np.finfo(float).eps)
# No relative tolerance can be met around zero. A rate counts as zero once its bounds are this many
# times closer than the smallest rate that is ever paid.
ZERO = 1e-9


class ConvergenceError(RuntimeError):
    """The bounds did not meet the tolerance."""


class MultichainError(ValueError):
    """The optimal cost rate differs between states that the start can reach."""


def multichain(least: float, most: float) -> MultichainError:
    return MultichainError(
        f"the model is multichain: the best cost rate depends on where it settles, "
        f"from {least:.6g} to {most:.6g}. Solve it with a discount or a horizon, "
        "or start it within one closed class"
    )


class Bracket(NamedTuple):
    """Bounds that are widened by `slack` for rounding error, and the `mean` of their residual."""

    lower: float
    upper: float
    slack: float = 0.0
    mean: float = 0.0

    @classmethod
    def of(
        cls, residual: Array, values: Array, shortest: float, rounding: float = ROUNDING
    ) -> "Bracket":
        """From the least to the greatest residual. An overflow makes `mean` infinite or NaN."""
        lower, upper, mean, size = extent(residual, values)
        slack = rounding * (size / shortest + max(upper, -lower))
        return cls(lower - slack, upper + slack, slack, mean)

    @property
    def width(self) -> float:
        return self.upper - self.lower

    @property
    def middle(self) -> float:
        """The number to report: exactly 0 if the bounds cannot tell it from that."""
        return 0.0 if self.lower <= 0 <= self.upper else (self.lower + self.upper) / 2

    @property
    def is_all_rounding(self) -> bool:
        """Whether further sweeps could no longer narrow it much."""
        return self.upper - self.lower <= 3 * self.slack

    def shifted(self, shift: float) -> "Bracket":
        return self._replace(lower=self.lower + shift, upper=self.upper + shift)

    def is_closed(self, tolerance: float, offset: float = 0.0) -> bool:
        """Relatively; and also without a constant `offset`, as far as rounding error allows."""
        closed = self.upper - self.lower <= tolerance * min(abs(self.lower), abs(self.upper))
        if closed and offset:
            return self.shifted(-offset).is_closed(tolerance) or self.width <= 8 * self.slack
        return closed

    def is_zero(self, paid: Array) -> bool:
        """Whether it holds zero, and is far narrower than every rate among `paid` but zero."""
        sizes = abs(paid[paid != 0])
        return self.lower <= 0 <= self.upper and self.width <= ZERO * (
            sizes.min() if len(sizes) else ZERO
        )


@compiled_in_place
def extent(residual: Array, values: Array) -> tuple[float, float, float, float]:
    """The least, greatest and mean residual, and the largest size of a value."""
    lower, upper, total, size = np.inf, -np.inf, 0.0, 0.0
    for s in range(len(residual)):
        lower, upper = min(lower, residual[s]), max(upper, residual[s])
        total += residual[s]
        size = max(size, abs(values[s]))
    return lower, upper, total / len(residual), size
