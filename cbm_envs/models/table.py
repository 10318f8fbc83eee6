"""A model given as a sparse table."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from cbm_envs.arrays import Array
from cbm_envs.models.absorption import mean_steps
from cbm_envs.models.base import Model, StepDistribution


@dataclass(frozen=True, eq=False)
class TableModel(Model):
    """Row `s * n_actions + a` of the CSR array `transitions` is the next state's distribution.

    `costs` and `durations` are `[state, action]`; an infinite cost forbids the action.
    `stand_ins[s, a]` is the action taken when `a` is asked for, or -1 if asking is an error.
    """

    transitions: Any
    costs: Array
    durations: Array
    stand_ins: Array
    start: int
    components = ()
    structure = "table"
    ordered_levels = False
    may_be_multichain = True

    @property
    def has_forbidden_actions(self) -> bool:
        return bool((self.stand_ins < 0).any())

    @property
    def shortest_duration(self) -> float:
        return float(self.durations[np.isfinite(self.costs)].min())

    @property
    def longest_duration(self) -> float:
        return float(self.durations[np.isfinite(self.costs)].max())

    @cached_property
    def longest_life(self) -> float:
        """A table does not say what is wear, so a life lasts until the state's number falls."""
        from scipy.sparse import tril, triu

        allowed, lives = np.isfinite(self.costs), []
        for action in range(allowed.shape[1]):
            taken = np.where(allowed[:, action], action, allowed.argmax(axis=1))
            matrix = self.transitions[np.arange(self.n_states) * allowed.shape[1] + taken]
            falling = np.ravel(tril(matrix, -1).sum(axis=1))
            lives.append(mean_steps(triu(matrix, 1, "csr"), falling).max())
        return float(max(lives))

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

    def step_distribution(self, observations: Array, actions: Array) -> StepDistribution:
        rows, table = (
            self.taken(observations[:, 0], actions[:, 0].astype(np.int64)),
            self.transitions,
        )
        first, lengths = table.indptr[rows, None], np.diff(table.indptr)[rows, None]
        places = np.arange(lengths.max())
        at = first + np.minimum(places, lengths - 1)
        next_states = table.indices[at], table.data[at] * (places < lengths)
        return StepDistribution(
            self.costs.ravel()[rows], self.durations.ravel()[rows], [next_states]
        )

    def condition(self, observation: Array) -> list[tuple[str, float]]:
        return [(f"state: {observation[0]}", observation[0] / max(1, self.n_states - 1))]
