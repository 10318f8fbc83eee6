"""Growing one component's grid. That bears on how tight a bound is, never on its truth."""

import numpy as np

from cbm_baselines.bounds.pomdp.grid import Grid
from cbm_baselines.bounds.pomdp.sampling import Visits, merge
from cbm_envs.interface import Array

MOST_BELIEFS, MOST_POLES = 3_000, 100
MOST_CELLS = 400
BEND = 0.02


class Refinement:
    """Adds to one component's grid, one at a time, the belief that saves most of its worth.

    A belief's *worth* is concave: its least mean of `planes[setting, plan, level]`, averaged over
    the settings. `gain` is what the next point would save.
    """

    def __init__(self, met: Visits, planes: Array) -> None:
        n, self._planes, self._bend = planes.shape[-1], planes, 0.0
        # Some bend everywhere stands for the plans that were not found.
        depth = self._worth(np.full((1, n), 1 / n))[0] - self._worth(np.eye(n)).mean()
        self._bend = BEND * (depth + 1e-3 * np.ptp(planes) or 1)
        self.grid = Grid(np.eye(n), self._worth(np.eye(n)))
        self.aim_at(met)

    def aim_at(self, met: Visits) -> None:
        """Choose further points by these beliefs."""
        self._beliefs, self._weights = (x[:MOST_BELIEFS] for x in merge(*met, within=1e-3))
        self._heights = self._worth(self._beliefs)
        self._choose()

    def _worth(self, beliefs: Array) -> Array:
        least = np.mean([(beliefs @ own.T).min(axis=1) for own in self._planes], axis=0)
        return np.asarray(least - self._bend * (beliefs**2).sum(axis=1))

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
        """A new point lifts the rest of its cell as a pole lifts a tent."""
        grid, self.gain, self._next = self.grid, 0.0, 0
        if len(grid.cells) >= MOST_CELLS:
            return
        cells, shares = grid.locate(self._beliefs)
        losses = self._heights - (shares * grid.heights[grid.cells[cells]]).sum(axis=1)
        losses[losses < 1e-9 * np.ptp(grid.heights) + 1e-13 * abs(grid.heights).max()] = 0
        weighted = losses * self._weights
        totals = np.bincount(cells, weighted)
        for cell in np.argsort(-totals):
            if totals[cell] <= self.gain:
                break
            inside = np.flatnonzero(cells == cell)
            poles = inside[np.argsort(-weighted[inside])[:MOST_POLES]]
            own, theirs = shares[poles].T[:, :, None], shares[inside].T[:, None]
            lifts = ((theirs + 1e-12) / (own + 1e-12)).min(axis=0)
            gains = losses[poles] * (lifts @ self._weights[inside])
            if gains.max() > self.gain:
                self.gain, self._next = float(gains.max()), int(poles[gains.argmax()])
