"""Running jobs on a Dask cluster. Outcomes come back as they finish."""

import multiprocessing
import uuid
from collections.abc import Sequence
from functools import partial

from cbm_envs.runtime.extras import require_extra
from cbm_experiments.studies.execution import Outcome, Work
from cbm_experiments.studies.jobs import Failure, Job
from cbm_experiments.studies.processes import Outcomes
from cbm_experiments.studies.worker import call_in_worker

ONE_THREAD = "start the Dask workers with --nthreads 1: a job may take all of its worker's memory"


def run_on_dask(work: Work, jobs: Sequence[Job], address: str) -> Outcomes:
    """Runs travel back through the scheduler, so workers need no disk in common with us."""
    require_extra("cluster", "distributed")
    from distributed import Client, as_completed

    with Client(address, timeout=20) as client:
        if any(n > 1 for n in client.nthreads().values()):
            raise ValueError(ONE_THREAD)
        # Dask takes tasks with equal keys for one task, even those of other clients.
        futures, own = {}, uuid.uuid4().hex
        for rank, job in enumerate(jobs):
            task, key = partial(_on_worker, work, job), f"{job.name()}-{own}"
            futures[client.submit(task, key=key, priority=-rank)] = job
        for future in as_completed(list(futures)):
            try:
                outcome = future.result()
            except Exception as error:  # such as a job that killed every worker it was given to
                outcome = Failure.of(error)
            yield futures.pop(future), outcome
            future.release()  # or losing its worker would have it done again


def _on_worker(work: Work, job: Job) -> Outcome:
    """Do a job on a Dask worker, after checking it: it may have joined after the study began.

    The job runs in a new process. The worker's own process keeps stale copies of edited modules,
    and its background threads draw from the global `random`.
    """
    from distributed import get_worker

    worker = get_worker()
    if worker.state.nthreads > 1:
        return Failure(ONE_THREAD)
    multiprocessing.current_process().daemon = False  # Dask's default, and daemons have no children
    limit = worker.memory_manager.memory_limit
    return call_in_worker(partial(work, job), one_thread=True, memory_limit=limit)
