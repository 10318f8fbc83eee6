"""A shared cost as a function of sums over the components, which is what lower bounds can split."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from cbm_envs.arrays import Array
from cbm_envs.models.casting import real_numbers


@dataclass(frozen=True)
class Sums:
    """The cost is `outer(sums, waits)`, where each component adds a term for its level.

    terms: from a component's position to its terms `[level]`, or to several `[wait, level, sum]`.
    outer: from `sums` `[n, sum]` and the index of the wait, `[n]`, to costs `[n]`.
    curvature: of `outer` in the sum, over the values that it can take. Bounds verify that, which
        they can for one sum only.
    """

    terms: Callable[[int], Any]
    outer: Callable[[Array, Array], Array]
    curvature: Literal["convex", "concave"] | None = None

    def __post_init__(self) -> None:
        if self.curvature not in ("convex", "concave", None):
            raise ValueError(f"curvature must be 'convex' or 'concave', got {self.curvature!r}")

    def table(self, position: int) -> Array:
        """`[wait, level, sum]`, with one wait if they do not depend on it."""
        terms = real_numbers("terms", self.terms(position))
        if terms.ndim not in (1, 3):
            raise ValueError(f"terms must be [level] or [wait, level, sum], got {terms.shape}")
        return terms[None, :, None] if terms.ndim == 1 else terms

    def totals(self, positions: Sequence[int], levels: Array, waits: Array) -> Array:
        """`[n, sum]`: the terms of the components at `positions`, whose levels are the columns."""
        total = np.zeros((len(levels), self.table(positions[0]).shape[2]))
        for position, own in zip(positions, levels.T, strict=True):
            table = self.table(position)
            total += table[np.minimum(waits, len(table) - 1), own]
        return total

    def function(self, levels: Array, waits: Array) -> Array:
        """The cost of levels `[n, component]`, to give to a `SharedCost` along with these sums."""
        return self(self.totals(range(levels.shape[1]), levels, waits), waits)

    def __call__(self, sums: Array, waits: Array) -> Array:
        costs = real_numbers("outer", self.outer(sums, waits))
        if costs.shape != (len(sums),) or not np.isfinite(costs).all():
            raise ValueError("outer must give one finite number per row of sums")
        return costs
