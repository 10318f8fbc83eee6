"""Tables in 32 bits: converting them, stacking those of several systems, and reading them."""

import functools
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cbm_envs.arrays import Array, stack_padded
from cbm_envs.runtime.memory import TooLargeError, require_memory

MAX_INT32 = 2**31 - 1
SHORT = 8


def floats(values: Any) -> Array:
    """In single precision. A `ValueError` if a finite value would become infinite."""
    values = np.asarray(values, float)
    if (largest := abs(values[np.isfinite(values)]).max(initial=0)) > np.finfo(np.float32).max:
        raise ValueError(f"{largest:g} is too large for single precision: choose a larger unit")
    return np.asarray(values, np.float32)


def integers(values: Any) -> Array:
    return np.asarray(values).astype(np.int32)


def total(values: jax.Array, axis: int = 0) -> jax.Array:
    """`values.sum(axis)`. A short sum is written out, as XLA's own is far slower on a CPU."""
    if values.shape[axis] > SHORT:
        return values.sum(axis, values.dtype)
    return functools.reduce(operator.add, jnp.unstack(values, axis=axis))


def stack_trees(trees: Sequence[Any]) -> Any:
    """Stack pytrees leaf by leaf. Every table is laid out so that padding with zeros is safe."""

    def stack(*leaves: Any) -> Array:
        arrays = [np.asarray(leaf) for leaf in leaves]
        if not arrays[0].ndim:
            return np.stack(arrays)
        size = len(arrays) * int(np.max([array.shape for array in arrays], axis=0).prod())
        what, remedy = f"Stacking the tables of {len(arrays):,} systems", "Use fewer at a time."
        require_memory(2 * size * arrays[0].itemsize, what, remedy)
        if size > MAX_INT32:
            raise TooLargeError(f"{what} needs indices of more than 32 bits. {remedy}")
        return stack_padded(arrays)

    return jax.tree.map(stack, *trees)


@dataclass(frozen=True)
class Table:
    """One system's part of a stacked table: `table[i, j]` is `array[*at, i, j]`.

    Slicing out `array[*at]` first would copy the whole part for each copy under `vmap`.
    """

    array: jax.Array
    at: tuple[jax.Array, ...] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape[len(self.at) :]

    @property
    def whole(self) -> jax.Array:
        return self[()]

    def __getitem__(self, index: Any) -> jax.Array:
        indices = self.at + (index if isinstance(index, tuple) else (index,))
        if not indices:
            return self.array
        flat: Any = 0  # one index is quicker than several
        for i, length in zip(indices, self.array.shape, strict=False):
            flat = flat * length + i
        rows = self.array.reshape(-1, *self.array.shape[len(indices) :])
        return jnp.take(rows, jnp.asarray(flat), axis=0, mode="clip")


def select(tables: Any, *at: jax.Array) -> Any:
    """A pytree of arrays, or of `Table`s, as `Table`s with `at` as their next leading indices."""

    def narrowed(leaf: Any) -> Table:
        return Table(leaf.array, leaf.at + at) if isinstance(leaf, Table) else Table(leaf, at)

    return jax.tree.map(narrowed, tables)
