"""How much memory there is, and refusing work that would not fit."""

import contextlib
import math
from pathlib import Path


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
