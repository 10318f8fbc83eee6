"""The simulator of a model that is a sparse table."""

from typing import Any

import numpy as np

from cbm_envs.arrays import Array
from cbm_envs.models.table import TableModel
from cbm_envs.runtime.compiler import compiled
from cbm_envs.simulators.base import NoiseDrivenSimulator


class TableSimulator(NoiseDrivenSimulator):
    scalar = True
    refuses_actions = True
    parts = ()
    _noise_shape = ()

    def __init__(self, model: TableModel) -> None:
        self.model = model
        self.observation_sizes, self.action_sizes = np.array(model.costs.shape)[:, None]

    def start(self, n: int) -> Array:
        return np.full((n, 1), self.model.start, np.int64)

    def advance(
        self, state: Array, actions: Array, noise: Array, tables: Any, variants: Any
    ) -> Array:
        model, table = self.model, self.model.transitions
        rows = model.taken(state[:, 0], actions[:, 0].astype(np.int64))
        _draw(state, rows, noise, table.indptr, table.indices, table.data)
        return np.array([model.costs.ravel()[rows], model.durations.ravel()[rows]])

    def masks(self, observations: Array) -> Array:
        allowed: Array = np.isfinite(self.model.costs[observations[:, 0]])
        return allowed


@compiled
def _draw(
    state: Array, rows: Array, noise: Array, starts: Array, targets: Array, probabilities: Array
) -> None:
    for env in range(len(rows)):
        k, left = starts[rows[env]], noise[env]
        while k < starts[rows[env] + 1] - 1 and left >= probabilities[k]:
            left -= probabilities[k]
            k += 1
        state[env, 0] = targets[k]
