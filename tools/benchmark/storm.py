"""A system as an MDP of the Storm model checker, in the form on which Storm is quickest.

Each step is split in two: an action leads to a post-decision state, and wear then leads to the next
state. That stores each distribution once, however many actions share it, and halves the cost rate.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from cbm_baselines.dp.plan import plan
from cbm_envs.interface import Array, System

ROWS_AT_ONCE = 1024


def storm_solver(system: System) -> Callable[[], float]:
    """Build the MDP. Returns a function that finds the least average cost, to a relative 1e-6."""
    import stormpy
    from stormpy import models

    operator = plan(system.cached_model, counts=False).make()
    n = operator.n_states
    states, observations, actions = operator.state_actions(np.arange(n))
    post_states, costs, _ = operator.outcome(observations, actions)
    distinct, targets = np.unique(post_states, return_inverse=True)

    def entries() -> Iterator[tuple[Array, Array, Array, Array]]:
        """Rows, columns, probabilities, and the first row of each state."""
        firsts = states.searchsorted(np.arange(n))
        yield np.arange(len(states)), n + targets, np.ones(len(states)), firsts
        for first in range(0, len(distinct), ROWS_AT_ONCE):
            wear = operator.rows(distinct[first : first + ROWS_AT_ONCE])
            wear.sum_duplicates()
            rows = len(states) + first + np.arange(wear.shape[0])
            yield rows.repeat(np.diff(wear.indptr)), wear.indices, wear.data, rows

    builder: Any = stormpy.datastructures.SparseMatrixBuilder[float](has_custom_row_grouping=True)
    for part in entries():
        builder.add_next_values(*(x.tolist() for x in part))
    labels = models.StateLabeling(n + len(distinct))
    labels.add_label("init")
    labels.add_label_to_state("init", operator.start)
    rewards = np.append(costs, np.zeros(len(distinct))).tolist()
    components = models.SparseModelComponents[float](
        transition_matrix=builder.build(),
        state_labeling=labels,
        reward_models={"cost": models.SparseRewardModel[float](None, rewards)},
    )
    mdp, question = models.SparseMdp[float](components), stormpy.parse_property("R min=? [LRA]")
    return lambda: 2 * float(stormpy.model_checking(mdp, question).get_value(operator.start))
