"""What the solver and the scorer need of a listed state space."""

import abc
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from cbm_envs.interface import Array

CHUNK = 2**15  # states handled at once by code that holds a row per state


@dataclass(frozen=True)
class Criterion:
    """What is minimised, as the residual `min over a of (cost + keep * E v' - v) / weight`.

    With `weight` the duration, the least and greatest residual of *any* v bracket the optimal cost
    rate. With `weight = 1 - keep`, they bracket the optimal discounted cost less v. So both
    criteria ask for a v whose residual is constant.
    """

    discount: float = 1.0
    per_time: bool = True

    def keep(self, durations: Array) -> Array:
        return np.asarray(self.discount**durations)

    def weight(self, durations: Array) -> Array:
        return durations if self.per_time else 1 - self.keep(durations)


class Form(abc.ABC):
    """States numbered from 0. An action leads to a numbered *post*; then chance takes over."""

    n_states: int
    n_posts: int
    start: int
    durations: Array  # includes the shortest and the longest
    # Whether policies have narrow transition matrices, so that solving for their values pays.
    sparse = False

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
    def actions(self, observations: Array, posts: Array) -> Array:
        """The cheapest actions that lead to `posts`."""

    @abc.abstractmethod
    def backup(
        self, values: Array, criterion: Criterion, residual: Array, posts: Array | None = None
    ) -> Array | None:
        """Write each state's residual and, if asked, its best post.

        Where steps differ in length, it may return the weight of each state's best action.
        """

    @abc.abstractmethod
    def rows(self, posts: Array) -> Any:
        """The laws of the next state, as a CSR array `[len(posts), state]`."""

    def lookahead(self, values: Array) -> Callable[[Array], Array]:
        """A function from posts to the expected `values` of the next state."""
        return lambda posts: self.rows(posts) @ values

    def successors(self, posts: Array) -> Array:
        """The states that can follow any of `posts`."""
        return np.unique(self.rows(np.unique(posts)).indices)

    def release(self) -> None:  # noqa: B027
        """Free the memory that only `backup` needs."""

    def follow(self, states: Array, posts: Array) -> tuple[Array, Array]:
        """The cost and duration of going from `states` to `posts`."""
        costs, durations = np.empty(len(states)), np.empty(len(states))
        for part in chunks(len(states)):
            shown = self.observations(states[part])
            _, costs[part], durations[part] = self.outcome(shown, self.actions(shown, posts[part]))
        return costs, durations


def chunks(length: int, size: int = CHUNK) -> list[slice]:
    return [slice(first, min(first + size, length)) for first in range(0, length, size)]
