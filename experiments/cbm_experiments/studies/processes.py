"""Running jobs on this machine. Outcomes come back as they finish."""

import multiprocessing
import os
import signal
import threading
from collections import deque
from collections.abc import Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool

from cbm_experiments.studies.execution import Outcome, Work
from cbm_experiments.studies.jobs import Failure, Job

Outcomes = Generator[tuple[Job, Outcome], None, None]
DIED = Failure("its process died, perhaps out of memory")


def use_one_thread() -> None:
    """For a worker, which has one core. What the user has set stands."""
    for name in ("CBM_THREADS", "OMP_NUM_THREADS"):
        os.environ.setdefault(name, "1")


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
    use_one_thread()


def run_in_processes(work: Work, jobs: Sequence[Job], workers: int) -> Outcomes:
    """Each worker is a pool of its own, so a process that dies takes only its own job along."""

    def start(slot: int) -> ProcessPoolExecutor:
        return ProcessPoolExecutor(
            1, multiprocessing.get_context("spawn"), _prepare_worker, (slot,)
        )

    pools = [start(slot) for slot in range(min(workers, len(jobs)))]
    waiting, idle = deque(jobs), list(range(len(pools)))
    running: dict[Future[Outcome], tuple[Job, int]] = {}
    try:
        while waiting or running:
            while waiting and idle:
                job, slot = waiting.popleft(), idle.pop()
                running[pools[slot].submit(work, job)] = job, slot
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                job, slot = running.pop(future)
                idle.append(slot)
                if died := isinstance(future.exception(), BrokenProcessPool):
                    pools[slot] = start(slot)
                yield job, DIED if died else future.result()
    finally:
        for _, slot in running.values():
            for process in pools[slot]._processes.values():
                process.kill()
        for pool in pools:
            pool.shutdown()


def run_baselines_first(work: Work, jobs: Sequence[Job], workers: int) -> Outcomes:
    """For someone who is waiting: processes are started only for agents that train side by side.

    The rest runs here, where a long solve has every core and fills the cache for the agents.
    """
    baselines, training = [x for x in jobs if not x.agent], [x for x in jobs if x.agent]
    yield from ((job, work(job)) for job in baselines)
    if workers > 1 and len(training) > 1:
        yield from run_in_processes(work, training, workers)
    else:
        yield from ((job, work(job)) for job in training)
