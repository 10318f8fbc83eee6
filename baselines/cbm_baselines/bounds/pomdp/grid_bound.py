"""The lower end: a grid-based bound on a POMDP (Lovejoy 1991; Yu and Bertsekas 2004, for averages).

Inequality: the optimum is at least that of the finite MDP in which every belief is split onto grids
after every step. A split that keeps the mean is a free reading, and information cannot hurt. Value
iteration only proposes values: the bound is Odoni's, from the least residual of a plain backup.

Assumptions: splits keep the mean, which `Grid.split` checks to within `DRIFT`; that drift and
rounding error are taken off. Each grid holds the certain beliefs, and a step's cost is concave in
each component's belief, which `GridSystem` checks.
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from cbm_baselines.bounds.pomdp.backup import Sweep
from cbm_baselines.bounds.pomdp.grid import DRIFT, Grid
from cbm_baselines.bounds.pomdp.multipliers import Prices
from cbm_baselines.bounds.pomdp.residuals import DAMPING, ROUNDING, bound_from
from cbm_baselines.dp.objective import Objective
from cbm_envs.interface import Array, NoisyModel
from cbm_envs.runtime.memory import require_memory

BYTES_PER_POINT = 80
MAX_SWEEPS = 300


Backup = Callable[[Array], Array]


class Charge(NamedTuple):
    """What a step pays beside its actions. It is concave in each belief, as splitting needs."""

    penalties: Array  # [number failed]
    prices: Prices = Prices()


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
    """A model on `grids`, one for each component. `solve` is told what stands for its penalty."""

    def __init__(self, model: NoisyModel, grids: Sequence[Grid]) -> None:
        self.grids, self.shape = grids, tuple(map(len, grids))
        if any((grid.points[: grid.n_levels] != np.eye(grid.n_levels)).any() for grid in grids):
            raise ValueError("a grid must begin with the certain beliefs, to span all others")
        advice = "Free some memory."
        require_memory(BYTES_PER_POINT * math.prod(self.shape), "This grid of beliefs", advice)
        self.parts = list(zip(grids, model.parts, strict=True))
        self.model, self.moves = model, [grid.moves(laws) for grid, laws in self.parts]
        self._sweep = Sweep(self.moves, model.setup_cost)
        self._n_failed = reduce(np.add.outer, [laws.failed.astype(int) for laws in model.parts])
        self._slack = ROUNDING + len(grids) * DRIFT

    def solve(
        self,
        objective: Objective,
        charges: Sequence[Charge],
        tolerance: float,
        guess: Array | None = None,
    ) -> GridValues:
        """`charges` are for each step, and the last holds from then on.

        The search stops when sweeps could raise the bound by no more than `tolerance`.
        """
        last = self._backup(objective, charges[-1])
        if objective.horizon:
            values, steps = np.zeros(self.shape), objective.horizon
        else:
            values, rate = self._settle(objective, last, tolerance, guess)
            if objective.is_long_run:
                return GridValues(rate, self.grids, values)
            values, steps = values + rate * objective.length, len(charges) - 1
        for step in reversed(range(steps)):
            backup = self._backup(objective, charges[step]) if step < len(charges) - 1 else last
            before, values = abs(values).max(), backup(values)
            values -= self._slack * max(before, abs(values).max())
        start = [grid.spread(laws.start[None]) for grid, laws in self.parts]
        at_start = along_axes(values, start).item() - self._slack * abs(values).max()
        return GridValues(float(at_start), self.grids, values)

    def _backup(self, objective: Objective, charge: Charge) -> Backup:
        if not charge.prices.variance >= 0:
            raise ValueError(
                "a negative multiplier on the variance makes a cost that is not concave"
            )
        points = [grid.points for grid in self.grids]
        penalty = along_axes(charge.penalties[self._n_failed], points)
        costs = [
            grid.points @ laws.costs.T + charge.prices.of(grid.points @ laws.risks.T)
            for grid, laws in self.parts
        ]

        def backup(values: Array) -> Array:
            best = self._sweep(costs, objective.criterion.discount * values)
            best += penalty
            return best

        return backup

    def _settle(
        self, objective: Objective, backup: Backup, tolerance: float, guess: Array | None
    ) -> tuple[Array, float]:
        """Values whose residual is nearly constant, and a number that it is nowhere below."""
        values = np.zeros(self.shape) if guess is None else guess
        for sweep in range(MAX_SWEEPS):
            residual = backup(values)
            residual -= values
            least, most = float(residual.min()), float(residual.max())
            if bound_from(objective, 0, most - least) <= tolerance or sweep == MAX_SWEEPS - 1:
                break
            residual -= least
            values = values + (DAMPING * residual if objective.is_long_run else residual)
        return values, float(least - self._slack * (abs(values).max() + max(most, -least)))
