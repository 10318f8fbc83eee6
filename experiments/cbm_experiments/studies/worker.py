"""A child process in which users' code runs, so that nothing it does can harm the command."""

import contextlib
import io
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterable
from functools import partial
from multiprocessing.connection import Connection, wait
from typing import Any, TypeVar

import psutil
from threadpoolctl import threadpool_limits

from cbm_experiments.studies.jobs import Failure

T = TypeVar("T")
POLL_SECONDS = 0.25
EXIT_SECONDS = 5  # for a worker's exit handlers; a thread that an agent left may never end


class Worker:
    """A child process that does one call at a time. `slot` is the line of its progress bar."""

    def __init__(self, slot: int = 0, *, one_thread: bool = False) -> None:
        context = multiprocessing.get_context("spawn")
        self._pipe, theirs = context.Pipe()
        self._process = context.Process(target=_serve, args=(theirs, slot, one_thread))
        self._process.start()
        theirs.close()
        self._busy = False

    @property
    def is_alive(self) -> bool:
        return self._process.is_alive()

    def submit(self, call: Callable[[], Any]) -> None:
        self._busy = True
        with contextlib.suppress(ConnectionError):  # `result` says that it died
            self._pipe.send(call)

    def result(self) -> Any:
        """Once it has `finished`: what the call returned, or a `Failure` if the process ended."""
        self._busy = False
        with contextlib.suppress(EOFError, OSError):
            if self._pipe.poll():
                return self._pipe.recv()
        self.close()
        status = self._process.exitcode or 0
        if status >= 0:
            return Failure(f"its process ended with status {status} before it gave a result")
        hint = ", perhaps out of memory" * (-status == signal.SIGKILL)
        return Failure(f"its process died of signal {-status} ({signal.strsignal(-status)}){hint}")

    def memory(self) -> int:
        """Resident bytes."""
        with contextlib.suppress(psutil.Error):
            return int(psutil.Process(self._process.pid).memory_info().rss)
        return 0

    def close(self) -> None:
        """End the process, at once if it is busy."""
        self._pipe.close()
        self._process.join(0 if self._busy else EXIT_SECONDS)
        self._process.kill()
        self._process.join()

    @staticmethod
    def finished(workers: Iterable["Worker"]) -> list["Worker"]:
        """Those of the busy `workers` that have a result or have died, after a short wait."""
        pipes = {worker: worker._pipe for worker in workers}
        ready = wait(list(pipes.values()), POLL_SECONDS)
        # A dead worker's pipe stays open for as long as a process that it forked lives.
        return [worker for worker, pipe in pipes.items() if pipe in ready or not worker.is_alive]


def call_in_worker(
    call: Callable[[], T], *, one_thread: bool = False, memory_limit: int | None = None
) -> T | Failure:
    """Do one call in a new process, which is ended if it takes more bytes than `memory_limit`."""
    with contextlib.closing(Worker(one_thread=one_thread)) as worker:
        worker.submit(partial(_within, memory_limit, call))
        while not Worker.finished([worker]):
            if memory_limit and worker.memory() > memory_limit:
                return Failure(f"it passed its worker's memory limit, {memory_limit / 1e9:.3g} GB")
        result: T | Failure = worker.result()
        return result


def _within(memory_limit: int | None, call: Callable[[], T]) -> T:
    """Tell the solver of the limit, so that it refuses beforehand what would not fit."""
    if memory_limit:
        os.environ["CBM_MEMORY_LIMIT"] = str(memory_limit)
    return call()


def _serve(pipe: Connection, slot: int, one_thread: bool) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides what Ctrl-C means
    threading.Thread(target=_leave_with_parent, daemon=True).start()
    os.dup2(2, 1)  # whatever an agent prints must not end up in the JSON
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(line_buffering=True)
    os.environ["TQDM_POSITION"] = str(slot)
    if one_thread:
        use_one_thread()
    while True:
        try:
            call = pipe.recv()
        except EOFError:
            return
        pipe.send(call())


def _leave_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)


def use_one_thread() -> None:
    """Limit this process to one thread, unless the user's environment variables say otherwise."""
    if not {"OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"} & os.environ.keys():
        threadpool_limits(1)  # NumPy's BLAS is loaded, and no longer reads the variables
    for name in ("CBM_THREADS", "OMP_NUM_THREADS"):
        os.environ.setdefault(name, "1")
