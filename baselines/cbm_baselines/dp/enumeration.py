"""Writing out the reachable part of a small model, with a row of probabilities per action."""

from typing import Any

import numpy as np

from cbm_baselines.dp.high_precision import MAX_ENTRIES, ExplicitModel
from cbm_baselines.dp.operators.base import CHUNK, BellmanOperator, Choices, Criterion, chunks
from cbm_envs.interface import Array

MAX_DENSE_STATES = 5_000  # for operators that compute a dense vector to find one row


def list_choices(
    operator: BellmanOperator, states: Array, criterion: Criterion
) -> tuple[ExplicitModel, Array] | None:
    """The explicit model on a closed set of `states`, and the decision of each of its choices.

    None if the model would be too large.
    """
    if len(states) * operator.n_actions > 4 * MAX_ENTRIES:
        return None
    pieces = []
    for part in chunks(len(states), 1 + CHUNK // operator.n_actions):
        at, shown, actions = operator.state_actions(states[part])
        pieces.append((at, *operator.outcome(shown, actions), operator.decisions(shown, actions)))
    *columns, decisions = map(np.concatenate, zip(*pieces, strict=True))
    found = Choices(*columns)
    # Of the actions that lead from one state to one post-decision state, keep the cheapest.
    order = np.lexsort((found.costs, found.post_states, found.states))
    pairs = np.array([found.states[order], found.post_states[order]])
    kept = order[np.diff(pairs, prepend=-1).any(axis=0)]
    found = Choices(*(column[kept] for column in found))
    post_states, first, rows = np.unique(found.post_states, return_index=True, return_inverse=True)
    transitions = list_rows(operator, post_states, states)
    if transitions is None or len(rows) > MAX_ENTRIES:
        return None
    weights = criterion.weight(found.durations)
    if not criterion.per_time:
        factors = criterion.discount_factor(found.durations[first])
        transitions = with_restarts(
            transitions, factors, weights[first], operator.start_among(states)
        )
    model = ExplicitModel(
        states.searchsorted(found.states), rows, found.costs, weights, transitions
    )
    return model, decisions[kept]


def list_rows(operator: BellmanOperator, post_states: Array, states: Array) -> Any:
    """The transition matrix from `post_states` to a closed set of `states`; None if too large."""
    from scipy.sparse import csr_array, vstack

    if not operator.sparse and len(post_states) * operator.n_states > MAX_DENSE_STATES**2:
        return None
    pieces, n_entries = [], 0
    at_once = 4096 if operator.sparse else 1 + MAX_ENTRIES // operator.n_states
    for part in chunks(len(post_states), at_once):
        pieces.append(operator.rows(post_states[part]))
        if (n_entries := n_entries + pieces[-1].nnz) > 2 * MAX_ENTRIES:
            return None
    transitions = csr_array(vstack(pieces, format="csr"))[:, states]
    transitions.sum_duplicates()
    transitions.eliminate_zeros()
    return transitions if transitions.nnz <= MAX_ENTRIES else None


def with_restarts(transitions: Any, factors: Array, restart: Array, start: Array) -> Any:
    """The transition matrix in which discounting has become a probability of starting again.

    Each row goes on as before with its discount factor, and with probability `restart`, which is 1
    less that factor, draws a state from the distribution `start`. If each step is then said to last
    `restart`, the time between restarts is 1 on average. So the average cost of the new chain is
    the discounted total of the old one.
    """
    from scipy.sparse import csr_array, diags_array

    again = csr_array(restart[:, None]) @ csr_array(start[None])
    restarting = csr_array(diags_array(factors) @ transitions + again)
    restarting.eliminate_zeros()
    return restarting
