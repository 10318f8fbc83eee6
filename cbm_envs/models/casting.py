"""Reading users' arrays as numbers, and refusing what NumPy's own casts would silently change."""

from typing import Any

import numpy as np

from cbm_envs.arrays import Array


def real_numbers(name: str, value: Any) -> Array:
    """`value` as a dense array of floats, which may share its memory.

    Raises:
        ValueError: if it is ragged, or has masked entries, dates, time spans or imaginary parts.
    """
    if _has_masked(value):  # NumPy would use whatever lies under the mask
        raise ValueError(f"{name} has masked entries: fill them")
    try:
        given = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
        if given.dtype.kind == "c" and not given.imag.any():
            given = given.real
        if given.dtype.kind not in "cmM":
            return given.astype(float, copy=False)
    except (TypeError, ValueError, OverflowError):
        raise ValueError(f"{name} must be a rectangular array of numbers") from None
    raise ValueError(f"{name} must hold real numbers, got {given.dtype}")


def whole_numbers(name: str, value: Any) -> Array:
    """`value` as an array of signed integers; a `ValueError` if that would change any entry."""
    if type(value) is np.ndarray and value.dtype.kind == "i":
        return value
    given = real_numbers(name, value)
    whole = (given == np.floor(given)) & (abs(given) <= 2**53)
    if not whole.all():
        raise ValueError(f"{name} must be whole numbers, got {given[~whole][0]}")
    return given.astype(np.int64)


def _has_masked(value: Any) -> bool:
    if not isinstance(value, list | tuple):
        return bool(np.ma.is_masked(value))
    # Among plain numbers a masked one becomes NaN, so the innermost lists need no search.
    return bool(value) and not np.isscalar(value[0]) and any(map(_has_masked, value))
