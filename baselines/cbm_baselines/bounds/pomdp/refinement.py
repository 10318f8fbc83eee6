"""Greedy refinement of one component's grid. It affects a bound's tightness, not its validity."""

import numpy as np

from cbm_baselines.bounds.pomdp.grid import Grid
from cbm_baselines.bounds.pomdp.sampling import BeliefSample, merge_similar
from cbm_envs.interface import Array

MOST_BELIEFS, MOST_CANDIDATES = 3_000, 100
MOST_CELLS = 400
CURVATURE = 0.02


class Refinement:
    """Adds grid points one at a time, each where it most reduces the mean interpolation error.

    It interpolates a concave function: the least b . alpha over `alphas[context, vector, level]`,
    averaged over the contexts. `gain` is the reduction that the next point would bring.
    """

    def __init__(self, sample: BeliefSample, alphas: Array) -> None:
        n, self._alphas, self._curvature = alphas.shape[-1], alphas, 0.0
        # A little curvature everywhere stands in for the alpha-vectors that were not found.
        depth = self._value(np.full((1, n), 1 / n))[0] - self._value(np.eye(n)).mean()
        self._curvature = CURVATURE * (depth + 1e-3 * np.ptp(alphas) or 1)
        self.grid = Grid(np.eye(n), self._value(np.eye(n)))
        self.aim_at(sample)

    def aim_at(self, sample: BeliefSample) -> None:
        """Measure the error on this sample from now on, and take further points from it."""
        merged = merge_similar(*sample, within=1e-3)
        self._beliefs, self._weights = (x[:MOST_BELIEFS] for x in merged)
        self._heights = self._value(self._beliefs)
        self._choose()

    def _value(self, beliefs: Array) -> Array:
        least = np.mean([(beliefs @ own.T).min(axis=1) for own in self._alphas], axis=0)
        return np.asarray(least - self._curvature * (beliefs**2).sum(axis=1))

    def grow(self) -> None:
        points = np.vstack([self.grid.points, self._beliefs[self._next]])
        self.grid = Grid(points, np.r_[self.grid.heights, self._heights[self._next]])
        self._choose()

    def grid_of(self, n_points: int) -> Grid:
        while self.gain and len(self.grid) < n_points:
            self.grow()
        kept = slice(max(n_points, self._beliefs.shape[1]))
        return Grid(self.grid.points[kept], self.grid.heights[kept])

    def _choose(self) -> None:
        """Find the next point. A point raises the interpolant in its cell by a hat function."""
        grid, self.gain, self._next = self.grid, 0.0, 0
        if len(grid.cells) >= MOST_CELLS:
            return
        cells, coordinates = grid.locate(self._beliefs)
        errors = self._heights - (coordinates * grid.heights[grid.cells[cells]]).sum(axis=1)
        errors[errors < 1e-9 * np.ptp(grid.heights) + 1e-13 * abs(grid.heights).max()] = 0
        weighted = errors * self._weights
        totals = np.bincount(cells, weighted)
        for cell in np.argsort(-totals):
            if totals[cell] <= self.gain:
                break
            inside = np.flatnonzero(cells == cell)
            candidates = inside[np.argsort(-weighted[inside])[:MOST_CANDIDATES]]
            own, theirs = coordinates[candidates].T[:, :, None], coordinates[inside].T[:, None]
            lifts = ((theirs + 1e-12) / (own + 1e-12)).min(axis=0)
            gains = errors[candidates] * (lifts @ self._weights[inside])
            if gains.max() > self.gain:
                self.gain, self._next = float(gains.max()), int(candidates[gains.argmax()])
