"""The interface of a Bellman operator, which the solver and exact policy evaluation share.

A step has two halves. An action a in state s costs c(s, a), lasts d(s, a), and leads with certainty
to a *post-decision state* y (Powell 2011). The next state s' is then drawn from a distribution that
depends on y alone. The Bellman operator is

    T v(s) = min over a of (c(s, a) + discount ** d(s, a) * E[v(s') | y]).

A backup also returns the action that attains each minimum, as one integer: its *decision*.
"""

import abc
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from cbm_baselines.dp.bracket import ROUNDING
from cbm_envs.interface import Array

CHUNK = 2**15  # states handled at once by code that holds a row per state
NO_DECISIONS = np.empty(0, np.int32)


@dataclass(frozen=True)
class Criterion:
    """What is minimised, stated as a Bellman residual.

        r(s) = min over a of (cost + discount_factor * E v' - v(s)) / weight

    If `per_time`, the weight is the duration of the step, and the least and greatest residual of
    *any* v bracket the optimal average cost. Otherwise it is `1 - discount_factor`, and they
    bracket the optimal discounted cost less v. So both criteria ask for a v whose residual is
    constant.
    """

    discount: float = 1.0
    per_time: bool = True

    @classmethod
    def of(cls, discount: float | None) -> "Criterion":
        """The average cost or, given a discount factor, the expected discounted total."""
        return cls() if discount is None else cls(discount, per_time=False)

    def discount_factor(self, durations: Any) -> Any:
        return self.discount**durations

    def weight(self, durations: Any) -> Any:
        if self.per_time:
            return durations
        return -np.expm1(durations * (math.log(self.discount) if self.discount else -math.inf))


class Best(NamedTuple):
    """Each state's least total so far, and the decision that attains it.

    `decisions` is empty unless they are asked for.
    """

    totals: Array
    decisions: Array


class Choices(NamedTuple):
    """State-action pairs, each with its post-decision state and expected cost and duration."""

    states: Array
    post_states: Array
    costs: Array
    durations: Array


class BellmanOperator(abc.ABC):
    """A model's Bellman operator, with states and post-decision states numbered from 0.

    A decision is the action's number in the order of `numpy.unravel_index`, unless a subclass
    overrides `actions` and `decisions`. A policy is stored as a decision per state.
    """

    n_states: int
    n_post_states: int
    start: int
    action_sizes: Array
    durations: Array  # includes the shortest and the longest
    rounding = ROUNDING
    precision: type[np.floating] = np.float64  # of the values that `backup` takes
    # Whether policies have sparse transition matrices, so that policy iteration pays.
    sparse = False
    # Whether factorising those would cause so much fill-in that value iteration goes first.
    fills_in = False
    # Whether it needs so little memory that the iteration's own should be kept small too.
    low_memory = False

    @abc.abstractmethod
    def index(self, observations: Array) -> Array:
        """The number of the state that shows each observation."""

    @abc.abstractmethod
    def observations(self, states: Array) -> Array:
        """An observation of each state."""

    @abc.abstractmethod
    def outcome(self, observations: Array, actions: Array) -> tuple[Array, Array, Array]:
        """The post-decision state, expected cost and expected duration of each action."""

    @abc.abstractmethod
    def backup(
        self, values: Array, criterion: Criterion, residual: Array, decisions: Array | None = None
    ) -> Array | None:
        """Write each state's Bellman residual and, if asked, its greedy decision.

        Where steps differ in length, it may return the weight of each state's greedy action.
        """

    @abc.abstractmethod
    def rows(self, post_states: Array) -> Any:
        """The distribution of the next state from each post-decision state, as CSR rows."""

    def approximation(self) -> "BellmanOperator | None":
        """An operator with a quicker `backup` and a larger `rounding`, which may propose values."""
        return None

    @property
    def n_actions(self) -> int:
        return math.prod(self.action_sizes.tolist())

    @property
    def n_decisions(self) -> int:
        return self.n_actions

    def empty_decisions(self) -> Array:
        """An array for `backup` to write a decision per state into."""
        return np.empty(self.n_states, np.int32 if self.n_decisions < 2**31 else np.int64)

    def actions(self, observations: Array, decisions: Array) -> Array:
        """The action that each decision stands for in its observation."""
        return np.column_stack(np.unravel_index(decisions, self.action_sizes.tolist()))

    def decisions(self, observations: Array, actions: Array) -> Array:
        """The decision for each action as it is carried out, with whatever the model forces."""
        return np.asarray(np.ravel_multi_index(tuple(actions.T), self.action_sizes.tolist()))

    def initial_distribution(self) -> tuple[Array, Array]:
        """The states in which an episode may begin, `start` among them, and their probabilities."""
        return np.array([self.start]), np.ones(1)

    def at_start(self, values: Array) -> float:
        """The expectation of `values` under the initial distribution."""
        states, probabilities = self.initial_distribution()
        return float(probabilities @ values[states])

    def start_among(self, states: Array) -> Array:
        """The initial distribution on `states`, which are sorted and include its support."""
        starts, probabilities = self.initial_distribution()
        return np.bincount(states.searchsorted(starts), probabilities, len(states))

    def lookahead(self, values: Array) -> Callable[[Array], Array]:
        """A function from post-decision states to the expected `values` of the next state."""
        return lambda post_states: self.rows(post_states) @ values

    def state_actions(self, states: Array) -> tuple[Array, Array, Array]:
        """Every action of each of `states`, as rows of states, observations and actions."""
        actions = np.indices(self.action_sizes.tolist()).reshape(len(self.action_sizes), -1).T
        shown = self.observations(states).repeat(len(actions), axis=0)
        return states.repeat(len(actions)), shown, np.tile(actions, (len(states), 1))

    def post_states_from(self, states: Array) -> Array:
        """The post-decision states to which any action leads from any of `states`."""
        parts = chunks(len(states), 1 + CHUNK // self.n_actions)
        pairs = (self.state_actions(states[part])[1:] for part in parts)
        return np.concatenate([np.unique(self.outcome(*pair)[0]) for pair in pairs])

    def successors(self, post_states: Array) -> Array:
        """The states that can follow any of `post_states`."""
        return np.unique(self.rows(np.unique(post_states)).indices)

    def reachable(
        self, state: int | None, post_states_of: Callable[[Array], Array] | None = None
    ) -> Array:
        """A mask of the states that can be reached from `state`, or from the start if None.

        Any actions may be taken, unless `post_states_of` gives a policy's post-decision states.
        """
        seen = np.zeros(self.n_states, bool)
        frontier = self.initial_distribution()[0] if state is None else np.array([state])
        while len(frontier):
            seen[frontier] = True
            following = self.successors((post_states_of or self.post_states_from)(frontier))
            frontier = following[~seen[following]]
        return seen

    def release(self) -> None:  # noqa: B027
        """Free the memory that only `backup` needs."""

    def follow(self, states: Array, decisions: Array) -> tuple[Array, Array, Array]:
        """The `outcome` of taking each decision in its state."""
        post_states, (costs, durations) = np.empty_like(states), np.empty((2, len(states)))
        for part in chunks(len(states)):
            shown = self.observations(states[part])
            actions = self.actions(shown, decisions[part])
            post_states[part], costs[part], durations[part] = self.outcome(shown, actions)
        return post_states, costs, durations


def chunks(length: int, size: int = CHUNK) -> list[slice]:
    """Consecutive slices of at most `size` that cover `range(length)`."""
    return [slice(first, min(first + size, length)) for first in range(0, length, size)]
