"""Running compiled loops on several cores.

Plain threads are used in place of Numba's own pool, which clashes with torch's and with forking.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from typing import NamedTuple, TypeVar

T = TypeVar("T")

MIN_WORK = 200_000  # below this many operations, waking a thread costs more than it saves


def n_threads(work: float) -> int:
    """How many threads to give `work` operations. `CBM_THREADS` sets the most."""
    if work < 2 * MIN_WORK:
        return 1
    given = os.environ.get("CBM_THREADS", "")
    if given and not (given.isdecimal() and int(given) > 0):
        raise ValueError(f"CBM_THREADS must be a positive whole number, got {given!r}")
    return int(min(int(given) if given else min(n_cores(), 8), work // MIN_WORK))


@cache
def n_cores() -> int:
    """The cores that this process may use, given its affinity and its container's quota."""
    from joblib import cpu_count

    return int(cpu_count())


@cache
def _pool(process_id: int) -> ThreadPoolExecutor:  # a forked child needs threads of its own
    return ThreadPoolExecutor(64)


def in_parallel(task: Callable[[int], T], n: int) -> list[T]:
    """`[task(0), ..., task(n - 1)]`, at the same time."""
    if n == 1:
        return [task(0)]
    futures = [_pool(os.getpid()).submit(task, part) for part in range(1, n)]
    try:
        first = task(0)
    finally:
        wait(futures)  # also on Ctrl-C: nothing may still be writing when we return
    return [first, *(future.result() for future in futures)]


def over_range(task: Callable[[int, int], T], length: int, work: float) -> list[T]:
    """`task(start, stop)` on consecutive parts of `range(length)`."""
    if work < 2 * MIN_WORK:
        return [task(0, length)]
    n = max(1, min(n_threads(work), length))
    return in_parallel(lambda part: task(length * part // n, length * (part + 1) // n), n)


class Share(NamedTuple):
    """A thread's work: of each stage from `first` to `stop`, part `part` out of `n_parts`."""

    first: int
    stop: int
    part: int
    n_parts: int


def in_stages(task: Callable[[Share], None], n_stages: int, work: float) -> None:
    """Run stages of `work` operations each, one after another. A stage's parts are independent."""
    n = n_threads(work)
    if n == 1:
        return task(Share(0, n_stages, 0, 1))
    for stage in range(n_stages):
        in_parallel(lambda part, at=stage: task(Share(at, at + 1, part, n)), n)  # type: ignore[misc]
