"""Numba, imported on first use so that importing the package stays quick."""

import json
import threading
import warnings
from collections.abc import Callable
from functools import cache, cached_property, update_wrapper
from operator import attrgetter
from typing import Any, ParamSpec, TypeVar, cast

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
    """Compile `function` on its first call. It may call compiled and `inlined` functions.

    The machine code is cached on disk and releases the GIL, so plain threads run it in parallel.
    """
    return cast(Callable[P, R], _Lazy(function, ARITHMETIC))


def compiled_in_place(function: Callable[P, R]) -> Callable[P, R]:
    """`compiled`, for a function that makes no array. Each call then costs less."""
    return cast(Callable[P, R], _Lazy(function, ARITHMETIC | UNCOUNTED))


def inlined(function: Callable[P, R]) -> Callable[P, R]:
    """A part of a compiled function, which costs no call. It may neither make nor return arrays."""
    vars(function)["is_compiled"] = True
    _unregistered.append(function)
    return function


class _Lazy:
    """A function that is compiled when it is first called, or first met in compiled code."""

    def __init__(self, function: Any, options: dict[str, Any]) -> None:
        vars(function)["is_compiled"] = True  # for `code_cache`, which follows calls to it
        update_wrapper(self, function)
        self._function, self._options = function, options

    # A call goes straight to the machine code, without the cost of a Python function in between.
    __call__ = property(attrgetter("_machine_code"))

    @property
    def _numba_type_(self) -> Any:
        return self._machine_code._numba_type_

    @cached_property
    def _machine_code(self) -> Any:
        import numba
        from numba.extending import register_jitable

        from cbm_envs.runtime.code_cache import CodeCache

        with _lock:
            while _unregistered:
                register_jitable(forceinline=True, **ARITHMETIC, **UNCOUNTED)(_unregistered.pop())
        dispatcher = numba.njit(nogil=True, **self._options)(self._function)
        try:
            dispatcher._cache = CodeCache(
                self._function, _as_text(self._options), _warn_of_no_cache
            )
        except RuntimeError:  # nowhere to write a cache
            _warn_of_no_cache()
        return dispatcher


def _as_text(options: dict[str, Any]) -> str:
    """The same in every process, as the order of a set is not."""
    return json.dumps(options, default=sorted)


@cache
def _warn_of_no_cache() -> None:
    warnings.warn(
        "compiled code cannot be stored, so every run spends some seconds on compiling it again. "
        "Set NUMBA_CACHE_DIR to a folder that you can write to, on a disk with room",
        UncachedCodeWarning,
        stacklevel=5,
    )
