"""One Bellman backup over a product of grids."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cbm_envs.interface import NOTHING, Array
from cbm_envs.runtime.compiler import compiled, inlined
from cbm_envs.runtime.threads import over_range


class Axis(NamedTuple):
    """One component's sparse moves. Rows are padded with zeros to a multiple of three entries."""

    costs: Array  # [point, action]
    lengths: Array  # [point, action]
    targets: Array  # [point, action, entry]
    probabilities: Array  # [point, action, entry]

    @classmethod
    def of(cls, moves: Array) -> "Axis":
        padded = np.pad(moves, [(0, 0), (0, 0), (0, 2)])
        lengths = -(-np.count_nonzero(moves, axis=-1) // 3) * 3
        order = np.argsort(padded == 0, axis=-1, kind="stable")[..., : lengths.max()]
        probabilities = np.take_along_axis(padded, order, axis=-1)
        tables = np.zeros(lengths.shape), lengths, order % moves.shape[-1], probabilities
        return cls(*map(np.ascontiguousarray, tables))


class Sweep:
    """Tries every joint action at every joint point, taking expectations one component at a time.

    moves: per component, `[point, action, next point]`.
    """

    def __init__(self, moves: Sequence[Array], setup_cost: float) -> None:
        self._moves, self._setup_cost = moves, setup_cost
        self._axes = list(map(Axis.of, moves[:-1]))
        self._absent = [Axis.of(np.ones((1, 1, 1)))] * (3 - len(moves))

    def __call__(self, costs: Sequence[Array], ahead: Array) -> Array:
        """The least of `costs + E ahead(next points)`, with the set-up cost.

        costs: per component, `[point, action]`.
        """
        pairs = zip(self._axes, costs, strict=False)
        axes = self._absent + [axis._replace(costs=own) for axis, own in pairs]
        size, shape = ahead.shape[-1], [len(axis.costs) for axis in axes]
        # The last component goes first, and its actions lie side by side in every row from here on.
        rows = ahead.reshape(-1, size) @ self._moves[-1].transpose(2, 1, 0).reshape(size, -1)
        rows += costs[-1].T.ravel()
        best = np.full(ahead.shape, np.inf)
        _descend(rows.reshape(*shape, -1), best.reshape(*shape, size), axes, threads=True)
        del rows
        if self._setup_cost:
            best += self._setup_cost
            for moves, own in zip(self._moves, costs, strict=True):
                ahead = ahead.reshape(len(moves), -1).T @ moves[:, NOTHING].T
                ahead += own[:, NOTHING]
            np.minimum(best, ahead.reshape(best.shape), out=best)
        return best


def _descend(rows: Array, best: Array, axes: Sequence[Axis], threads: bool = False) -> None:
    if len(axes) == 2:
        _last_two(rows, best, axes[0], axes[1])
        return

    def some(first: int, last: int) -> None:
        mixed = np.empty(rows.shape[1:])
        for point in range(first, last):
            for action in range(axes[0].costs.shape[1]):
                _mix_slab(rows.reshape(len(rows), -1), axes[0], point, action, mixed.ravel())
                _descend(mixed, best[point], axes[1:])

    over_range(some, len(rows), threads * rows.size * 3 ** len(axes))


@compiled
def _mix_slab(rows: Array, axis: Axis, point: int, action: int, mixed: Array) -> None:
    _mix(rows, axis, point, action, mixed)


@compiled
def _last_two(rows: Array, best: Array, outer: Axis, inner: Axis) -> None:
    n_inner, width, size = rows.shape[1], rows.shape[2], best.shape[2]
    planes = rows.reshape(len(rows), -1)
    flat, row = np.empty(n_inner * width), np.empty(width)
    plane, least = flat.reshape(n_inner, width), np.empty((n_inner, width))
    for i in range(len(rows)):
        least[:] = np.inf
        for outer_action in range(outer.costs.shape[1]):
            _mix(planes, outer, i, outer_action, flat)
            for j in range(n_inner):
                for inner_action in range(inner.costs.shape[1]):
                    _mix(plane, inner, j, inner_action, row)
                    _lower(least[j], row)
        for j in range(n_inner):
            for first in range(0, width, size):
                _lower(best[i, j], least[j, first : first + size])


@inlined
def _mix(rows: Array, axis: Axis, point: int, action: int, mixed: Array) -> None:
    """The action's cost, plus the expected row."""
    targets, probabilities = axis.targets[point, action], axis.probabilities[point, action]
    cost = axis.costs[point, action]
    for k in range(0, axis.lengths[point, action], 3):
        x, y, z = rows[targets[k]], rows[targets[k + 1]], rows[targets[k + 2]]
        p, q, r = probabilities[k], probabilities[k + 1], probabilities[k + 2]
        if k == 0:
            for j in range(len(mixed)):
                mixed[j] = cost + p * x[j] + q * y[j] + r * z[j]
        else:
            for j in range(len(mixed)):
                mixed[j] += p * x[j] + q * y[j] + r * z[j]


@inlined
def _lower(least: Array, values: Array) -> None:
    for j in range(len(least)):
        least[j] = values[j] if values[j] < least[j] else least[j]
