"""Type aliases shared by all four packages, and stacking arrays of unequal shapes."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

Array: TypeAlias = np.ndarray[Any, Any]
Policy: TypeAlias = Callable[[Array], Array]


def stack_padded(arrays: Sequence[Array]) -> Array:
    """`numpy.stack`, with each axis padded with zeros to its greatest length."""
    shape = np.max([array.shape for array in arrays], axis=0)
    stacked = np.zeros((len(arrays), *shape), arrays[0].dtype)
    for padded, array in zip(stacked, arrays, strict=True):
        padded[tuple(map(slice, array.shape))] = array
    return stacked


def put_padded(stacked: Array, number: int, array: Array) -> Array:
    """`stacked[number] = array`, padded with zeros. Returns `stacked`, or a larger copy."""
    if array.shape != stacked.shape[1:]:
        if (shape := tuple(map(max, array.shape, stacked.shape[1:]))) != stacked.shape[1:]:
            smaller, stacked = stacked, np.zeros((len(stacked), *shape), stacked.dtype)
            stacked[tuple(map(slice, smaller.shape))] = smaller
        stacked[number] = 0
    stacked[number][tuple(map(slice, array.shape))] = array
    return stacked
