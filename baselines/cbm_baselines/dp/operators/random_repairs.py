"""The form of components whose repairs may fail, with their levels in view."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from cbm_baselines.dp.operators.base import BellmanOperator, Criterion
from cbm_envs.interface import NOTHING, Array, NoisyModel


class RandomRepairOperator(BellmanOperator):
    """A post is `state * n_actions + action`, with both numbered as `numpy.unravel_index` does.

    An inspection shows nothing new, so it is tried only where it changes the wear.
    """

    def __init__(self, model: NoisyModel) -> None:
        if model.hidden:
            raise ValueError("these levels are hidden, so they cannot be listed as states")
        self.model, self.n_states, self.durations = model, model.n_states, np.ones(1)
        self._action_sizes = (3,) * len(model.sizes)
        self.action_sizes = np.array(self._action_sizes)
        self.n_post_states = self.n_states * self.n_actions
        self._start_law = reduce(np.multiply.outer, [part.start for part in model.parts]).ravel()
        self.start = int(self._start_law.argmax())
        failed = reduce(np.add.outer, [part.failed for part in model.parts])
        self._penalties = model.penalties[failed.astype(np.int64).ravel()]

    def initial_distribution(self) -> tuple[Array, Array]:
        return self._start_law.nonzero()[0], self._start_law[self._start_law > 0]

    def index(self, observations: Array) -> Array:
        return np.asarray(np.ravel_multi_index(tuple(observations.T), self.model.sizes))

    def observations(self, states: Array) -> Array:
        return np.column_stack(np.unravel_index(states, self.model.sizes))

    def outcome(self, observations: Array, actions: Array) -> tuple[Array, Array, Array]:
        states, taken = self.index(observations), actions.astype(np.int64)
        own = self.model.stacked.costs[np.arange(taken.shape[1]), taken, observations].sum(axis=1)
        costs = own + self.model.setup_cost * taken.any(axis=1) + self._penalties[states]
        numbers = np.ravel_multi_index(tuple(taken.T), self._action_sizes)
        return states * self.n_actions + numbers, costs, np.ones(len(states))

    def actions(self, observations: Array, post_states: Array) -> Array:
        numbers = post_states.astype(np.int64) % self.n_actions
        return np.column_stack(np.unravel_index(numbers, self._action_sizes))

    def backup(
        self, values: Array, criterion: Criterion, residual: Array, post_states: Array | None = None
    ) -> None:
        best, chosen = np.full(self.n_states, np.inf), np.zeros(self.n_states, np.int64)
        parts = self.model.parts

        def try_actions(ahead: Array, i: int, number: int) -> None:
            """Each turn takes the expectation over the first axis, and moves that axis last."""
            if i == len(parts):
                total = ahead.ravel() + self.model.setup_cost * (number > 0)
                np.copyto(chosen, number, where=total < best)
                np.minimum(best, total, out=best)
                return
            moves, costs = parts[i].moves, parts[i].costs
            for action in range(count_choices(moves)):
                turned = ahead.reshape(moves.shape[1], -1).T @ moves[action].T + costs[action]
                try_actions(turned, i + 1, 3 * number + action)

        try_actions(criterion.keep(self.durations) * values, 0, 0)
        residual[:] = (best + self._penalties - values) / criterion.weight(self.durations)
        if post_states is not None:
            post_states[:] = np.arange(self.n_states) * self.n_actions + chosen

    def rows(self, post_states: Array) -> Any:
        from scipy.sparse import csr_array

        levels = self.observations(post_states.astype(np.int64) // self.n_actions)
        actions = self.actions(levels, post_states)
        rows = np.arange(len(post_states))
        columns, probabilities = np.zeros(len(post_states), np.int64), np.ones(len(post_states))
        for i, part in enumerate(self.model.parts):
            laws = part.moves[actions[rows, i], levels[rows, i]]
            entry, level = laws.nonzero()
            rows, probabilities = rows[entry], probabilities[entry] * laws[entry, level]
            columns = columns[entry] * laws.shape[1] + level
        return csr_array((probabilities, (rows, columns)), (len(post_states), self.n_states))

    def lookahead(self, values: Array) -> Callable[[Array], Array]:
        def ahead(post_states: Array) -> Array:
            distinct, back = np.unique(post_states, return_inverse=True)
            return np.asarray((self.rows(distinct) @ values)[back])

        return ahead


def count_choices(moves: Array) -> int:
    """How many of a component's actions are worth trying."""
    return 2 if (moves[-1] == moves[NOTHING]).all() else 3
