"""How long it takes to score an agent on the core suite."""

import os
import tempfile
import time
from collections.abc import Callable

import gymnasium as gym

from cbm_agents import train
from cbm_experiments.studies.jobs import suite_job
from cbm_experiments.studies.scorer import Scorer
from cbm_experiments.suites.suite import Suite, Task, find_suite
from tools.benchmark.solving import Row

TRAINING_STEPS = 500_000  # enough for a sensible policy


def scoring() -> Row:
    """As one worker would, with an empty cache. It needs a process of its own."""
    suite = find_suite("core")
    with tempfile.TemporaryDirectory() as empty:
        os.environ.update(CBM_CACHE_DIR=empty, CBM_THREADS="1", OMP_NUM_THREADS="1")
        seconds = {task.title: _scoring_seconds(suite, task) for task in suite.tasks}
    return {"runs": suite.size, "seconds": seconds}


def _scoring_seconds(suite: Suite, task: Task) -> float:
    """One network stands for those of all seeds."""
    env = gym.make(task.env_id, **task.parameters)
    agent = train(env, "ppo", steps=TRAINING_STEPS, seed=100, progress=False)
    began = time.perf_counter()
    for seed in suite.seeds:
        Scorer(env, suite_job(suite, task, "ppo", seed)).score("ppo", agent)
    return time.perf_counter() - began


ROWS: dict[str, Callable[[], Row]] = {"suite: scoring": scoring}
