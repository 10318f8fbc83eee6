"""The speed of batches whose copies run different instances, and of scoring a set of them."""

import statistics
import time
from collections.abc import Callable
from typing import Any

import gymnasium as gym

from cbm_baselines import evaluate
from tools.benchmark.solving import Row
from tools.benchmark.stepping import BATCH, stepper

FAMILIES: dict[str, tuple[str, tuple[int, ...], dict[str, Any]]] = {
    "load sharing, 4 components": ("cbm/LoadSharing-v0", (128, BATCH), {"n_components": 4}),
    "load sharing, 12 components": ("cbm/LoadSharing-v0", (128, BATCH), {"n_components": 12}),
    "series, 2 components": ("cbm/Series-v0", (128, BATCH), {}),
    "k-out-of-n, 4 components": ("cbm/KOutOfN-v0", (128, BATCH), {}),
    "multi-site, 10 sites": ("cbm/MultiSite-v0", (128,), {}),
}


def stepping() -> Row:
    return {
        name: {str(n): _speeds(env_id, n, parameters) for n in sizes}
        for name, (env_id, sizes, parameters) in FAMILIES.items()
    }


def _speeds(env_id: str, n: int, parameters: dict[str, Any]) -> Row:
    """Steps per second between resets, and the seconds that one copy's reset takes."""
    one, drawn = (
        gym.make_vec(env_id, n, horizon=1e12, context=True, **parameters, **which)
        for which in ({"instance": 0}, {"instances": "train"})
    )
    runs = [stepper(envs, 200) for envs in (one, drawn)]
    rounds = [[run() for run in runs] for _ in range(9)]
    same, differing = map(statistics.median, zip(*rounds, strict=True))
    began = time.perf_counter()
    drawn.reset(seed=1)
    return {"one": same, "drawn": differing, "reset": (time.perf_counter() - began) / n}


def scoring() -> Row:
    def seconds(instances: Any) -> float:
        env = gym.make("cbm/LoadSharing-v0", n_components=4, instances=instances)
        began = time.perf_counter()
        evaluate(env, lambda levels: levels >= 4)
        return time.perf_counter() - began

    seconds(range(100, 105))  # loads the compiled code
    return {"seconds": seconds("test")}


ROWS: dict[str, Callable[[], Row]] = {
    "instances: stepping": stepping,
    "instances: scoring": scoring,
}
