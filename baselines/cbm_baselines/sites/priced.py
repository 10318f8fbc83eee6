"""The Bellman operator of one site that pays a price for each visit of a crew.

Doing nothing needs no crew, and every other action is charged. Since the price is not negative,

    T_price v(s) = min(Q(s, nothing), price + T v(s)),

where T is the site's own operator. So any operator serves, however it finds its minimum. Where a
table forbids doing nothing, its site acts without a crew, and T_price v(s) = T v(s).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from cbm_baselines.dp.operators.base import BellmanOperator, Criterion, chunks
from cbm_envs.interface import Array, Simulator, asks_for_visit


class Alternatives(NamedTuple):
    """In each state, before any price: the residuals of doing nothing and of the best action."""

    idle: Array
    best: Array
    decisions: Array  # of the best action


class PricedOperator(BellmanOperator):
    """It numbers states and decisions as the site's `own` operator does. Set `price` at will."""

    def __init__(self, own: BellmanOperator, simulator: Simulator) -> None:
        self.own, self.simulator, self.price = own, simulator, 0.0
        self.n_states, self.n_post_states, self.start = own.n_states, own.n_post_states, own.start
        self.action_sizes, self.durations = own.action_sizes, own.durations
        self.rounding, self.sparse, self.low_memory = 2 * own.rounding, own.sparse, own.low_memory
        self._idle_decisions, self._must_act = own.empty_decisions(), np.zeros(own.n_states, bool)
        for part in chunks(own.n_states):
            shown = own.observations(np.arange(part.start, part.stop))
            nothing = np.zeros((len(shown), len(own.action_sizes)), np.int64)
            if simulator.refuses_actions:
                nothing[:, 0] = simulator.masks(shown).argmax(axis=1)
                self._must_act[part] = nothing[:, 0] > 0
            self._idle_decisions[part] = own.decisions(shown, nothing)
        self._idle = own.follow(np.arange(own.n_states), self._idle_decisions)

    def alternatives(self, values: Array, criterion: Criterion, decide: bool) -> Alternatives:
        """What a backup of `values` chooses between. It finds the `decisions` if told to."""
        best, decisions = np.empty(self.n_states), self.own.empty_decisions()
        self.own.backup(values, criterion, best, decisions if decide else None)
        post_states, costs, durations = self._idle
        factor, weight = criterion.discount_factor(durations[0]), criterion.weight(durations[0])
        idle = (costs + factor * self.own.lookahead(values)(post_states) - values) / weight
        return Alternatives(np.where(self._must_act, best, idle), best, decisions)

    def backup(
        self, values: Array, criterion: Criterion, residual: Array, decisions: Array | None = None
    ) -> None:
        found = self.alternatives(values, criterion, decisions is not None)
        visited = found.best + self.price / criterion.weight(self._idle[2][0])
        np.minimum(found.idle, visited, out=residual)
        if decisions is not None:
            acts = self._must_act | (visited < found.idle)
            decisions[:] = np.where(acts, found.decisions, self._idle_decisions)

    def outcome(self, observations: Array, actions: Array) -> tuple[Array, Array, Array]:
        post_states, costs, durations = self.own.outcome(observations, actions)
        visits = asks_for_visit(self.simulator, self.simulator.masks(observations), actions)
        return post_states, costs + self.price * visits, durations

    def index(self, observations: Array) -> Array:
        return self.own.index(observations)

    def observations(self, states: Array) -> Array:
        return self.own.observations(states)

    def rows(self, post_states: Array) -> Any:
        return self.own.rows(post_states)

    @property
    def n_decisions(self) -> int:
        return self.own.n_decisions

    def actions(self, observations: Array, decisions: Array) -> Array:
        return self.own.actions(observations, decisions)

    def decisions(self, observations: Array, actions: Array) -> Array:
        return self.own.decisions(observations, actions)

    def initial_distribution(self) -> tuple[Array, Array]:
        return self.own.initial_distribution()

    def lookahead(self, values: Array) -> Callable[[Array], Array]:
        return self.own.lookahead(values)

    def state_actions(self, states: Array) -> tuple[Array, Array, Array]:
        return self.own.state_actions(states)

    def post_states_from(self, states: Array) -> Array:
        return self.own.post_states_from(states)

    def successors(self, post_states: Array) -> Array:
        return self.own.successors(post_states)
