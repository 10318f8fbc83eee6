"""Mixed fleets of three to six components, solved by us and by four general solvers.

A peer is timed on its solve alone, with its matrices ready and with the fastest of its methods. Our
time includes `gym.make` and building the model: the factored one, or one from the peers' matrices.
"""

import copy
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

from cbm_baselines import evaluate, solve, to_arrays
from cbm_envs import mixed_fleet
from cbm_envs.interface import system_of
from tools.benchmark.solving import Row, timed, warm_up
from tools.benchmark.storm import storm_solver

SIZES = 3, 4, 5, 6
FLAT_SIZES = 3, 4  # with five components, flat arrays have 600 million entries
DISCOUNT = 0.9999  # QuantEcon has no average-cost criterion
ACCURACY = 3e-6  # about a millionth of the optimum


def fleet_of(n: int) -> Any:
    return gym.make("cbm/LoadSharing-v0", **mixed_fleet(n))


def ours(n: int) -> Row:
    warm_up()
    seconds, best = timed(lambda: solve(fleet_of(n), cache=False))
    return {"seconds": seconds, "cost_rate": best.cost_rate, "method": best.method}


def storm(n: int) -> Row:
    seconds, rate = timed(storm_solver(system_of(fleet_of(n))))
    return {"seconds": seconds, "cost_rate": rate, "method": "R min=? [LRA], post-decision states"}


def ours_on_flat_arrays(n: int) -> Row:
    arrays = to_arrays(fleet_of(n))
    make = partial(gym.make, "cbm/Tabular-v0", transitions=arrays.transitions, costs=arrays.costs)
    solve(make(), cache=False, progress=False)
    seconds, best = timed(lambda: solve(make(), cache=False, progress=False))
    return {"seconds": seconds, "cost_rate": best.cost_rate, "method": best.method}


def quantecon(n: int) -> Row:
    from quantecon.markov import DiscreteDP

    arrays = to_arrays(fleet_of(n))
    pairs = np.indices(arrays.costs.shape).reshape(2, -1)
    problem = DiscreteDP(-arrays.costs.ravel(), arrays.transitions, DISCOUNT, *pairs)
    dense = arrays.transitions.toarray().reshape(*arrays.costs.shape, -1)
    rows: list[Row] = []
    for layout, each in (
        ("sparse", problem),
        ("dense", DiscreteDP(-arrays.costs, dense, DISCOUNT)),
    ):
        for method in ("policy_iteration", "modified_policy_iteration"):
            run = partial(each.solve, method, epsilon=ACCURACY / (1 - DISCOUNT))
            run()
            seconds, result = timed(run)
            rate = -(1 - DISCOUNT) * float(result.mc.stationary_distributions[0] @ result.v)
            rows.append({"seconds": seconds, "cost_rate": rate, "method": f"{method}, {layout}"})
    return min(rows, key=lambda row: row["seconds"])


def pymdptoolbox(n: int) -> Row:
    from mdptoolbox.mdp import RelativeValueIteration

    arrays = to_arrays(fleet_of(n))
    n_actions = arrays.costs.shape[1]
    dense = arrays.transitions.toarray().reshape(*arrays.costs.shape, -1).transpose(1, 0, 2).copy()
    dense /= dense.sum(axis=2, keepdims=True)
    problem = RelativeValueIteration(dense, -arrays.costs, ACCURACY, max_iter=10_000)
    # It iterates faster on sparse matrices.
    problem.P = tuple(arrays.transitions[a::n_actions] for a in range(n_actions))

    def run() -> float:
        fresh = copy.copy(problem)
        fresh.V = problem.V.copy()
        fresh.run()
        return -float(fresh.average_reward)

    seconds, rate = timed(run)
    return {"seconds": seconds, "cost_rate": rate, "method": "relative value iteration, sparse"}


def mdpsolver(n: int) -> Row:
    from mdpsolver import model

    env = fleet_of(n)
    arrays = to_arrays(env)
    table, (n_states, n_actions) = arrays.transitions, arrays.costs.shape
    probabilities, columns = (
        [[x.tolist() for x in rows[s * n_actions :][:n_actions]] for s in range(n_states)]
        for rows in (np.split(x, table.indptr[1:-1]) for x in (table.data, table.indices))
    )
    rows: list[Row] = []
    for method in ("mpi", "pi", "vi"):
        problem = model()
        problem.mdp(
            rewards=(-arrays.costs).tolist(), tranMatProbs=probabilities, tranMatColumns=columns
        )
        began = time.perf_counter()
        problem.solve(algorithm=method, criterion="average", tolerance=ACCURACY)
        seconds = time.perf_counter() - began
        chosen = arrays.actions[problem.getPolicy()]
        rate = evaluate(env, lambda x, a=chosen: a[x @ 6 ** np.arange(n)[::-1]]).cost_rate
        rows.append({"seconds": seconds, "cost_rate": rate, "method": method})
    return min(rows, key=lambda row: row["seconds"])


def by_size(solver: Callable[[int], Row], sizes: tuple[int, ...]) -> Row:
    return {str(n): solver(n) for n in sizes}


ROWS: dict[str, Callable[[], Row]] = {
    "peers: cbm-envs": partial(by_size, ours, SIZES),
    "peers: cbm-envs on flat arrays": partial(by_size, ours_on_flat_arrays, FLAT_SIZES),
    "peers: Storm": partial(by_size, storm, SIZES),
    "peers: QuantEcon": partial(by_size, quantecon, FLAT_SIZES),
    "peers: pymdptoolbox": partial(by_size, pymdptoolbox, FLAT_SIZES),
    "peers: mdpsolver": partial(by_size, mdpsolver, FLAT_SIZES),
}
LIBRARIES = {
    "peers: Storm": "stormpy",
    "peers: QuantEcon": "quantecon",
    "peers: pymdptoolbox": "mdptoolbox",
    "peers: mdpsolver": "mdpsolver",
}
