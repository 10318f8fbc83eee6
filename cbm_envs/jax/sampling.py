"""Sampling by inversion with 63 random bits, in the 32-bit arithmetic that JAX has by default.

A float32 uniform is a multiple of 2^-23, about 1e-7, and our systems have probabilities far below
that. So probabilities are fixed-point numbers of two 32-bit words, as are the uniform numbers V.
With S_k the probability of an outcome after the k-th, the outcome is the number of k with V < S_k.
That is the outcome which the NumPy simulators draw from the uniform number 1 - 2^-63 - V.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cbm_envs.arrays import Array

ONE = 2**63
SHORT_ROW = 10


class Fixed(NamedTuple):
    """The numbers `(high * 2**32 + low) / 2**63`, in arrays of uint32."""

    high: Any
    low: Any

    def part(self, index: Any) -> "Fixed":
        return Fixed(self.high[index], self.low[index])

    def is_below(self, other: "Fixed") -> Any:
        return (self.high < other.high) | ((self.high == other.high) & (self.low < other.low))

    def plus(self, other: "Fixed") -> "Fixed":
        low = self.low + other.low
        return Fixed(self.high + other.high + (low < self.low), low)


def to_fixed(values: Any) -> Fixed:
    """Doubles from 0 to 1, rounded up."""
    return _words(_units(values))


def survival(cdf: Array) -> Fixed:
    """The S_k of cumulative probabilities `[..., outcome]`, whose rows may be padded with zeros."""
    return _words(np.uint64(ONE) - _units(np.maximum.accumulate(cdf, axis=-1)))


def _units(values: Any) -> Array:
    return np.asarray(np.ceil(np.asarray(values, float) * float(ONE)).astype(np.uint64))


def _words(units: Array) -> Fixed:
    return Fixed((units >> np.uint64(32)).astype(np.uint32), units.astype(np.uint32))


def uniform(key: jax.Array, n: int) -> Fixed:
    """`n` independent uniform numbers."""
    if jax.random.key_impl(key) == "threefry2x32":
        # A new key is a whole block of Threefry's output, of which `bits` would keep only half.
        high, low = jax.random.key_data(jax.random.split(key, n)).T
    else:
        high, low = jax.random.bits(key, (2, n), jnp.uint32)
    return Fixed(high >> 1, low)


def draw(table: Fixed, row: tuple[Any, ...], noise: Fixed) -> jax.Array:
    """An outcome for each number of `noise`, from its `row` of a `Table` of `survival`.

    A short row is compared whole, and a long one is bisected a fixed number of times. The guide
    tables of the NumPy simulators need a loop that ends by the data, which `vmap` makes slow.
    """
    last = table.high.shape[-1] - 1  # whose S is 0
    if last <= SHORT_ROW:
        below = noise.part((..., None)).is_below(table.part(row).part((..., slice(last))))
        return jnp.sum(below, axis=-1, dtype=jnp.int32)
    outcome = jnp.zeros(noise.high.shape, jnp.int32)
    for power in reversed(range(last.bit_length())):
        probe = jnp.minimum(outcome + (2**power - 1), last)
        outcome += 2**power * noise.is_below(table.part((*row, probe))).astype(jnp.int32)
    return outcome
