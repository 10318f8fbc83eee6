"""Mean times to absorption of sparse Markov chains, from which models get their longest life."""

import math
from typing import Any

import numpy as np

from cbm_envs.arrays import Array


def steps_to_failure(matrix: Any, failed: Array, starts: Array) -> float:
    """The longest mean time to a failed level or a closed class, from where `starts` can lead."""
    from scipy.sparse import csr_array, diags_array
    from scipy.sparse.csgraph import connected_components, dijkstra

    moves = csr_array(diags_array(1.0 - failed) @ csr_array(matrix))
    moves -= diags_array(moves.diagonal())
    moves.eliminate_zeros()
    _, classes = connected_components(moves, connection="strong")
    sources, targets = moves.nonzero()
    transient = np.isin(classes, classes[sources[classes[sources] != classes[targets]]])
    reached = np.isfinite(dijkstra(moves, indices=starts.nonzero()[0], min_only=True))
    # In a closed class that never fails, the time scale is at least the longest stay at a level.
    leaving = moves.sum(axis=1)
    stays = 1 / leaving[reached & (leaving > 0)]
    inside = moves[transient][:, transient]
    steps = mean_steps(inside, moves[transient][:, ~transient].sum(axis=1))
    return float(max(steps[reached[transient]].max(initial=1), stays.max(initial=1)))


def mean_steps(moves: Any, ending: Array) -> Array:
    """Mean steps until the end, given the probabilities of `moves` to other states and of `ending`.

    The probability of staying is never formed: it can round to 1.
    """
    from scipy.sparse import diags_array
    from scipy.sparse.linalg import splu

    leaving = np.ravel(moves.sum(axis=1)) + ending
    if not len(leaving):
        return leaving
    system = (diags_array(np.where(leaving > 0, leaving, 1)) - moves).tocsc()
    try:
        return np.asarray(abs(splu(system, "NATURAL").solve(1.0 * (leaving > 0))))
    except RuntimeError:  # singular: the end is too unlikely for double precision
        return np.full(len(leaving), math.inf)
