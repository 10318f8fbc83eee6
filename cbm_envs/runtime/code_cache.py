"""Compiled code on disk, in place of Numba's own index and data files.

Numba's cache raises on a damaged or unwritable file, runs damaged machine code, and watches only
the file that defines a function. Its index takes no lock, so two processes can pair a signature
with another's code. Here an entry is one file, written atomically, with a checksum, and named by a
digest of all that the code was compiled from. An entry that fails its checksum is compiled again.

This builds on Numba's private `FunctionCache`, so `pyproject.toml` caps Numba's version.
"""

import contextlib
import hashlib
import pickle
import sys
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

from cbm_envs.runtime.files import atomic_file

CONSTANTS = (int, float, complex, str, bytes, np.generic, np.dtype, type(None))
CHECKSUM_BYTES = 32


class CodeCache(FunctionCache):  # type: ignore[misc]
    """The entries of `function`, in the folder that Numba finds, or else a `RuntimeError`."""

    def __init__(self, function: Any, options: str, on_failure: Callable[[], None]) -> None:
        super().__init__(function)
        self._function, self._options, self._on_failure = function, options, on_failure

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        target_context.refresh()
        path = self._entry(sig, target_context.codegen())
        with contextlib.suppress(OSError, ImportError, AttributeError):  # or a class is gone
            stored = path.read_bytes()
            checksum, content = stored[:CHECKSUM_BYTES], stored[CHECKSUM_BYTES:]
            if checksum == _checksum(path, content):
                signature, code = pickle.loads(content)
                if signature == sig:
                    return self._impl.rebuild(target_context, code)
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        if not self._impl.check_cachable(data):
            return
        path, content = self._entry(sig, data.codegen), dumps((sig, self._impl.reduce(data)))
        try:
            with atomic_file(path) as file:
                file.write(_checksum(path, content) + content)
        except OSError:
            self._on_failure()

    def _entry(self, signature: Any, codegen: Any) -> Path:
        versions = sys.version, numba.__version__, np.__version__, numba.config.BOUNDSCHECK
        target = versions, codegen.magic_tuple(), self._options
        inputs = target, signature, *_tuple_classes(signature), *_describe(self._function, set())
        digest = hashlib.sha256(repr(inputs).encode()).hexdigest()[:32]
        return Path(self.cache_path, f"{self._function.__name__}-{digest}.nbc")


def _checksum(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def _tuple_classes(types: Iterable[Any]) -> Iterator[Any]:
    """The named tuples among Numba types, whose own names leave out the order of the fields."""
    for each in types:
        yield from _describe(getattr(each, "instance_class", None), set())
        yield from _tuple_classes(getattr(each, "types", ()))


def _describe(value: Any, seen: set[Any]) -> Iterator[Any]:
    """All that Numba freezes into code that uses `value`, as it is in memory and not on disk."""
    if isinstance(value, CONSTANTS):
        yield repr(value)
    elif isinstance(value, np.ndarray):
        yield value.dtype, value.shape, value.tobytes()
    elif isinstance(value, tuple):
        yield len(value), getattr(value, "_fields", None)
        for item in value:
            yield from _describe(item, seen)
    elif isinstance(value, CodeType):
        yield value.co_code, value.co_names, value.co_varnames
        yield from _describe(value.co_consts, seen)
    elif isinstance(value, frozenset):
        yield sorted(map(repr, value))
    elif isinstance(value, type):
        named_tuple = getattr(value, "_fields", None), getattr(value, "_field_defaults", None)
        yield value.__module__, value.__qualname__, named_tuple
    else:
        yield getattr(value, "__module__", None), getattr(value, "__name__", None)
        function = getattr(value, "__wrapped__", value)
        if hasattr(value, "is_compiled") and function not in seen:
            seen.add(function)
            yield from _describe((function.__code__, function.__defaults__, *_used(function)), seen)


def _used(function: FunctionType) -> Iterator[Any]:
    """The values of its closure, and the globals and attributes of modules that it may name."""
    yield from (cell.cell_contents for cell in function.__closure__ or ())
    names, spaces = sorted(_names(function.__code__)), [function.__globals__]
    for space in spaces:
        for value in (space[name] for name in names if name in space):
            yield value
            # What NumPy has loaded varies from run to run, and its version stands for it.
            is_open = isinstance(value, ModuleType) and value is not np
            if is_open and not any(vars(value) is known for known in spaces):
                spaces.append(vars(value))


def _names(code: CodeType) -> set[str]:
    inner = (_names(x) for x in code.co_consts if isinstance(x, CodeType))
    return set(code.co_names).union(*inner)
