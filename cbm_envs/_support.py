"""What all four packages need from the machine: memory, atomic files and optional extras."""

import contextlib
import importlib.util
import math
import os
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO


class TooLargeError(ValueError):
    """The work would not fit in this machine's memory."""


def available_memory() -> int:
    """Bytes that a job may use: free memory, capped by a container's or a batch job's limit."""
    import psutil

    limit = int(psutil.virtual_memory().available)
    with contextlib.suppress(OSError, IndexError):
        root = Path("/sys/fs/cgroup")
        own = root / Path("/proc/self/cgroup").read_text().split("::/")[1].strip()
        for folder in (own, *own.parents):
            with contextlib.suppress(OSError, ValueError):
                limit = min(limit, int((folder / "memory.max").read_text()))
    return limit


def require_memory(n_bytes: int, what: str, advice: str) -> None:
    """Raise `TooLargeError` unless `n_bytes` are available."""
    if n_bytes > 2**26 and n_bytes > (free := available_memory()):
        raise TooLargeError(
            f"{what} would need about {format_count(n_bytes // 10**9 + 1)} GB of memory, "
            f"and {free / 1e9:.1f} GB are available. {advice}"
        )


def format_count(count: int) -> str:
    """Write a whole number of any size briefly: 53,130 or 1.3e31."""
    if count < 10**12:
        return f"{count:,}"
    exponent, rest = divmod(math.log10(count), 1)
    return f"{math.floor(10 ** (rest + 1) + 1e-9) / 10}e{exponent:.0f}"


@contextlib.contextmanager
def atomic_file(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Open a file that appears under `path` whole or not at all."""
    target = Path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def write_text(path: str | os.PathLike[str], text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic_file(path) as file:
        file.write(text.encode())


def require_extra(extra: str, *modules: str) -> None:
    """Raise an `ImportError` with the install command if one of `modules` is missing."""
    for module in modules:
        if importlib.util.find_spec(module) is None:
            raise ImportError(
                f"this needs {module}, from the '{extra}' extra of cbm-envs. "
                f'In a clone of the project, run: pip install ".[{extra}]"'
            )
