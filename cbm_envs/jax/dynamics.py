"""What the environment needs of a system: pure functions of tables, for one copy."""

import abc
from dataclasses import dataclass
from typing import Any

import jax

from cbm_envs.jax.sampling import Fixed

Outcome = dict[str, jax.Array]


@dataclass(frozen=True)
class Dynamics(abc.ABC):
    """All that is static under `jit`. Systems with equal dynamics differ only in their tables.

    The methods are those of a `Simulator`. Each takes `tables`, a pytree of `Table`s.
    """

    observation_sizes: tuple[int, ...]
    action_sizes: tuple[int, ...]
    info_keys: tuple[str, ...]

    @property
    @abc.abstractmethod
    def n_draws(self) -> int:
        """The uniform numbers that a step takes."""

    @property
    def n_start_draws(self) -> int:
        """The uniform numbers that `start` takes."""
        return 0

    @abc.abstractmethod
    def start(self, tables: Any, noise: Fixed) -> Any:
        """The hidden state at which an episode begins, a pytree."""

    @abc.abstractmethod
    def step(self, tables: Any, state: Any, action: jax.Array, noise: Fixed) -> tuple[Any, Outcome]:
        """The next state, and a number for each of `info_keys`."""

    @abc.abstractmethod
    def observe(self, tables: Any, state: Any) -> jax.Array:
        """The observation before any encoding."""

    @abc.abstractmethod
    def masks(self, tables: Any, state: Any) -> jax.Array:
        """Which values of each action entry have an effect, `[sum(action_sizes)]`."""
