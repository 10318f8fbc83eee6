"""The Bellman operator of fully observed components whose repairs may fail.

Component i has a transition matrix P_i(a_i) for each of its actions: the repair in its action
table, followed by wear. Then

    E[v | x, a] = sum over y of v(y) * product of P_i(a_i)[x_i, y_i]
    T v(x)      = penalty(x) + min over a of (cost(x, a) + discount * E[v | x, a])

The minimum cannot be taken one component at a time, as it is for certain replacements: that would
let one component's action depend on the outcome of another's repair. So the expectation is taken
for every joint action within the capacity, depth first, which shares the work of common prefixes.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from cbm_baselines.dp.operators.base import BellmanOperator, Criterion
from cbm_baselines.dp.operators.product import joint_rows
from cbm_envs.interface import NOTHING, REPAIR, Array, NoisyModel


class RandomRepairOperator(BellmanOperator):
    """A post-decision state is the state-action pair, `state * n_actions + decision`."""

    def __init__(self, model: NoisyModel) -> None:
        if model.partially_observed:
            raise ValueError("these levels are hidden, so they cannot be listed as states")
        self.model, self.n_states, self.durations = model, model.n_states, np.ones(1)
        self.action_sizes = np.full(len(model.sizes), 3)
        self.n_post_states = self.n_states * self.n_actions
        self._initial = reduce(np.multiply.outer, [part.start for part in model.parts]).ravel()
        self.start = int(self._initial.argmax())
        failed = reduce(np.add.outer, [part.failed for part in model.parts])
        self._penalties = model.penalties[failed.astype(np.int64).ravel()]

    def initial_distribution(self) -> tuple[Array, Array]:
        return self._initial.nonzero()[0], self._initial[self._initial > 0]

    def index(self, observations: Array) -> Array:
        return np.asarray(np.ravel_multi_index(tuple(observations.T), self.model.sizes))

    def observations(self, states: Array) -> Array:
        return np.column_stack(np.unravel_index(states, self.model.sizes))

    def outcome(self, observations: Array, actions: Array) -> tuple[Array, Array, Array]:
        states, taken = self.index(observations), self.model.within_capacity(actions)
        own = self.model.stacked.costs[np.arange(taken.shape[1]), taken, observations].sum(axis=1)
        costs = own + self.model.setup_cost * taken.any(axis=1) + self._penalties[states]
        post_states = states * self.n_actions + self.decisions(observations, taken)
        return post_states, costs, np.ones(len(states))

    def decisions(self, observations: Array, actions: Array) -> Array:
        return super().decisions(observations, self.model.within_capacity(actions))

    def backup(
        self, values: Array, criterion: Criterion, residual: Array, decisions: Array | None = None
    ) -> None:
        best, chosen = np.full(self.n_states, np.inf), np.zeros(self.n_states, np.int64)
        parts = self.model.parts

        def try_actions(ahead: Array, i: int, number: int, capacity: int) -> None:
            """Each call takes the expectation over the first axis, and moves that axis last."""
            if i == len(parts):
                total = ahead.ravel() + self.model.setup_cost * (number > 0)
                np.copyto(chosen, number, where=total < best)
                np.minimum(best, total, out=best)
                return
            moves, costs = parts[i].transitions, parts[i].costs
            for action in range(n_useful_actions(moves)):
                if (left := capacity - (action == REPAIR)) < 0:
                    continue
                turned = ahead.reshape(moves.shape[1], -1).T @ moves[action].T + costs[action]
                try_actions(turned, i + 1, 3 * number + action, left)

        discounted = criterion.discount_factor(self.durations) * values
        try_actions(discounted, 0, 0, self.model.capacity or len(parts))
        residual[:] = (best + self._penalties - values) / criterion.weight(self.durations)
        if decisions is not None:
            decisions[:] = chosen

    def rows(self, post_states: Array) -> Any:
        return joint_rows(post_states, self._next_levels, self.model.sizes)

    def _next_levels(self, post_states: Array) -> list[tuple[Array, Array]]:
        states, decisions = np.divmod(post_states, self.n_actions)
        levels = self.observations(states)
        own = zip(self.model.parts, self.actions(levels, decisions).T, levels.T, strict=True)
        rows = [part.transitions[action, level] for part, action, level in own]
        return [(np.indices(row.shape)[1], row) for row in rows]

    def lookahead(self, values: Array) -> Callable[[Array], Array]:
        def ahead(post_states: Array) -> Array:
            distinct, back = np.unique(post_states, return_inverse=True)
            return np.asarray((self.rows(distinct) @ values)[back])

        return ahead


def n_useful_actions(moves: Array) -> int:
    """How many of a component's actions are worth trying.

    An inspection shows nothing new, so it is tried only if it changes the wear.
    """
    return 2 if (moves[-1] == moves[NOTHING]).all() else 3
