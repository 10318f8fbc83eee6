"""How good the estimates, the bounds and the tubes' grid are. Nothing here is timed."""

from collections.abc import Callable
from functools import partial

import gymnasium as gym
import numpy as np

from cbm_baselines import evaluate, heuristics, solve
from cbm_baselines.bounds.lagrangian.decomposition import lagrangian_bound
from cbm_envs.interface import ComponentModel
from cbm_envs.registry import latest_id, make_system
from tools.benchmark.solving import Row

N_SEEDS, STEPS = 100, 64_000


def estimators(name: str, heuristic: str, estimator: str) -> Row:
    env = gym.make(latest_id(name))
    policy = heuristics(env)[heuristic]
    exact = evaluate(env, policy)
    row: Row = {"policy": heuristic, "gap": exact.gap, "seeds": N_SEEDS, "steps": STEPS}
    row["method"] = estimator
    for method in (estimator, "simulation"):
        scores = [evaluate(env, policy, method=method, steps=STEPS, seed=i) for i in range(N_SEEDS)]
        row[method] = {
            "variance": float(np.var([score.cost_rate for score in scores], ddof=1)),
            "covered": sum(x.interval[0] <= exact.cost_rate <= x.interval[1] for x in scores),
        }
    return row


def bound(name: str, size: int, **parameters: float) -> Row:
    system = make_system(latest_id(name), parameters)
    assert isinstance(system.cached_model, ComponentModel)
    found = lagrangian_bound(system.cached_model, None, 2.0, size).bound
    return {"bound": found, "optimum": solve(system).cost_rate, "offset": system.offset}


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
        f"bound: {name}, blocks of {size}": partial(bound, name, size)
        for name, sizes in (
            ("Series5", (1, 3)),
            ("Series-Setup30", (1,)),
            ("Fleet12", (1, 3, 6)),
            ("MixedFleet6", (1, 3)),
            ("Tubes", (1,)),
            ("Bridge2", (1,)),
        )
        for size in sizes
    },
    "bound: MixedFleet6 with capacity 2, blocks of 3": partial(bound, "MixedFleet6", 3, capacity=2),
    "bound: MixedFleet6 with a repair, blocks of 3": partial(
        bound, "MixedFleet6", 3, repair_cost=1.5
    ),
    **{f"grid: {step:g}": partial(tubes_grid, step) for step in (4, 2, 1, 0.5)},
}
