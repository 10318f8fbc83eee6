"""The grid of a Lovejoy bound: beliefs about one component, between which others are interpolated.

To *split* a belief b is to write it as a convex combination of grid points, b = sum of w_k b_k. The
optimal cost V is concave, so V(b) >= sum of w_k V(b_k). Each split is checked, so the triangulation
affects only how tight the bound is.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from cbm_envs.interface import Array, ComponentPOMDP

MAX_LEVELS = 6  # beyond, the cells between even a few points are too many
# How far the mean of a split may be from its belief, summed over levels.
MEAN_TOLERANCE = 1e-12
LEAST_VOLUME = 1e-13  # of a cell


class Split(NamedTuple):
    """Beliefs as convex combinations of grid points. Both arrays are `[..., corner]`."""

    points: Array
    weights: Array


class Grid:
    """A triangulated set of beliefs `points[point, level]`, which begins with the unit vectors.

    Its cells are those that best interpolate a concave function with the values `heights`.
    """

    def __init__(self, points: Array, heights: Array) -> None:
        self.points, self.heights, self.n_levels = points, heights, points.shape[1]

    def __len__(self) -> int:
        return len(self.points)

    @cached_property
    def cells(self) -> Array:
        """`[cell, corner]`: the upper faces of the hull of the points at their heights."""
        from scipy.spatial import ConvexHull

        n = self.points.shape[1]
        above = self.heights - self.points @ self.heights[:n]
        lifted = np.column_stack([self.points[:, 1:], above / (above.max() or 1)])
        floor = np.r_[np.full(n - 1, 1 / n), -1]  # gives the hull a volume
        faces = ConvexHull(np.vstack([lifted, floor])).simplices
        faces = faces[(faces < len(self)).all(axis=1)]
        return np.asarray(faces[abs(np.linalg.det(self.points[faces])) > LEAST_VOLUME])

    def locate(self, beliefs: Array) -> tuple[Array, Array]:
        """The cell of each belief `[n, level]`, and its barycentric coordinates there."""
        cells = np.empty(len(beliefs), np.int64)
        for first in range(0, len(beliefs), 256):
            weights = beliefs[first : first + 256] @ self._inverses
            cells[first : first + 256] = weights.min(axis=0).argmax(axis=1)
        weights = np.einsum("nx,kxn->nk", beliefs, self._inverses[:, :, cells]).clip(0)
        return cells, weights / weights.sum(axis=1, keepdims=True)

    def split(self, beliefs: Array) -> Split:
        """Split beliefs `[n, level]`. If rounding changes a mean, the unit vectors are used."""
        cells, weights = self.locate(beliefs)
        points = self.cells[cells]
        means = np.einsum("nk,nkx->nx", weights, self.points[points])
        inexact = ~(abs(means - beliefs).sum(axis=1) <= MEAN_TOLERANCE)
        points[inexact], weights[inexact] = np.arange(beliefs.shape[1]), beliefs[inexact]
        return Split(points, weights)

    def spread(self, joint: Array) -> Array:
        """Split unnormalised beliefs `[..., level]` into masses on the points, `[..., point]`."""
        rows = joint.reshape(-1, joint.shape[-1])
        probabilities = rows.sum(axis=1, keepdims=True)
        at = np.flatnonzero(probabilities > 0)
        found, dense = self.split(rows[at] / probabilities[at]), np.zeros((len(rows), len(self)))
        dense[at[:, None], found.points] = found.weights * probabilities[at]
        return dense.reshape(*joint.shape[:-1], len(self))

    def moves(self, component: ComponentPOMDP) -> Array:
        """Transitions `[point, action, next point]`: a step, a reading, and then a split."""
        joint = np.einsum("px,azxy->pazy", self.points, component.branches)
        return np.asarray(self.spread(joint).sum(axis=2))

    @cached_property
    def _inverses(self) -> Array:
        """`[corner, level, cell]`, from beliefs to weights."""
        return np.ascontiguousarray(np.linalg.inv(self.points[self.cells]).transpose(2, 1, 0))
