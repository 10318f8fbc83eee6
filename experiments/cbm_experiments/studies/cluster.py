"""Running jobs on a Dask cluster. Outcomes come back as they finish."""

import multiprocessing
import threading
from collections.abc import Sequence
from functools import partial

from cbm_envs.machine.extras import require_extra
from cbm_experiments.studies.execution import Outcome, Work
from cbm_experiments.studies.jobs import Failure, Job
from cbm_experiments.studies.processes import Outcomes, use_one_thread

ONE_THREAD = (
    "start the Dask workers with --nthreads 1: agents that share a process would share their "
    "random generators"
)
_turn = threading.Lock()  # workers of one thread each may still share a process


def run_on_dask(work: Work, jobs: Sequence[Job], address: str) -> Outcomes:
    """Runs travel back through the scheduler, so workers need no disk in common with us."""
    require_extra("cluster", "distributed")
    from distributed import Client, as_completed

    with Client(address, timeout=20) as client:
        if any(n > 1 for n in client.nthreads().values()):
            raise ValueError(ONE_THREAD)
        futures = {
            client.submit(partial(_on_worker, work, job), key=job.name(), priority=-rank): job
            for rank, job in enumerate(jobs)
        }
        for future in as_completed(list(futures)):
            try:
                outcome = future.result()
            except Exception as error:  # such as a job that killed every worker it was given to
                outcome = Failure.of(error)
            yield futures.pop(future), outcome
            future.release()  # or losing its worker would have it done again


def _on_worker(work: Work, job: Job) -> Outcome:
    """Each job checks and prepares its worker, which may have joined after the study began."""
    from distributed import get_worker

    if get_worker().state.nthreads > 1:
        return Failure(ONE_THREAD)
    use_one_thread()
    # Dask's workers are daemons by default, and those may not start an agent's subprocess envs.
    multiprocessing.current_process().daemon = False
    with _turn:
        return work(job)
