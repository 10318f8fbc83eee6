"""A shared cost as a function of sums over the components, which a Lagrangian bound can split."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from cbm_envs.arrays import Array
from cbm_envs.models.casting import real_numbers


@dataclass(frozen=True)
class Sums:
    """The cost `outer(sums, intervals)`, where each component adds a term for its level.

    Give `function` to a `SharedCost` along with these sums. If there is one sum, and it counts (its
    terms take the values 0, 1, ...), the cost then runs in the compiled step at any size.

    Args:
        terms: Maps a component's position to its terms `[level]`. Terms that depend on the
            inspection interval, or that make several sums, are `[interval, level, sum]`.
        outer: Maps the sums `[n, sum]` and the index of the interval, `[n]`, to costs `[n]`.
        curvature: "convex" or "concave", if `outer` is that over the values that the sum can take.
            Bounds verify it, which they can for one sum only.

    Raises:
        ValueError: If `curvature` is anything else.

    Example:
        >>> import numpy as np
        >>> from cbm_envs import SharedCost, Sums
        >>> failed = Sums(lambda i: [0, 0, 1], lambda sums, _: 10 * sums[:, 0] ** 2, "convex")
        >>> SharedCost("outage", failed.function, sums=failed)(np.array([[2, 1, 2]])).tolist()
        [40.0]
    """

    terms: Callable[[int], Any]
    outer: Callable[[Array, Array], Array]
    curvature: Literal["convex", "concave"] | None = None

    def __post_init__(self) -> None:
        if self.curvature not in ("convex", "concave", None):
            raise ValueError(f"curvature must be 'convex' or 'concave', got {self.curvature!r}")

    def table(self, position: int) -> Array:
        """A component's terms `[interval, level, sum]`, with one interval if all are alike."""
        terms = real_numbers("terms", self.terms(position))
        if terms.ndim not in (1, 3):
            raise ValueError(f"terms must be [level] or [interval, level, sum], got {terms.shape}")
        return terms[None, :, None] if terms.ndim == 1 else terms

    def totals(self, positions: Sequence[int], levels: Array, intervals: Array) -> Array:
        """`[n, sum]`: the terms of the components at `positions`, whose levels are the columns."""
        total = np.zeros((len(levels), self.table(positions[0]).shape[2]))
        for position, own in zip(positions, levels.T, strict=True):
            table = self.table(position)
            total += table[np.minimum(intervals, len(table) - 1), own]
        return total

    def function(self, levels: Array, intervals: Array) -> Array:
        """The cost of levels `[n, component]`, to give to a `SharedCost` along with these sums."""
        return self(self.totals(range(levels.shape[1]), levels, intervals), intervals)

    def __call__(self, sums: Array, intervals: Array) -> Array:
        costs = real_numbers("outer", self.outer(sums, intervals))
        if costs.shape != (len(sums),) or not np.isfinite(costs).all():
            raise ValueError("outer must give one finite number per row of sums")
        return costs
