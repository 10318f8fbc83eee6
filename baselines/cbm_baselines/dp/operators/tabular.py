"""The Bellman operator of a model that is given as a sparse table.

In maintenance, many actions lead to the same post-decision state, and so have equal rows. The
operator finds those, and takes each distinct row's expectation once.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from cbm_baselines.dp.operators.base import BellmanOperator, Criterion
from cbm_envs.interface import Array, TableModel
from cbm_envs.runtime.compiler import compiled

LARGE = 100_000  # entries; in a smaller table, no time is worth saving
LONG_ROWS = 32  # entries on average, which fill in the factors of policy iteration's systems


class TabularOperator(BellmanOperator):
    """A post-decision state is a row of the table, `state * n_actions + action`."""

    sparse = True

    def __init__(self, model: TableModel) -> None:
        self.model, self.start = model, model.start
        self.n_states, self.n_post_states = model.n_states, model.costs.size
        self.durations = model.durations[np.isfinite(model.costs)]
        self.action_sizes = np.array(model.costs.shape[1:])
        self.fills_in = model.transitions.nnz >= max(LARGE, LONG_ROWS * len(self.durations))

    @cached_property
    def _distinct(self) -> tuple[Any, Array | slice]:
        """The distinct rows, and each row's number among them. With few repeats, all rows."""
        table = self.model.transitions
        if table.nnz >= LARGE:
            originals = _originals(table.indptr, table.indices, table.data.view(np.uint64))
            kept, numbers = np.unique(originals, return_inverse=True)
            if 2 * np.diff(table.indptr)[kept].sum() < table.nnz:
                return table[kept], numbers
        return table, slice(None)

    def index(self, observations: Array) -> Array:
        return observations[:, 0]

    def observations(self, states: Array) -> Array:
        return states[:, None]

    def outcome(self, observations: Array, actions: Array) -> tuple[Array, Array, Array]:
        rows = self.model.taken(observations[:, 0], actions[:, 0].astype(np.int64))
        return rows, self.model.costs.ravel()[rows], self.model.durations.ravel()[rows]

    def rows(self, post_states: Array) -> Any:
        return self.model.transitions[post_states]

    def backup(
        self, values: Array, criterion: Criterion, residual: Array, decisions: Array | None = None
    ) -> None:
        costs, durations = self.model.costs, self.model.durations
        rows, numbers = self._distinct
        expected = (rows @ values)[numbers].reshape(costs.shape)
        totals = costs + criterion.discount_factor(durations) * expected
        rates = (totals - values[:, None]) / criterion.weight(durations)
        residual[:] = rates.min(axis=1)
        if decisions is not None:
            decisions[:] = rates.argmin(axis=1)

    def state_actions(self, states: Array) -> tuple[Array, Array, Array]:
        at, actions = np.isfinite(self.model.costs[states]).nonzero()
        return states[at], states[at, None], actions[:, None]

    def reachable(
        self, state: int | None, post_states_of: Callable[[Array], Array] | None = None
    ) -> Array:
        if post_states_of is not None:
            return super().reachable(state, post_states_of)
        from scipy.sparse import csgraph, csr_array

        # Forbidden actions have empty rows, so a state's rows together are its edges.
        table, n = self.model.transitions, self.n_states
        starts = table.indptr[:: self.n_actions].copy()
        graph = csr_array((table.data, table.indices, starts), (n, n))
        reached, state = np.zeros(n, bool), self.start if state is None else state
        reached[csgraph.breadth_first_order(graph, state, return_predecessors=False)] = True
        return reached


@compiled
def _originals(starts: Array, columns: Array, bits: Array) -> Array:
    """For each row an equal one, which is no later. `bits` are those of the probabilities.

    A few entries of a row pick a slot in a hash table. If another row holds that slot, and differs,
    this one counts as distinct, which costs time but changes no result.
    """
    originals, n_bits = np.arange(len(starts) - 1), int(np.log2(len(starts))) + 3
    slots = np.full(1 << n_bits, -1)
    for row in range(len(originals)):
        start, stop = starts[row], starts[row + 1]
        key = np.uint64(stop - start)
        for k in range(start, stop, 1 + (stop - start) // 4):
            key = (key + bits[k] + np.uint64(columns[k])) * np.uint64(0x9E3779B97F4A7C15)
        slot = key >> np.uint64(64 - n_bits)
        other, slots[slot] = slots[slot], row
        if other < 0 or starts[other + 1] - starts[other] != stop - start:
            continue
        here, there, differences = np.uint64(start), np.uint64(starts[other]), np.uint64(0)
        for k in range(np.uint64(stop - start)):
            differences |= bits[here + k] ^ bits[there + k]
            differences |= np.uint64(columns[here + k] ^ columns[there + k])
        if not differences:
            originals[row] = slots[slot] = other
    return originals
