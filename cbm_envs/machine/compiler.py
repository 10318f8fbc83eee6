"""Numba, imported on first use so that importing the package stays quick."""

import threading
import warnings
from collections.abc import Callable
from functools import cache, wraps
from typing import Any, ParamSpec, TypeVar

P = ParamSpec("P")
R = TypeVar("R")

# Sums may be reordered and fused, which lets them vectorise; infinities stay meaningful.
ARITHMETIC = {"error_model": "numpy", "fastmath": {"contract", "reassoc"}}
# Without reference counts, a named tuple of arrays costs nothing to pass around.
UNCOUNTED = {"_nrt": False}

_unregistered: list[Callable[..., Any]] = []
_lock = threading.Lock()


class UncachedCodeWarning(RuntimeWarning):
    """Compiled code cannot be stored, so every run compiles it again."""


def compiled(function: Callable[P, R]) -> Callable[P, R]:
    """Compile `function` on its first call. It may call `inlined` functions of its own file.

    The machine code is cached on disk and releases the GIL, so plain threads run it in parallel.
    The cache notices changes to that one file only.
    """
    return _on_first_call(function, ARITHMETIC)


def compiled_in_place(function: Callable[P, R]) -> Callable[P, R]:
    """`compiled`, for a function that makes no array. Each call then costs less."""
    return _on_first_call(function, ARITHMETIC | UNCOUNTED)


def inlined(function: Callable[P, R]) -> Callable[P, R]:
    """A part of a compiled function, which costs no call. It may neither make nor return arrays."""
    _unregistered.append(function)
    return function


def _on_first_call(function: Callable[P, R], options: dict[str, Any]) -> Callable[P, R]:
    machine_code: Any = None

    @wraps(function)
    def call(*arguments: Any) -> Any:
        nonlocal machine_code
        if machine_code is None:
            with _lock:
                machine_code = machine_code or _compile(function, options)
        return machine_code(*arguments)

    return call  # type: ignore[return-value]


def _compile(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    import numba
    from numba.extending import register_jitable

    while _unregistered:
        register_jitable(forceinline=True, **ARITHMETIC, **UNCOUNTED)(_unregistered.pop())
    try:
        return numba.njit(cache=True, nogil=True, **options)(function)
    except RuntimeError:  # nowhere to write a cache
        _warn_of_no_cache()
        return numba.njit(nogil=True, **options)(function)


@cache
def _warn_of_no_cache() -> None:
    warnings.warn(
        "there is no writable folder for compiled code, so every run spends some seconds on "
        "compiling it again. Set NUMBA_CACHE_DIR to a folder that you can write to",
        UncachedCodeWarning,
        stacklevel=5,
    )
