"""How good the estimates, the bounds and the tubes' grid are. Nothing here is timed."""

from collections.abc import Callable
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

from cbm_baselines import evaluate, heuristics, lower_bound, solve
from cbm_envs.registry import latest_id
from cbm_experiments.benchmark.solving import Row

N_SEEDS, STEPS = 100, 64_000


def estimators(name: str, heuristic: str, steadier: str) -> Row:
    env = gym.make(latest_id(name))
    policy = heuristics(env)[heuristic]
    exact = evaluate(env, policy)
    row: Row = {"policy": heuristic, "gap": exact.gap, "seeds": N_SEEDS, "steps": STEPS}
    row["method"] = steadier
    for method in (steadier, "simulation"):
        scores = [evaluate(env, policy, method=method, steps=STEPS, seed=i) for i in range(N_SEEDS)]
        row[method] = {
            "variance": float(np.var([score.cost_rate for score in scores], ddof=1)),
            "covered": sum(x.interval[0] <= exact.cost_rate <= x.interval[1] for x in scores),
        }
    return row


def bound(name: str, **parameters: Any) -> Row:
    env = gym.make(latest_id(name), **parameters)
    return {"bound": lower_bound(env), "optimum": solve(env).cost_rate}


def tubes_grid(step: float) -> Row:
    env = gym.make("cbm/Tubes-v0", grid_step=step)
    best = solve(env)
    continuous = gym.make("cbm/Tubes-Continuous-v0", grid_step=step)
    simulated = evaluate(continuous, best.policy, steps=1_024_000)
    return {
        "n_states": best.n_states,
        "average": best.cost_rate,
        "horizon": solve(env, horizon=1826).cost_rate,
        "continuous": simulated.interval,
    }


ROWS: dict[str, Callable[[], Row]] = {
    **{
        f"estimate: {name}": partial(estimators, name, heuristic, method)
        for name, heuristic, method in (
            ("Fleet4", "opportunistic", "advantage"),
            ("Series", "opportunistic", "advantage"),
            ("Geometric", "(R, N)", "advantage"),
            ("Series3", "opportunistic", "control"),
            ("Bridge2", "decomposition", "control"),
        )
    },
    **{
        f"bound: {name}": partial(bound, name)
        for name in (
            "Series",
            "Series-Setup30",
            "Series3",
            "Series5",
            "Series8",
            "Bridge1",
            "Bridge2",
        )
    },
    "bound: Bridge counts=2,0": partial(bound, "Bridge", counts=[2, 0]),
    "bound: Bridge-Published counts=2,1 max_wait=16": partial(
        bound, "Bridge-Published", counts=[2, 1], max_wait=16
    ),
    **{f"grid: {step:g}": partial(tubes_grid, step) for step in (4, 2, 1, 0.5)},
}
