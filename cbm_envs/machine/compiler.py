"""Numba, imported on first use so that importing the package stays quick."""

from collections.abc import Callable
from typing import Any, TypeVar

R = TypeVar("R")


def compiled(function: Callable[..., R]) -> Callable[..., R]:
    """Compile `function` on its first call. It may not call other compiled functions.

    The machine code is cached on disk and releases the GIL, so plain threads run it in parallel.
    Sums may be reordered and fused, which lets them vectorise; infinities stay meaningful.
    """
    machine_code: Any = None

    def call(*args: Any) -> Any:
        nonlocal machine_code
        if machine_code is None:
            import numba

            options = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc"}}
            try:
                machine_code = numba.njit(cache=True, **options)(function)
            except RuntimeError:  # nowhere to write a cache
                machine_code = numba.njit(**options)(function)
        return machine_code(*args)

    return call
