"""The form of a model that is a sparse table already."""

from typing import Any

import numpy as np

from cbm_baselines.solving.forms.base import Criterion, Form
from cbm_envs.interface import Array, TableModel


class TableForm(Form):
    """A post is a row of the table."""

    sparse = True

    def __init__(self, model: TableModel) -> None:
        self.model, self.start = model, model.start
        self.n_states, self.n_posts = model.n_states, model.costs.size
        self.durations = model.durations[np.isfinite(model.costs)]
        self._table = model.transitions

    def index(self, observations: Array) -> Array:
        return observations[:, 0]

    def observations(self, states: Array) -> Array:
        return states[:, None]

    def outcome(self, observations: Array, actions: Array) -> tuple[Array, Array, Array]:
        rows = self.model.taken(observations[:, 0], actions[:, 0].astype(np.int64))
        return rows, self.model.costs.ravel()[rows], self.model.durations.ravel()[rows]

    def actions(self, observations: Array, posts: Array) -> Array:
        return np.asarray(posts[:, None].astype(np.int64) % self.model.costs.shape[1])

    def rows(self, posts: Array) -> Any:
        return self._table[posts]

    def backup(
        self, values: Array, criterion: Criterion, residual: Array, posts: Array | None = None
    ) -> None:
        costs, durations = self.model.costs, self.model.durations
        ahead = criterion.keep(durations) * (self._table @ values).reshape(costs.shape)
        rates = (costs + ahead - values[:, None]) / criterion.weight(durations)
        residual[:] = rates.min(axis=1)
        if posts is not None:
            posts[:] = np.arange(0, costs.size, costs.shape[1]) + rates.argmin(axis=1)

    def ignore_unreachable(self) -> bool:
        """Send the states that the start cannot reach straight to it. Returns whether any exist."""
        from scipy.sparse import csgraph, csr_array

        entries = self._table.tocoo()
        states = entries.row // self.model.costs.shape[1]
        graph = csr_array((entries.data, (states, entries.col)), (self.n_states,) * 2)
        reached = np.zeros(self.n_states, bool)
        reached[csgraph.breadth_first_order(graph, self.start, return_predecessors=False)] = True
        columns = np.where(reached[states], entries.col, self.start)
        self._table = csr_array((entries.data, (entries.row, columns)), entries.shape)
        return not reached.all()
