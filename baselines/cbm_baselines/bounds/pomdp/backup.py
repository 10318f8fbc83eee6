"""The Bellman backup of the finite MDP whose states are the points of a product of belief grids.

Components move independently, so the expectation is taken along one component's axis at a time.
Joint actions that agree on some components share those partial expectations.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cbm_envs.interface import NOTHING, REPAIR, Array
from cbm_envs.runtime.compiler import compiled, inlined
from cbm_envs.runtime.threads import over_range


class Axis(NamedTuple):
    """One component's sparse transitions. Rows are zero-padded to a multiple of three entries."""

    costs: Array  # [point, action]
    lengths: Array  # [point, action]
    targets: Array  # [point, action, entry]
    probabilities: Array  # [point, action, entry]

    @classmethod
    def of(cls, transitions: Array) -> "Axis":
        padded = np.pad(transitions, [(0, 0), (0, 0), (0, 2)])
        lengths = -(-np.count_nonzero(transitions, axis=-1) // 3) * 3
        order = np.argsort(padded == 0, axis=-1, kind="stable")[..., : lengths.max()]
        probabilities = np.take_along_axis(padded, order, axis=-1)
        tables = np.zeros(lengths.shape), lengths, order % transitions.shape[-1], probabilities
        return cls(*map(np.ascontiguousarray, tables))


class GridBackup:
    """Minimises over every joint action within the `capacity`, at every joint grid point.

    `transitions` has an array `[point, action, next point]` for each component.
    """

    def __init__(
        self, transitions: Sequence[Array], setup_cost: float, capacity: int | None = None
    ) -> None:
        self._transitions, self._setup_cost = transitions, setup_cost
        self._capacity = capacity or len(transitions)
        self._axes = list(map(Axis.of, transitions[:-1]))
        self._absent = [Axis.of(np.ones((1, 1, 1)))] * (3 - len(transitions))

    def __call__(self, costs: Sequence[Array], ahead: Array, credit: float = 0.0) -> Array:
        """The minimum over actions of `costs + set-up cost + E ahead(next points)`.

        `costs` has an array `[point, action]` for each component. A `credit` is taken off the
        set-up cost. If that makes it negative, a step without any action gets it too.
        """
        pairs = zip(self._axes, costs, strict=False)
        axes = self._absent + [axis._replace(costs=own) for axis, own in pairs]
        size, shape = ahead.shape[-1], [len(axis.costs) for axis in axes]
        # The last component goes first, and its actions lie side by side in every row from here on.
        rows = ahead.reshape(-1, size) @ self._transitions[-1].transpose(2, 1, 0).reshape(size, -1)
        rows += costs[-1].T.ravel()
        best = np.full(ahead.shape, np.inf)
        rows = rows.reshape(*shape, -1)
        _minimise(rows, best.reshape(*shape, size), axes, self._capacity, threads=True)
        del rows
        if setup_cost := self._setup_cost - credit:
            best += setup_cost
            for transitions, own in zip(self._transitions, costs, strict=True):
                ahead = ahead.reshape(len(transitions), -1).T @ transitions[:, NOTHING].T
                ahead += own[:, NOTHING]
            np.minimum(best, ahead.reshape(best.shape), out=best)
        return best


def _minimise(
    rows: Array, best: Array, axes: Sequence[Axis], capacity: int, threads: bool = False
) -> None:
    """Lower `best` to the minimum over the actions of `axes`, recursing on the first of them."""
    if len(axes) == 2:
        _last_two(rows, best, axes[0], axes[1], capacity)
        return

    def some(first: int, last: int) -> None:
        expected = np.empty(rows.shape[1:])
        for point in range(first, last):
            for action in range(axes[0].costs.shape[1]):
                if (left := capacity - (action == REPAIR)) < 0:
                    continue
                _expectation_of_slab(
                    rows.reshape(len(rows), -1), axes[0], point, action, expected.ravel()
                )
                _minimise(expected, best[point], axes[1:], left)

    over_range(some, len(rows), threads * rows.size * 3 ** len(axes))


@compiled
def _expectation_of_slab(rows: Array, axis: Axis, point: int, action: int, expected: Array) -> None:
    _expectation(rows, axis, point, action, expected)


@compiled
def _last_two(rows: Array, best: Array, outer: Axis, inner: Axis, capacity: int) -> None:
    n_inner, width, size = rows.shape[1], rows.shape[2], best.shape[2]
    planes = rows.reshape(len(rows), -1)
    flat, row = np.empty(n_inner * width), np.empty(width)
    plane, least = flat.reshape(n_inner, width), np.empty((n_inner, width))
    for i in range(len(rows)):
        least[:] = np.inf
        for outer_action in range(outer.costs.shape[1]):
            _expectation(planes, outer, i, outer_action, flat)
            for j in range(n_inner):
                for inner_action in range(inner.costs.shape[1]):
                    left = capacity - (outer_action == REPAIR) - (inner_action == REPAIR)
                    if left < 0:
                        continue
                    _expectation(plane, inner, j, inner_action, row)
                    if left == 0:  # the last component cannot be repaired too
                        row[REPAIR * size : (REPAIR + 1) * size] = np.inf
                    _minimum_into(least[j], row)
        for j in range(n_inner):
            for first in range(0, width, size):
                _minimum_into(best[i, j], least[j, first : first + size])


@inlined
def _expectation(rows: Array, axis: Axis, point: int, action: int, expected: Array) -> None:
    """Write into `expected` the action's cost plus the expectation of `rows` over next points."""
    targets, probabilities = axis.targets[point, action], axis.probabilities[point, action]
    cost = axis.costs[point, action]
    for k in range(0, axis.lengths[point, action], 3):
        x, y, z = rows[targets[k]], rows[targets[k + 1]], rows[targets[k + 2]]
        p, q, r = probabilities[k], probabilities[k + 1], probabilities[k + 2]
        if k == 0:
            for j in range(len(expected)):
                expected[j] = cost + p * x[j] + q * y[j] + r * z[j]
        else:
            for j in range(len(expected)):
                expected[j] += p * x[j] + q * y[j] + r * z[j]


@inlined
def _minimum_into(least: Array, values: Array) -> None:
    for j in range(len(least)):
        least[j] = values[j] if values[j] < least[j] else least[j]
