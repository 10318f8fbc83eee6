"""The grid-based (Lovejoy) lower bound on a POMDP's optimal cost.

    optimal cost >= optimal cost of the finite MDP that splits each belief onto a grid at each step.

A split that preserves the mean (`grid.py`) amounts to a free extra reading, and information cannot
raise the optimal cost. Value iteration only proposes values: the bound on the finite MDP is
Odoni's, from the least Bellman residual of one plain backup. The proof is in docs/guarantees.md.

Assumptions: splits preserve the mean, which `Grid.split` checks to within `MEAN_TOLERANCE`; that
tolerance and rounding error are subtracted. Each grid holds the unit vectors, and a step's cost is
concave in each component's belief, which `GridMDP` checks.

Sources: Lovejoy (1991); Yu and Bertsekas (2004) for average cost.
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from cbm_baselines.bounds.pomdp.backup import GridBackup
from cbm_baselines.bounds.pomdp.grid import MEAN_TOLERANCE, Grid
from cbm_baselines.bounds.pomdp.multipliers import Multipliers
from cbm_baselines.bounds.pomdp.residuals import DAMPING, ROUNDING, odoni_bound
from cbm_baselines.dp.objective import Objective
from cbm_envs.interface import REPAIR, Array, NoisyModel
from cbm_envs.runtime.memory import require_memory

BYTES_PER_POINT = 80
MAX_SWEEPS = 300


Backup = Callable[[Array], Array]


class StepPenalty(NamedTuple):
    """What a step pays beside its actions. It is concave in each belief, as splitting requires."""

    penalties: Array  # [number failed]
    multipliers: Multipliers = Multipliers()
    credit: float = 0.0  # at a set-up: the multiplier on repairs, times its part of the capacity


class GridValues(NamedTuple):
    """A proven `bound`, and the values `[point, point, ...]` that gave it."""

    bound: float
    grids: Sequence[Grid]
    values: Array

    def on(self, grids: Sequence[Grid]) -> Array:
        """The values, interpolated at the points of other grids."""
        pairs = zip(self.grids, grids, strict=True)
        return along_axes(self.values, [own.spread(other.points) for own, other in pairs])


def along_axes(values: Array, matrices: Sequence[Array]) -> Array:
    """Apply a matrix `[new, old]` to each axis."""
    for matrix in matrices:
        values = values.reshape(matrix.shape[1], -1).T @ matrix.T
    return values.reshape([len(matrix) for matrix in matrices])


class GridMDP:
    """The finite MDP on `grids`, one per component. `solve` is given the penalty to use."""

    def __init__(self, model: NoisyModel, grids: Sequence[Grid]) -> None:
        self.grids, self.shape = grids, tuple(map(len, grids))
        if any((grid.points[: grid.n_levels] != np.eye(grid.n_levels)).any() for grid in grids):
            raise ValueError("a grid must begin with the certain beliefs, to span all others")
        advice = "Free some memory."
        require_memory(BYTES_PER_POINT * math.prod(self.shape), "This grid of beliefs", advice)
        self.parts = list(zip(grids, model.parts, strict=True))
        self.model, self.moves = model, [grid.moves(part) for grid, part in self.parts]
        self._grid_backup = GridBackup(self.moves, model.setup_cost, model.capacity)
        self._n_failed = reduce(np.add.outer, [part.failed.astype(int) for part in model.parts])
        self._slack = ROUNDING + len(grids) * MEAN_TOLERANCE

    def solve(
        self,
        objective: Objective,
        penalties: Sequence[StepPenalty],
        tolerance: float,
        guess: Array | None = None,
    ) -> GridValues:
        """A lower bound on the optimum, with a penalty for each step and the last from then on.

        Iteration stops when more sweeps could raise the bound by no more than `tolerance`.
        """
        last = self._backup(objective, penalties[-1])
        if objective.horizon:
            values, steps = np.zeros(self.shape), objective.horizon
        else:
            values, rate = self._relative_value_iteration(objective, last, tolerance, guess)
            if objective.is_long_run:
                return GridValues(rate, self.grids, values)
            values, steps = values + rate * objective.length, len(penalties) - 1
        for step in reversed(range(steps)):
            backup = self._backup(objective, penalties[step]) if step < len(penalties) - 1 else last
            before, values = abs(values).max(), backup(values)
            values -= self._slack * max(before, abs(values).max())
        start = [grid.spread(part.start[None]) for grid, part in self.parts]
        at_start = along_axes(values, start).item() - self._slack * abs(values).max()
        return GridValues(float(at_start), self.grids, values)

    def _backup(self, objective: Objective, step_penalty: StepPenalty) -> Backup:
        if not step_penalty.multipliers.variance >= 0:
            raise ValueError(
                "a negative multiplier on the variance makes a cost that is not concave"
            )
        if not step_penalty.multipliers.work >= 0:
            raise ValueError(
                "a negative multiplier on the capacity would charge for unused capacity"
            )
        points = [grid.points for grid in self.grids]
        penalty = along_axes(step_penalty.penalties[self._n_failed], points)
        costs = [
            grid.points @ part.costs.T + step_penalty.multipliers.of(grid.points @ part.risks.T)
            for grid, part in self.parts
        ]
        for own in costs:
            own[:, REPAIR] += step_penalty.multipliers.work

        def backup(values: Array) -> Array:
            best = self._grid_backup(
                costs, objective.criterion.discount * values, step_penalty.credit
            )
            best += penalty
            return best

        return backup

    def _relative_value_iteration(
        self, objective: Objective, backup: Backup, tolerance: float, guess: Array | None
    ) -> tuple[Array, float]:
        """Values whose Bellman residual is nearly constant, and a lower bound on that residual."""
        values = np.zeros(self.shape) if guess is None else guess
        for sweep in range(MAX_SWEEPS):
            residual = backup(values)
            residual -= values
            least, most = float(residual.min()), float(residual.max())
            if odoni_bound(objective, 0, most - least) <= tolerance or sweep == MAX_SWEEPS - 1:
                break
            residual -= least
            values = values + (DAMPING * residual if objective.is_long_run else residual)
        return values, float(least - self._slack * (abs(values).max() + max(most, -least)))
