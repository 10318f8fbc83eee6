"""Four components with differing rates, solved by us and by three general solvers.

A peer is timed on its solve alone, with its matrices ready and with the faster of its methods. Our
time includes `gym.make` and building the model: the factored one, or one from the peers' matrices.
"""

import copy
import time
from collections.abc import Callable
from functools import partial

import gymnasium as gym
import numpy as np

from cbm_baselines import evaluate, solve, to_arrays
from tools.benchmark.solving import Row, timed, warm_up

ENV_ID = "cbm/MixedFleet4-v0"
DISCOUNT = 0.9999  # QuantEcon has no average-cost criterion
ACCURACY = 3e-6  # a millionth of the optimum


def ours() -> Row:
    warm_up()
    seconds, best = timed(lambda: solve(gym.make(ENV_ID), cache=False))
    return {"seconds": seconds, "cost_rate": best.cost_rate, "method": best.method}


def ours_on_flat_arrays() -> Row:
    arrays = to_arrays(gym.make(ENV_ID))
    make = partial(gym.make, "cbm/Tabular-v0", transitions=arrays.transitions, costs=arrays.costs)
    solve(make(), cache=False, progress=False)
    seconds, best = timed(lambda: solve(make(), cache=False, progress=False))
    return {"seconds": seconds, "cost_rate": best.cost_rate, "method": best.method}


def quantecon() -> Row:
    from quantecon.markov import DiscreteDP

    arrays = to_arrays(gym.make(ENV_ID))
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


def pymdptoolbox() -> Row:
    from mdptoolbox.mdp import RelativeValueIteration

    arrays = to_arrays(gym.make(ENV_ID))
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


def mdpsolver() -> Row:
    from mdpsolver import model

    env = gym.make(ENV_ID)
    arrays = to_arrays(env)
    table, (n, n_actions) = arrays.transitions, arrays.costs.shape
    probabilities, columns = (
        [[row.tolist() for row in rows[s * n_actions : (s + 1) * n_actions]] for s in range(n)]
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
        rate = evaluate(env, lambda x, a=chosen: a[x @ 6 ** np.arange(4)[::-1]]).cost_rate
        rows.append({"seconds": seconds, "cost_rate": rate, "method": method})
    return min(rows, key=lambda row: row["seconds"])


ROWS: dict[str, Callable[[], Row]] = {
    "peers: cbm-envs": ours,
    "peers: cbm-envs on flat arrays": ours_on_flat_arrays,
    "peers: QuantEcon": quantecon,
    "peers: pymdptoolbox": pymdptoolbox,
    "peers: mdpsolver": mdpsolver,
}
LIBRARIES = {
    "peers: QuantEcon": "quantecon",
    "peers: pymdptoolbox": "mdptoolbox",
    "peers: mdpsolver": "mdpsolver",
}
