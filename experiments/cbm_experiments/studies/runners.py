"""Running jobs on local processes or a Dask cluster. Results come back as they finish."""

import multiprocessing
import os
import signal
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from functools import partial
from typing import Any

from cbm_envs.machine.extras import require_extra
from cbm_experiments.studies.jobs import Job

Record = dict[str, Any]
Results = Iterator[tuple[Job, Record | str]]  # a string says why the job failed


def attempt(work: Callable[[Job], Record], job: Job) -> Record | str:
    try:
        return work(job)
    except (Exception, SystemExit) as error:
        if os.environ.get("CBM_DEBUG"):
            raise
        return f"{type(error).__name__}: {error}"


def _prepare_worker(slot: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides what Ctrl-C means
    parent = multiprocessing.parent_process()
    assert parent is not None

    def leave_with_parent() -> None:
        parent.join()
        os._exit(1)

    threading.Thread(target=leave_with_parent, daemon=True).start()
    os.dup2(2, 1)  # whatever an agent prints must not end up in the JSON
    os.environ["TQDM_POSITION"] = str(slot)  # a line each for progress bars
    for name in ("CBM_THREADS", "OMP_NUM_THREADS"):
        os.environ.setdefault(name, "1")


def run_locally(work: Callable[[Job], Record], jobs: Sequence[Job], workers: int) -> Results:
    """Each worker is a pool of its own, so a process that dies takes only its own job along."""

    def start(slot: int) -> ProcessPoolExecutor:
        return ProcessPoolExecutor(
            1, multiprocessing.get_context("spawn"), _prepare_worker, (slot,)
        )

    pools = [start(slot) for slot in range(min(workers, len(jobs)))]
    waiting, idle = deque(jobs), list(range(len(pools)))
    running: dict[Future[Record | str], tuple[Job, int]] = {}
    try:
        while waiting or running:
            while waiting and idle:
                job, slot = waiting.popleft(), idle.pop()
                running[pools[slot].submit(attempt, work, job)] = job, slot
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                job, slot = running.pop(future)
                idle.append(slot)
                if died := isinstance(future.exception(), BrokenProcessPool):
                    pools[slot] = start(slot)
                yield job, "its process died, perhaps out of memory" if died else future.result()
    finally:
        for _, slot in running.values():
            for process in pools[slot]._processes.values():
                process.kill()
        for pool in pools:
            pool.shutdown()


def run_on_dask(work: Callable[[Job], Record], jobs: Sequence[Job], address: str) -> Results:
    """Records travel back through the scheduler, so workers need no disk in common with us."""
    require_extra("cluster", "distributed")
    from distributed import Client, as_completed

    with Client(address, timeout=20) as client:
        if any(n > 1 for n in client.nthreads().values()):
            raise ValueError(
                "start the Dask workers with --nthreads 1: agents that share a process would "
                "share their random generators"
            )
        futures = {
            client.submit(partial(attempt, work, job), key=job.name(), priority=-rank): job
            for rank, job in enumerate(jobs)
        }
        for future in as_completed(list(futures)):
            try:
                result = future.result()
            except Exception as error:  # such as a job that killed every worker it was given to
                result = f"{type(error).__name__}: {error}"
            yield futures.pop(future), result
            future.release()  # or losing its worker would have it done again
