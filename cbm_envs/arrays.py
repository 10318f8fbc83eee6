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
