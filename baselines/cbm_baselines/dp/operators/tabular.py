"""The Bellman operator of a model that is given as a sparse table."""

from collections.abc import Callable
from typing import Any

import numpy as np

from cbm_baselines.dp.operators.base import BellmanOperator, Criterion
from cbm_envs.interface import Array, TableModel


class TabularOperator(BellmanOperator):
    """A post-decision state is a row of the table, `state * n_actions + action`."""

    sparse = True

    def __init__(self, model: TableModel) -> None:
        self.model, self.start = model, model.start
        self.n_states, self.n_post_states = model.n_states, model.costs.size
        self.durations = model.durations[np.isfinite(model.costs)]
        self.action_sizes = np.array(model.costs.shape[1:])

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
        expected = (self.model.transitions @ values).reshape(costs.shape)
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
