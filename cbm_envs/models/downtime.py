"""The expected downtime of components in series, as data that any simulator can read.

The system is down from its first failure until the interval ends. With R_i the reliability of
component i, from its level, the expected fraction of the interval that is lost is

    integral over u from 0 to 1 of (1 - product over i of R_i(u * interval)),

which a quadrature rule turns into a weighted sum over nodes u.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cbm_envs.arrays import Array
from cbm_envs.runtime.compiler import compiled


class DowntimeTables(NamedTuple):
    kinds: Array  # [component]
    log_reliabilities: Array  # [kind, interval, level, node]
    weights: Array  # [node]
    costs: Array  # [interval], of being down for all of it


class Downtime:
    """The function of a `SharedCost`. Its tables can be large, so they are built on first use."""

    def __init__(self, build: Callable[[], DowntimeTables]) -> None:
        self._build = build

    @cached_property
    def tables(self) -> DowntimeTables:
        return self._build()

    def __call__(self, levels: Array, intervals: Array) -> Array:
        stacked = (table[None] for table in self.tables)
        return downtime_costs(np.ascontiguousarray(levels), intervals.copy(), None, *stacked)

    def terms(self, position: int) -> Array:
        """`Sums.terms`: a sum for each node."""
        return np.asarray(self.tables.log_reliabilities[self.tables.kinds[position]])

    def outer(self, sums: Array, intervals: Array) -> Array:
        """`Sums.outer`."""
        return np.asarray(self.tables.costs[intervals] * (-np.expm1(sums) @ self.tables.weights))


@compiled
def downtime_costs(
    levels: Array,
    intervals: Array,
    variants: Array | None,
    kinds: Array,
    log_reliabilities: Array,
    weights: Array,
    costs: Array,
) -> Array:
    """Each row's cost. Tables have a first axis, at which it reads `variants[row]`, or else 0."""
    found, total = np.empty(len(levels)), np.empty(weights.shape[1])
    for row in range(len(levels)):
        variant, interval = 0 if variants is None else variants[row], intervals[row]
        total[:] = 0
        for i in range(kinds.shape[1]):
            own = log_reliabilities[variant, kinds[variant, i], interval, levels[row, i]]
            for node in range(len(total)):
                total[node] += own[node]
        fraction = 0.0
        for node in range(len(total)):
            if weights[variant, node] == 0:  # the rest pads the tables to another variant's size
                break
            fraction += weights[variant, node] * (1 - np.exp(total[node]))
        found[row] = costs[variant, interval] * fraction
    return found
