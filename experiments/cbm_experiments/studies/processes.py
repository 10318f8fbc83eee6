"""Running jobs on this machine. Outcomes come back as they finish."""

import os
from collections import deque
from collections.abc import Generator, Sequence
from functools import partial

from cbm_agents.training import AGENTS
from cbm_envs.runtime.memory import require_memory
from cbm_experiments.studies.execution import Outcome, Work
from cbm_experiments.studies.jobs import Job
from cbm_experiments.studies.worker import Worker

Outcomes = Generator[tuple[Job, Outcome], None, None]
WORKER_BYTES = 10**8  # the least that a worker takes, with NumPy and Numba loaded


def run_in_processes(
    work: Work, jobs: Sequence[Job], workers: int, *, one_thread: bool = True
) -> Outcomes:
    """Run jobs on a pool of processes. One that dies fails only its own job, and is replaced."""
    n = min(workers, len(jobs))
    require_memory(n * WORKER_BYTES, f"{n} workers", "Ask for fewer --workers.")
    waiting, pool, running = deque(jobs), dict[int, Worker](), dict[Worker, Job]()
    try:
        while waiting or running:
            for slot in range(n):
                if not waiting or pool.get(slot) in running:
                    continue
                if slot in pool and not pool[slot].is_alive:
                    pool.pop(slot).close()
                if slot not in pool:
                    pool[slot] = Worker(slot, one_thread=one_thread)
                running[pool[slot]] = job = waiting.popleft()
                pool[slot].submit(partial(work, job))
            for worker in Worker.finished(running):
                yield running.pop(worker), worker.result()
    finally:
        for worker in pool.values():
            worker.close()


def run_baselines_first(work: Work, jobs: Sequence[Job], workers: int) -> Outcomes:
    """Run jobs for an interactive command, starting processes only where they are needed.

    Those are for users' agents, and for training in parallel. The rest runs in this process, where
    a long solve has every core and fills the cache for the agents. With `CBM_DEBUG` a user's agent
    may run here too, since a debugger needs the terminal.
    """
    baselines, training = [x for x in jobs if not x.agent], [x for x in jobs if x.agent]
    yield from ((job, work(job)) for job in baselines)
    side_by_side = workers > 1 and len(training) > 1
    isolated = any(job.agent not in AGENTS for job in training) and not os.environ.get("CBM_DEBUG")
    if side_by_side or isolated:
        yield from run_in_processes(work, training, workers, one_thread=side_by_side)
    else:
        yield from ((job, work(job)) for job in training)
