"""Converting the policies in old pickles, which hold a post-decision state for each state."""

import numpy as np

from cbm_baselines.dp.operators.base import BellmanOperator, chunks
from cbm_baselines.dp.operators.counts import CountOperator
from cbm_baselines.dp.operators.factored import FactoredOperator
from cbm_baselines.dp.operators.renewal import RenewalOperator
from cbm_envs.interface import Array


def decisions_from_post_states(operator: BellmanOperator, post_states: Array) -> Array:
    """The decisions that lead to `post_states [time, state]`."""
    if not isinstance(operator, FactoredOperator | RenewalOperator):
        return post_states.astype(np.int64) % operator.n_actions
    decisions = np.empty(post_states.shape, np.min_scalar_type(-operator.n_decisions))
    for time, row in enumerate(post_states):
        for part in chunks(operator.n_states):
            states = np.arange(part.start, part.stop)
            modes, cells = np.divmod(row[part].astype(np.int64), operator.n_states)
            if isinstance(operator, RenewalOperator):
                decisions[time, part] = (cells != states) * operator.action_sizes[1] + modes
            else:
                codes = _codes(operator, states, cells)
                decisions[time, part] = codes * len(operator.modes) + modes
    return decisions


def _codes(operator: FactoredOperator, states: Array, cells: Array) -> Array:
    """A component was replaced if its level is missing afterwards, from it or from its group."""
    before, after = operator.levels(states), operator.levels(cells)
    replaced, rows = before != after, np.arange(len(states))
    for group in operator.groups if isinstance(operator, CountOperator) else []:
        left = group.count(after[:, group.positions])
        for i in group.positions:
            replaced[:, i] = left[rows, before[:, i]] <= 0
            left[rows, before[:, i]] -= 1
    return operator.encode(before, replaced)
