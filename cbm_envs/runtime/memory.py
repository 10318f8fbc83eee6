"""How much memory there is, and refusing work that would not fit."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple


class TooLargeError(ValueError):
    """The work would not fit in this machine's memory. It is raised before the work begins.

    Example:
        >>> import cbm_envs
        >>> issubclass(cbm_envs.TooLargeError, ValueError)
        True
    """


class _Controller(NamedTuple):
    """The files in which a version of control groups keeps its account of memory."""

    mount: str
    limits: tuple[str, ...]
    usage: str
    reclaimable: tuple[str, ...]  # entries of memory.stat: files that are only cached


VERSION_1 = _Controller(
    "sys/fs/cgroup/memory",
    ("memory.limit_in_bytes",),
    "memory.usage_in_bytes",
    ("total_inactive_file", "total_active_file"),
)
VERSION_2 = _Controller(
    "sys/fs/cgroup",
    ("memory.max", "memory.high"),  # past the second a job is not killed, but all but stopped
    "memory.current",
    ("inactive_file", "active_file"),
)


def available_memory(root: Path = Path("/")) -> int:
    """Bytes that a job may still use, on the machine and within any limits that are set on it."""
    import psutil

    left = [int(psutil.virtual_memory().available), *_left_in_groups(root)]
    if allowed := os.environ.get("CBM_MEMORY_LIMIT"):  # bytes; a Dask worker's jobs are told so
        left.append(int(allowed) - psutil.Process().memory_info().rss)
    with contextlib.suppress(ImportError):  # Windows has no such limit
        import resource

        if (limit := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            left.append(limit - psutil.Process().memory_info().vms)
    return max(0, min(left))


def _left_in_groups(root: Path) -> Iterator[int]:
    """What each control group above this process has left, as containers and batch jobs set it."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, name = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        files, group = VERSION_1 if controllers else VERSION_2, Path(name.lstrip("/"))
        for folder in (root / files.mount / part for part in (group, *group.parents)):
            for limit in files.limits:
                with contextlib.suppress(OSError, ValueError):  # no such group here, or no limit
                    yield int((folder / limit).read_text()) - _in_use(folder, files)


def _in_use(folder: Path, files: _Controller) -> int:
    used = 0
    with contextlib.suppress(OSError):
        used = int((folder / files.usage).read_text())
        entries = (line.split() for line in (folder / "memory.stat").read_text().splitlines())
        used -= sum(int(count) for name, count in entries if name in files.reclaimable)
    return used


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
