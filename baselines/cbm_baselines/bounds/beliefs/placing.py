"""Where to put the points of a grid: where a good policy goes, and where its cost bends.

The choice bears on how tight the lower end is, never on its truth.
"""

import math
from collections.abc import Sequence

import numpy as np

from cbm_baselines.bounds.beliefs.grid import Grid
from cbm_baselines.bounds.beliefs.plans import joint_beliefs
from cbm_baselines.bounds.beliefs.sampling import Visits, merge, visit
from cbm_baselines.bounds.beliefs.upper import PlanRule
from cbm_baselines.solving.objective import Objective
from cbm_envs.interface import Array, NoisyModel

STEPS, STRAY = 60_000, 0.025  # of the simulation that finds the beliefs
N_SETTINGS = 100  # of the other components
MOST_BELIEFS, MOST_POLES = 3_000, 100
MOST_CELLS = 400  # of one grid
BEND = 0.02


class Refinement:
    """Adds to one component's grid, one at a time, the belief that saves most of its worth.

    A belief's *worth* is concave: its least mean of `planes[setting, plan, level]`, averaged over
    the settings. `gain` is what the next point would save.
    """

    def __init__(self, met: Visits, planes: Array) -> None:
        self._beliefs, self._weights = (x[:MOST_BELIEFS] for x in merge(*met, within=1e-3))
        n = self._beliefs.shape[1]
        beliefs = np.vstack([np.eye(n), np.full(n, 1 / n), self._beliefs])
        worth = np.mean([(beliefs @ own.T).min(axis=1) for own in planes], axis=0)
        # Some bend everywhere stands for the plans that were not found.
        depth = worth[n] - worth[:n].mean() + 1e-3 * np.ptp(planes)
        worth -= BEND * (depth or 1) * (beliefs**2).sum(axis=1)
        self.grid, self._heights = Grid(beliefs[:n], worth[:n]), worth[n + 1 :]
        self._choose()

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


def refinements(model: NoisyModel, objective: Objective, rule: PlanRule) -> list[Refinement]:
    """One for each component, by the beliefs that `rule` meets and the costs of its plans."""
    rng, sizes = np.random.default_rng(1), model.sizes
    met = visit(model, objective, rule, STEPS, STRAY, rng)
    settings = met.beliefs[rng.choice(len(met.weights), N_SETTINGS, p=met.weights)]
    found = []
    for i, size in enumerate(sizes):
        others = joint_beliefs(np.delete(settings, i, axis=1), sizes[:i] + sizes[i + 1 :])
        costs = np.moveaxis(rule.costs.reshape(-1, *sizes), 1 + i, 0)
        planes = costs.reshape(size, len(rule.costs), -1) @ others.T
        found.append(Refinement(Visits(met.beliefs[:, i, :size], met.weights), planes.T))
    return found


def grow(parts: Sequence[Refinement], n_points: float) -> list[Grid]:
    """Grids with about `n_points` joint points, or fewer if more would not help."""
    while math.prod(len(part.grid) for part in parts) < n_points:
        # A point adds less work to a grid that has many.
        best = max(parts, key=lambda part: part.gain * len(part.grid))
        if not best.gain:
            break
        best.grow()
    return [part.grid for part in parts]
