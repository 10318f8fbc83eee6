"""A model given as a sparse table."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cbm_envs.arrays import Array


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

    def condition(self, observation: Array) -> list[tuple[str, float]]:
        return [(f"state: {observation[0]}", observation[0] / max(1, self.n_states - 1))]
