"""Time and memory of exact solves, with compiled code loaded and nothing cached."""

import statistics
import threading
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
import psutil

from cbm_baselines import Solution, solve
from cbm_baselines.dp.plan import plan
from cbm_envs import fleet
from cbm_envs.interface import system_of
from cbm_envs.registry import latest_id

Row = dict[str, Any]


def timed(work: Callable[[], Any], budget: float = 3.0) -> tuple[float, Any]:
    """The median time of as many runs as start within `budget` seconds, and the last result."""
    times: list[float] = []
    while sum(times) < budget and len(times) < 101:
        result, began = None, time.perf_counter()
        result = work()
        times.append(time.perf_counter() - began)
    return statistics.median(times), result


def warm_up() -> None:
    for name in ("Fleet4", "MixedFleet4", "Series", "Geometric1", "Tubes"):
        solve(gym.make(latest_id(name)), cache=False)
    solve(gym.make(latest_id("MixedFleet4"), capacity=2, repair_cost=1.5), cache=False)


def measure(name: str, **parameters: Any) -> Row:
    warm_up()
    process, done = psutil.Process(), threading.Event()
    before = peak = process.memory_info().rss

    def sample_memory() -> None:
        nonlocal peak
        while not done.wait(0.02):
            peak = max(peak, process.memory_info().rss)

    threading.Thread(target=sample_memory, daemon=True).start()
    make = partial(gym.make, latest_id(name), **parameters)

    def solved() -> Solution:
        best = solve(make(), cache=False, progress=False)
        done.set()  # memory is that of the first solve
        return best

    seconds, best = timed(solved)
    return {
        "seconds": seconds,
        **{key: getattr(best, key) for key in ("n_states", "sweeps", "lower", "upper")},
        "peak_bytes": peak,
        "added_bytes": peak - before,
        "estimated_bytes": plan(system_of(make()).cached_model).n_bytes,
    }


TWO_GROUPS = fleet(12) | {"rate": np.repeat([0.8, 1.2], 6) * fleet(12)["rate"]}
ROWS: dict[str, Callable[[], Row]] = {
    "solve: Fleet 20": partial(measure, "Fleet20"),
    "solve: Fleet 30": partial(measure, "Fleet30"),
    "solve: Fleet 40": partial(measure, "Fleet40"),
    "solve: Mixed fleet 8": partial(measure, "MixedFleet8"),
    "solve: Mixed fleet 8, capacity 2": partial(measure, "MixedFleet8", capacity=2),
    "solve: Mixed fleet 6, random repair": partial(measure, "MixedFleet6", repair_cost=1.5),
    "solve: Mixed fleet 9": partial(measure, "MixedFleet9"),
    "solve: Mixed fleet 10": partial(measure, "MixedFleet10"),
    "solve: Two groups of 6": partial(measure, "LoadSharing", **TWO_GROUPS),
    "solve: Series, 32 levels": partial(measure, "Series-Levels32"),
    "solve: Series, 202 levels": partial(measure, "Series-Levels202"),
    "solve: Series, 5 identical components": partial(measure, "Series5"),
    "solve: Series, 5 differing components": partial(
        measure, "Series5", scale=np.linspace(0.8, 1.2, 5) / 3
    ),
    "solve: Tubes, 2 at 1 Pa": partial(measure, "Tubes"),
    "solve: Tubes, 3 at 2 Pa": partial(measure, "Tubes3"),
    "solve: Tubes, 3 at 1 Pa": partial(measure, "Tubes3", grid_step=1),
    "solve: Geometric, 4 failure types": partial(measure, "Geometric4"),
    "solve: Bridge, 2 components": partial(measure, "Bridge2"),
}
