"""The lower end: the optimum of a system whose beliefs are split onto grids after every step.

That system is told more than the real one, and its joint points are plain states. Value iteration
only proposes values: the bound is read from the residual of a plain backup.
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from cbm_baselines.bounds.beliefs.grid import DRIFT, Grid
from cbm_baselines.bounds.beliefs.residuals import DAMPING, ROUNDING, bound_from
from cbm_baselines.bounds.beliefs.sweep import Sweep
from cbm_baselines.solving.objective import Objective
from cbm_envs.interface import Array, NoisyModel
from cbm_envs.machine.memory import require_memory

BYTES_PER_POINT = 80
MAX_SWEEPS = 300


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


class GridSystem:
    """A model on `grids`, one for each component."""

    def __init__(self, model: NoisyModel, grids: Sequence[Grid]) -> None:
        self.grids, self.shape = grids, tuple(map(len, grids))
        require_memory(
            BYTES_PER_POINT * int(np.prod(self.shape)), "This grid of beliefs", "Use less effort."
        )
        pairs = list(zip(grids, model.parts, strict=True))
        self._sweep = Sweep(
            [grid.moves(laws) for grid, laws in pairs],
            [grid.points @ laws.costs.T for grid, laws in pairs],
            model.setup_cost,
        )
        self._n_failed = reduce(np.add.outer, [laws.failed.astype(int) for laws in model.parts])
        self._start = [grid.spread(laws.start[None]) for grid, laws in pairs]
        self._slack = ROUNDING + len(grids) * DRIFT

    def solve(
        self, objective: Objective, penalties: Array, tolerance: float, guess: Array | None = None
    ) -> GridValues:
        """`penalties[step, number failed]`; the last row holds from then on.

        The search stops when sweeps could raise the bound by no more than `tolerance`.
        """
        if objective.horizon:
            values, steps = np.zeros(self.shape), objective.horizon
        else:
            values, rate = self._settle(objective, self._penalty(penalties[-1]), tolerance, guess)
            if objective.is_long_run:
                return GridValues(rate, self.grids, values)
            values, steps = values + rate * objective.length, len(penalties) - 1
        for step in reversed(range(steps)):
            values = self._sweep(objective.criterion.discount * values)
            values += self._penalty(penalties[min(step, len(penalties) - 1)])
            values -= self._slack * abs(values).max()
        at_start = along_axes(values, self._start).item() - self._slack * abs(values).max()
        return GridValues(float(at_start), self.grids, values)

    def _penalty(self, by_number: Array) -> Array:
        return along_axes(by_number[self._n_failed], [grid.points for grid in self.grids])

    def _settle(
        self, objective: Objective, penalty: Array, tolerance: float, guess: Array | None
    ) -> tuple[Array, float]:
        """Values whose residual is nearly constant, and a number that it is nowhere below."""
        values = np.zeros(self.shape) if guess is None else guess
        for sweep in range(MAX_SWEEPS):
            residual = self._sweep(objective.criterion.discount * values)
            residual += penalty
            residual -= values
            least, most = float(residual.min()), float(residual.max())
            if bound_from(objective, 0, most - least) <= tolerance or sweep == MAX_SWEEPS - 1:
                break
            residual -= least
            values = values + (DAMPING * residual if objective.is_long_run else residual)
        return values, least - self._slack * (abs(values).max() + max(most, -least))
