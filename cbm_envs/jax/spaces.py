"""Spaces with gymnax's interface. Libraries test for gymnax's own classes, so those come first."""

import importlib
import importlib.util
import sys
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cbm_envs.arrays import Array


def provider() -> Any:
    """The module whose `Discrete` and `Box` are used: gymnax's if it is installed, else this."""
    if importlib.util.find_spec("gymnax"):
        return importlib.import_module("gymnax.environments.spaces")
    return sys.modules[__name__]


@dataclass(frozen=True, eq=False)
class Box:
    low: Array
    high: Array
    shape: tuple[int, ...]
    dtype: Any

    def sample(self, key: jax.Array) -> jax.Array:
        if np.issubdtype(self.dtype, np.integer):
            return jax.random.randint(key, self.shape, self.low, self.high + 1, self.dtype)
        return jax.random.uniform(key, self.shape, self.dtype, self.low, self.high)

    def contains(self, x: Any) -> jax.Array:
        return jnp.all((x >= self.low) & (x <= self.high))


@dataclass(frozen=True, eq=False)
class MultiDiscrete:
    """Entry i is a whole number below `nvec[i]`. gymnax has no such space."""

    nvec: Any
    dtype = jnp.int32

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(np.shape(self.nvec))

    def sample(self, key: jax.Array) -> jax.Array:
        return jax.random.randint(key, self.shape, 0, self.nvec, self.dtype)

    def contains(self, x: Any) -> jax.Array:
        return jnp.all((x >= 0) & (x < self.nvec) & (x == jnp.floor(x)))


class Discrete(MultiDiscrete):
    @property
    def n(self) -> int:
        return int(self.nvec)
