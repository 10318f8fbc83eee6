"""Writing out the reachable part of a small form, choice by choice."""

from typing import Any, NamedTuple

import numpy as np

from cbm_baselines.dp.high_precision import MAX_ENTRIES, Listing
from cbm_baselines.dp.operators.base import BellmanOperator, Choices, Criterion, chunks
from cbm_envs.interface import Array

MAX_DENSE_STATES = 5_000  # for forms that work out a whole vector to find one row


class Listed(NamedTuple):
    """A listing, and the post in the form to which each of its choices leads."""

    listing: Listing
    post_states: Array


def list_choices(operator: BellmanOperator, states: Array, criterion: Criterion) -> Listed | None:
    """All choices of a closed set of `states`; None if they are too many."""
    if len(states) * operator.n_actions > 4 * MAX_ENTRIES:
        return None
    parts = [
        operator.choices(states[part])
        for part in chunks(len(states), 1 + 2**15 // operator.n_actions)
    ]
    found = Choices(*map(np.concatenate, zip(*parts, strict=True)))
    # Of the actions that lead from one state to one post, the cheapest.
    order = np.lexsort((found.costs, found.post_states, found.states))
    first = (
        np.diff(found.states[order], prepend=-1) | np.diff(found.post_states[order], prepend=-1)
    ) != 0
    found = Choices(*(column[order[first]] for column in found))
    post_states, example, rows = np.unique(
        found.post_states, return_index=True, return_inverse=True
    )
    laws = list_rows(operator, post_states, states)
    if laws is None or len(rows) > MAX_ENTRIES:
        return None
    if not criterion.per_time:
        keep, leak = (f(found.durations[example]) for f in (criterion.keep, criterion.weight))
        laws = with_restarts(laws, keep, leak, operator.start_among(states))
    weights = criterion.weight(found.durations)
    listing = Listing(states.searchsorted(found.states), rows, found.costs, weights, laws)
    return Listed(listing, found.post_states)


def list_rows(operator: BellmanOperator, post_states: Array, states: Array) -> Any:
    """The laws of `post_states` on a closed set of `states`, as a CSR array; None if too large."""
    from scipy.sparse import csr_array, vstack

    if not operator.sparse and len(post_states) * operator.n_states > MAX_DENSE_STATES**2:
        return None
    pieces, n_entries = [], 0
    for part in chunks(
        len(post_states), 4096 if operator.sparse else 1 + MAX_ENTRIES // operator.n_states
    ):
        pieces.append(operator.rows(post_states[part]))
        if (n_entries := n_entries + pieces[-1].nnz) > 2 * MAX_ENTRIES:
            return None
    laws = csr_array(vstack(pieces, format="csr"))[:, states]
    laws.sum_duplicates()
    laws.eliminate_zeros()
    return laws if laws.nnz <= MAX_ENTRIES else None


def with_restarts(laws: Any, keep: Array, leak: Array, start: Array) -> Any:
    """Discounting as a chance `leak` of starting again, by the law `start`.

    If each step is then said to last `leak`, a run lasts 1 on average, and the long-run rate is the
    discounted total from the start.
    """
    from scipy.sparse import csr_array, diags_array

    again = csr_array(leak[:, None]) @ csr_array(start[None])
    restarting = csr_array(diags_array(keep) @ laws + again)
    restarting.eliminate_zeros()
    return restarting
