"""A shared cost as a function of sums over the components, which is what lower bounds can split."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from cbm_envs.arrays import Array


@dataclass(frozen=True)
class Sums:
    """The cost is `outer(sums, waits)`, where each component adds a term for its level.

    terms: from a component's position to its terms `[level]`, or to several `[wait, level, sum]`.
    outer: from `sums` `[n, sum]` and the index of the wait, `[n]`, to costs `[n]`.
    curvature: of `outer` in the sums, at all real values. A convex cost has one sum only.
    """

    terms: Callable[[int], Any]
    outer: Callable[[Array, Array], Array]
    curvature: Literal["convex", "concave"] | None = None

    def __post_init__(self) -> None:
        if self.curvature not in ("convex", "concave", None):
            raise ValueError(f"curvature must be 'convex' or 'concave', got {self.curvature!r}")

    def table(self, position: int) -> Array:
        """`[wait, level, sum]`, with one wait if they do not depend on it."""
        terms = np.asarray(self.terms(position), float)
        if terms.ndim not in (1, 3):
            raise ValueError(f"terms must be [level] or [wait, level, sum], got {terms.shape}")
        return terms[None, :, None] if terms.ndim == 1 else terms

    def __call__(self, sums: Array, waits: Array) -> Array:
        costs = np.asarray(self.outer(sums, waits), float)
        if costs.shape != (len(sums),) or not np.isfinite(costs).all():
            raise ValueError("outer must give one finite number per row of sums")
        return costs
