"""What the solver and the scorer need of a numbered state space."""

import abc
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from cbm_baselines.dp.bracket import ROUNDING
from cbm_envs.interface import Array

CHUNK = 2**15  # states handled at once by code that holds a row per state
NO_POST_STATES = np.empty(0, np.int32)


@dataclass(frozen=True)
class Criterion:
    """What is minimised, as the residual `min over a of (cost + keep * E v' - v) / weight`.

    With `weight` the duration, the least and greatest residual of *any* v bracket the optimal cost
    rate. With `weight = 1 - keep`, they bracket the optimal discounted cost less v. So both
    criteria ask for a v whose residual is constant.
    """

    discount: float = 1.0
    per_time: bool = True

    @classmethod
    def of(cls, discount: float | None) -> "Criterion":
        """The long-run rate or, with a discount, the expected total."""
        return cls() if discount is None else cls(discount, per_time=False)

    def keep(self, durations: Any) -> Any:
        return self.discount**durations

    def weight(self, durations: Any) -> Any:
        if self.per_time:
            return durations
        return -np.expm1(durations * (math.log(self.discount) if self.discount else -math.inf))


class Best(NamedTuple):
    """Each state's least total so far, and the post that gives it. Posts are empty unless asked."""

    totals: Array
    post_states: Array


class Choices(NamedTuple):
    """Actions as a list, each with its state, its post, and its expected cost and duration."""

    states: Array
    post_states: Array
    costs: Array
    durations: Array


class BellmanOperator(abc.ABC):
    """States numbered from 0. An action leads to a numbered *post*; then chance takes over."""

    n_states: int
    n_post_states: int
    start: int
    action_sizes: Array
    durations: Array  # includes the shortest and the longest
    rounding = ROUNDING
    # Whether policies have narrow transition matrices, so that solving for their values pays.
    sparse = False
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
        """The post, expected cost and expected duration of each action."""

    @abc.abstractmethod
    def actions(self, observations: Array, post_states: Array) -> Array:
        """The cheapest actions that lead to `post_states`."""

    @abc.abstractmethod
    def backup(
        self, values: Array, criterion: Criterion, residual: Array, post_states: Array | None = None
    ) -> Array | None:
        """Write each state's residual and, if asked, its best post.

        Where steps differ in length, it may return the weight of each state's best action.
        """

    @abc.abstractmethod
    def rows(self, post_states: Array) -> Any:
        """The laws of the next state, as a CSR array `[len(posts), state]`."""

    @property
    def n_actions(self) -> int:
        return math.prod(self.action_sizes.tolist())

    def empty_post_states(self) -> Array:
        """Room for a post per state."""
        return np.empty(self.n_states, np.int32 if self.n_post_states < 2**31 else np.int64)

    def initial_distribution(self) -> tuple[Array, Array]:
        """The states in which an episode may begin, `start` among them, and their chances."""
        return np.array([self.start]), np.ones(1)

    def at_start(self, values: Array) -> float:
        states, probabilities = self.initial_distribution()
        return float(probabilities @ values[states])

    def start_among(self, states: Array) -> Array:
        """The chance of beginning in each of `states`, which rise and include all that have one."""
        starts, probabilities = self.initial_distribution()
        return np.bincount(states.searchsorted(starts), probabilities, len(states))

    def lookahead(self, values: Array) -> Callable[[Array], Array]:
        """A function from posts to the expected `values` of the next state."""
        return lambda post_states: self.rows(post_states) @ values

    def choices(self, states: Array) -> Choices:
        """Every action of each of `states`, in turn. Mind `n_actions`."""
        actions = np.indices(self.action_sizes.tolist()).reshape(len(self.action_sizes), -1).T
        shown = self.observations(states).repeat(len(actions), axis=0)
        made = self.outcome(shown, np.tile(actions, (len(states), 1)))
        return Choices(states.repeat(len(actions)), *made)

    def post_states_from(self, states: Array) -> Array:
        """The posts to which any action leads from any of `states`."""
        parts = chunks(len(states), 1 + CHUNK // self.n_actions)
        return np.concatenate([np.unique(self.choices(states[part]).post_states) for part in parts])

    def successors(self, post_states: Array) -> Array:
        """The states that can follow any of `post_states`."""
        return np.unique(self.rows(np.unique(post_states)).indices)

    def reachable(
        self, state: int | None, post_states_of: Callable[[Array], Array] | None = None
    ) -> Array:
        """The states that can follow `state`, or the start: under any actions, or `post_states_of`."""
        seen = np.zeros(self.n_states, bool)
        frontier = self.initial_distribution()[0] if state is None else np.array([state])
        while len(frontier):
            seen[frontier] = True
            following = self.successors((post_states_of or self.post_states_from)(frontier))
            frontier = following[~seen[following]]
        return seen

    def release(self) -> None:  # noqa: B027
        """Free the memory that only `backup` needs."""

    def follow(self, states: Array, post_states: Array) -> tuple[Array, Array]:
        """The cost and duration of going from `states` to `post_states`."""
        costs, durations = np.empty(len(states)), np.empty(len(states))
        for part in chunks(len(states)):
            shown = self.observations(states[part])
            _, costs[part], durations[part] = self.outcome(
                shown, self.actions(shown, post_states[part])
            )
        return costs, durations


def chunks(length: int, size: int = CHUNK) -> list[slice]:
    return [slice(first, min(first + size, length)) for first in range(0, length, size)]
