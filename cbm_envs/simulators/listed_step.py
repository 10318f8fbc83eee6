"""The step of a component model so small that all its decisions are listed."""

import numpy as np

from cbm_envs.arrays import Array
from cbm_envs.machine.compiler import compiled


@compiled
def listed_step(
    state: Array, actions: Array, noise: Array, outcome: Array,
    sizes: Array, outcomes: Array, moves: Array, cdf: Array, jumps: Array,
) -> None:  # fmt: skip
    """`moves[decision, component]` is its row of the wear tables, and its level before wear."""
    u, n = np.uint64, state.shape[1]
    for env in range(len(state)):
        number = 0
        for i in range(n):
            number = number * sizes[i] + state[env, i]
        for j in range(actions.shape[1]):
            number = number * sizes[u(n + j)] + int(actions[env, j])
        at = u(number)
        for part in range(len(outcome)):
            outcome[part, env] = outcomes[at, part]
        for i in range(n):
            row, draw, k = u(moves[at, i, 0]), noise[env, i], u(0)
            for _ in range(3):  # most draws end here, without a branch
                k += u(cdf[row, k] <= draw)
            while cdf[row, k] <= draw:
                k += u(1)
            state[env, i] = max(0, min(moves[at, i, 1] + jumps[row, k], sizes[i] - 1))
