"""Steps per second beside CartPole's, under random actions, and the time to start."""

import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import gymnasium as gym

from cbm_envs import mixed_fleet
from cbm_envs.registry import latest_id
from tools.benchmark.solving import Row, timed

SYSTEMS = ("LoadSharing", "Series", "Geometric", "Tubes", "Bridge", "KOutOfN")
BATCH = 1024


def stepper(
    env: Any, steps: int, clock: Callable[[], float] = time.perf_counter
) -> Callable[[], float]:
    """A function that measures steps per second, resets included."""
    env.reset(seed=0)
    env.action_space.seed(0)
    actions = [env.action_space.sample() for _ in range(min(steps, 100))]
    single = not hasattr(env, "num_envs")
    env.step(actions[0])

    def run() -> float:
        began = clock()
        for step in range(steps):
            result = env.step(actions[step % len(actions)])
            if single and (result[2] or result[3]):
                env.reset()
        return steps * getattr(env, "num_envs", 1) / (clock() - began)

    return run


def beside_cartpole(batched: bool) -> Row:
    make: Any = partial(gym.make_vec, num_envs=BATCH) if batched else gym.make
    ids = {"CartPole": "CartPole-v1"} | {name: latest_id(name) for name in SYSTEMS}
    runs = {name: stepper(make(i), 1_000 if batched else 10_000) for name, i in ids.items()}
    # Interleaved, so that a change in the machine's load affects all alike.
    rounds = [{name: run() for name, run in runs.items()} for _ in range(9)]
    return {name: statistics.median(each[name] for each in rounds) for name in runs}


def by_size() -> Row:
    """Nanoseconds per component and step."""
    sizes: dict[str, Callable[[int], dict[str, Any]]] = {
        "LoadSharing": lambda n: {"n_components": n},
        "Series": lambda n: {"n_components": n},
        "Geometric": lambda n: {"n_failure_types": n},
        "Tubes": lambda n: {"n_components": n},
        "Bridge": lambda n: {"counts": [n // 2, n // 2]},
        "KOutOfN": lambda n: {"n_components": n},
    }
    row: Row = {name: {} for name in sizes}
    for name, size in sizes.items():
        for n in (10, 100, 1000):
            run = stepper(gym.make_vec(latest_id(name), BATCH, **size(n)), 5_000 // n)
            row[name][n] = 1e9 / n / statistics.median(run() for _ in range(3))
    return row


def with_options() -> Row:
    """A mixed fleet's batch with a capacity, a random repair or both, beside one with neither."""
    row: Row = {}
    for n in (4, 8, 30):
        capacity: Row = {"capacity": max(2, n // 5)}
        repair: Row = {"repair_cost": 1.5}
        options = {"neither": {}, "capacity": capacity, "repair": repair, "both": capacity | repair}
        make = partial(gym.make_vec, latest_id("LoadSharing"), BATCH, **mixed_fleet(n))
        runs = {
            x: stepper(make(**own), 2_000 // n, time.process_time) for x, own in options.items()
        }
        rounds = [{name: run() for name, run in runs.items()} for _ in range(9)]
        speeds = {name: statistics.median(each[name] for each in rounds) for name in runs}
        row[str(n)] = {"limit": capacity["capacity"]} | speeds
    return row


def start_up() -> Row:
    commands = {
        "import cbm_envs": ["-c", "import cbm_envs"],
        "cbm list": ["-m", "cbm_experiments", "list"],
    }
    launch = partial(subprocess.run, check=True, capture_output=True)
    return {
        name: timed(partial(launch, [sys.executable, *words]))[0]
        for name, words in commands.items()
    }


ROWS: dict[str, Callable[[], Row]] = {
    "step: single": partial(beside_cartpole, False),
    "step: batched": partial(beside_cartpole, True),
    "step: by size": by_size,
    "step: with options": with_options,
    "start": start_up,
}
