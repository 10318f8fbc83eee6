"""A model given as a sparse table, and its simulator."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cbm_envs._compile import compiled
from cbm_envs._types import Array
from cbm_envs.simulator import Simulator


@dataclass(frozen=True, eq=False)
class TableModel:
    """`transitions` is a CSR array whose row `s * n_actions + a` is the law of the next state.

    `costs` and `durations` are `[state, action]`; an infinite cost forbids the action.
    `stand_ins[s, a]` is the action taken when `a` is asked for, or -1 if asking is an error.
    """

    transitions: Any
    costs: Array
    durations: Array
    stand_ins: Array
    start: int

    @property
    def n_states(self) -> int:
        return len(self.costs)

    def taken(self, states: Array, actions: Array) -> Array:
        """The table's row for each state and the action asked for there."""
        taken = self.stand_ins[states, actions]
        if (taken < 0).any():
            at = int(np.argmin(taken))
            raise ValueError(
                f"action {actions[at]} is forbidden in state {states[at]}. Use action_masks(), or "
                "on_forbidden='first_allowed' to have it replaced by an allowed action"
            )
        rows: Array = states * self.costs.shape[1] + taken
        return rows

    def simulator(self) -> Simulator:
        return _TableSimulator(self)

    def condition(self, observation: Array) -> list[tuple[str, float]]:
        return [(f"state: {observation[0]}", observation[0] / max(1, self.n_states - 1))]


class _TableSimulator(Simulator):
    scalar = True
    parts = ()

    def __init__(self, model: TableModel) -> None:
        self.model = model
        self.observation_sizes, self.action_sizes = np.array(model.costs.shape)[:, None]

    def start(self, n: int) -> Array:
        return np.full((n, 1), self.model.start, np.int64)

    def step(self, state: Array, actions: Array, rng: np.random.Generator) -> Array:
        model, table = self.model, self.model.transitions
        rows = model.taken(state[:, 0], actions[:, 0].astype(np.int64))
        _draw(state, rows, rng.random(len(state)), table.indptr, table.indices, table.data)
        return np.array([model.costs.ravel()[rows], model.durations.ravel()[rows]])

    def masks(self, observations: Array) -> Array:
        allowed: Array = np.isfinite(self.model.costs[observations[:, 0]])
        return allowed


@compiled
def _draw(
    state: Array, rows: Array, noise: Array, starts: Array, targets: Array, chances: Array
) -> None:
    for env in range(len(rows)):
        k, left = starts[rows[env]], noise[env]
        while k < starts[rows[env] + 1] - 1 and left >= chances[k]:
            left -= chances[k]
            k += 1
        state[env, 0] = targets[k]
