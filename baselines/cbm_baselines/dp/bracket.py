"""Odoni's bounds on the optimum, and the tests of whether they are tight enough.

For any values v, let r(s) = min over a of (cost + E[v(s')] - v(s)) / duration be the Bellman
residual. Then the optimal average cost g, from any state, satisfies

    min over s of r(s)  <=  g  <=  max over s of r(s),

and the policy that is greedy for v costs no more than the right side (Odoni 1969; Puterman 1994,
section 8.5). `Criterion` gives the discounted counterpart. The proof is in docs/guarantees.md.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from cbm_envs.interface import Array
from cbm_envs.runtime.compiler import compiled, inlined
from cbm_envs.runtime.threads import over_range

# A bound on the rounding error of a backup, relative to the largest value in it.
ROUNDING = 64 * float(np.finfo(float).eps)
# No relative tolerance can be met around zero. A rate counts as zero once its bounds are this many
# times closer than the smallest rate that is ever paid.
ZERO = 1e-9
LANES = 128


class ConvergenceError(RuntimeError):
    """The bounds on the optimum did not meet the tolerance. The message says what to change.

    Example:
        >>> import gymnasium as gym
        >>> from cbm_baselines import ConvergenceError, solve
        >>> try:
        ...     solve(gym.make("cbm/LoadSharing-v0"), max_sweeps=3, cache=False)
        ... except ConvergenceError as error:
        ...     print(str(error).partition(" is ")[0])
        after max_sweeps=3 the optimum
    """


class MultichainError(ValueError):
    """The optimal average cost differs between states that the start can reach.

    No single cost rate then solves the optimality equation. A discount or a horizon still works.

    Example:
        From state 0, each action leads to an absorbing state with a cost of its own.

        >>> import gymnasium as gym
        >>> import numpy as np
        >>> from cbm_baselines import MultichainError, solve
        >>> transitions = np.eye(3)[[[1, 2], [1, 1], [2, 2]]]
        >>> costs = [[0, 0], [1, 1], [5, 5]]
        >>> try:
        ...     solve(gym.make("cbm/Tabular-v0", transitions=transitions, costs=costs))
        ... except MultichainError as error:
        ...     print(str(error).partition(":")[0])
        the model is multichain
    """


def multichain(least: float, most: float) -> MultichainError:
    """The error for a model whose optimal average costs range from `least` to `most`."""
    return MultichainError(
        f"the model is multichain: the best cost rate depends on where it settles, "
        f"from {least:.6g} to {most:.6g}. Solve it with a discount or a horizon, "
        "or start it within one closed class"
    )


class Extent(NamedTuple):
    """The least residual, the greatest, their sum, and the largest magnitude of a value."""

    lower: float
    upper: float
    total: float
    size: float


class Bracket(NamedTuple):
    """Lower and upper bounds, already widened by `slack` for rounding error.

    `mean` is the mean of the residual that they came from.
    """

    lower: float
    upper: float
    slack: float = 0.0
    mean: float = 0.0

    @classmethod
    def of(
        cls, residual: Array, values: Array, shortest: float, rounding: float = ROUNDING
    ) -> "Bracket":
        """Odoni's bounds, where `shortest` is the least weight of a step.

        An overflow makes `mean` infinite or NaN.
        """
        parts = over_range(partial(extent, residual, values), len(values), len(values))
        lowers, uppers, totals, sizes = zip(*parts, strict=True)
        lower, upper, mean, size = min(lowers), max(uppers), sum(totals) / len(values), max(sizes)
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
        """Whether the relative width is within `tolerance`.

        A constant `offset` in the cost must not loosen that. So the test is repeated without the
        offset, as far as rounding error allows.
        """
        closed = self.upper - self.lower <= tolerance * min(abs(self.lower), abs(self.upper))
        if closed and offset:
            return self.shifted(-offset).is_closed(tolerance) or self.width <= 8 * self.slack
        return closed

    def is_zero(self, paid: Array) -> bool:
        """Whether it contains zero, and is far narrower than every nonzero rate in `paid`."""
        sizes = abs(paid[paid != 0])
        smallest = sizes.min() if len(sizes) else ZERO
        return bool(self.lower <= 0 <= self.upper and self.width <= ZERO * smallest)


@compiled
def extent(residual: Array, values: Array, start: int, stop: int) -> Extent:
    """Of the states from `start` to `stop`. Extremes are kept for many lanes, which vectorises."""
    least = np.full((3, LANES), np.inf, residual.dtype)
    lowers, negated_uppers, negated_sizes, total = least[0], least[1], least[2], 0.0
    for first in range(start, stop, LANES):
        at, run = np.uint64(first), np.uint64(min(LANES, stop - first))
        for t in range(run):
            lowers[t] = lesser(residual[at + t], lowers[t])
            negated_uppers[t] = lesser(-residual[at + t], negated_uppers[t])
            negated_sizes[t] = lesser(-abs(values[at + t]), negated_sizes[t])
        for t in range(run):
            total += residual[at + t]
    upper, size = -np.float64(negated_uppers.min()), -np.float64(negated_sizes.min())
    return Extent(np.float64(lowers.min()), upper, total, size)


@inlined
def lesser(first: Any, second: Any) -> Any:
    """`min`, for compiled loops that write the result over `second`.

    Adding zero keeps the compiler from making that a masked store, which is slow on AMD processors.
    """
    return (first if first < second else second) + type(first)(0)
