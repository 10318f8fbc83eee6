"""A quicker expectation for the count operator, which only proposes values.

The wear of k working components depends on k, so the exact backup takes each k by itself, with
passes over all cells that k components can reach. Yet only the cells with exactly k are wanted.

Factor one component's transition matrix as M = A F. The stochastic matrix A moves it among the
working levels. Then, under F, it fails at level a with the odds w_a. With counts n of the working
levels,

    (F v)(n) = product over a of (1 + w_a) ** -n_a * sum over j of (D ** j v)(n) / j!,
    (D v)(n) = sum over a of w_a * n_a * v(n with one component of level a failed).

Horner's rule evaluates that sum in one pass over the reachable cells. The passes of A then need
only the cells with exactly k working, which are several times fewer.

Guarantee: none. Some odds are negative, so terms cancel and rounding errors grow. `factor` says by
how much.
"""

from typing import NamedTuple

import numpy as np

from cbm_baselines.dp.operators.simplex import Simplex
from cbm_envs.interface import Array
from cbm_envs.runtime.compiler import compiled


class Factors(NamedTuple):
    """M = A F. Each component multiplies rounding errors by at most `growth`."""

    moves: Array  # A
    odds: Array  # w
    growth: float


def factor(matrix: Array) -> Factors | None:
    """Of an upper triangular transition matrix. None if A would not be stochastic."""
    working = matrix[:-1, :-1]
    if working.diagonal().min() < 1e-3:
        return None
    odds = np.linalg.solve(working, matrix[:-1, -1])
    if odds.min() <= -0.99:
        return None
    return Factors(working * (1 + odds), odds, float((working @ (1 + abs(odds))).max()))


class Slices(NamedTuple):
    """Slice m holds the cells with m components working. Each numbers its cells alike.

    The highest working level has what the others leave, so the tables list only those others.
    """

    starts: Array  # [m]
    counts: Array  # [level, cell]
    totals: Array  # [cell], over those levels
    fewer: Array  # [level, cell]: the cell with one less at that level, or 0 if there is none

    @classmethod
    def of(cls, simplex: Simplex) -> "Slices":
        lower = Simplex(simplex.length - 1, simplex.cap)
        counts = lower.vectors(np.arange(lower.size))
        steps = np.eye(lower.length, dtype=np.int64)
        fewer = [lower.rank((counts - step) * (counts @ step > 0)[:, None]) for step in steps]
        tables = counts.T, counts.sum(axis=1)
        own = (np.ascontiguousarray(table, np.float32) for table in tables)
        return cls(simplex.below[-1], next(own), next(own), np.array(fewer, np.uint32))


@compiled
def expect_failures(box: Array, slices: Slices, odds: Array, k: int) -> Array:
    """F v on slice k, from v on the slices up to k. Tensors are `[outer, cell, inner]`."""
    starts, counts, totals, fewer = slices
    size = starts[k + 1] - starts[k]
    out, sums = np.empty((box.shape[0], size, box.shape[2])), np.zeros((2, size))
    survival = _survival(slices, odds, k, size)
    for outer, inner in np.ndindex(box.shape[0], box.shape[2]):
        for m in range(k + 1):
            before, now, share = sums[1 - m % 2], sums[m % 2], 1 / (k - m + 1)
            values = box[outer, starts[m] : starts[m + 1], inner]
            for cell in range(len(values)):
                now[cell] = values[cell] + share * odds[-1] * (m - totals[cell]) * before[cell]
            for level in range(len(counts)):
                weight, own_counts, own_fewer = share * odds[level], counts[level], fewer[level]
                for cell in range(np.uint64(len(values))):
                    now[cell] += weight * own_counts[cell] * before[own_fewer[cell]]
        for cell in range(size):
            out[outer, cell, inner] = survival[cell] * sums[k % 2, cell]
    return out


@compiled
def _survival(slices: Slices, odds: Array, k: int, size: int) -> Array:
    """The product over a of (1 + w_a) ** -n_a, for each cell of slice k."""
    products = np.empty(size)
    products[0] = (1 + odds[-1]) ** -k
    for cell in range(1, size):
        level = 0
        while not slices.counts[level, cell]:
            level += 1
        products[cell] = products[slices.fewer[level, cell]] * ((1 + odds[-1]) / (1 + odds[level]))
    return products
