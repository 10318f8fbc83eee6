"""Policy evaluation by a sparse linear solve, and the closed classes of a Markov chain."""

from typing import Any

import numpy as np

from cbm_envs.interface import Array
from cbm_envs.runtime.compiler import compiled

DIRECT_BELOW = 3_000  # states: factorise at once
DIRECT_AT_MOST = 300_000  # states: factorise if the iteration fails


def policy_values(
    matrix: Any, costs: Array, gamma: Array, weight: Array, anchor: int, guess: Array | None = None
) -> Array | None:
    """Solve `v + weight * v[anchor] = costs + gamma * (matrix @ v)`; None if that fails.

    `gamma` has each state's discount factor. The policy's residual is then `v[anchor]` in every
    state. Large systems use GMRES, preconditioned by a backward Gauss-Seidel sweep. As wear leads
    to higher state numbers, that sweep alone accounts for all wear between one replacement and the
    next.
    """
    from scipy import sparse
    from scipy.sparse import linalg

    n = len(costs)
    if n >= DIRECT_BELOW and matrix.nnz > 1.2 * n:  # a nearly deterministic chain has no fill-in

        def sweep(x: Array) -> Array:
            return _sweep(matrix.indptr, matrix.indices, matrix.data, gamma, x)

        def apply(x: Array) -> Array:
            v = sweep(x)
            product: Array = v - gamma * (matrix @ v) + weight * v[anchor]
            return product

        start = np.zeros(n) if guess is None else guess
        left = costs - (start - gamma * (matrix @ start) + weight * start[anchor])
        operator = linalg.LinearOperator((n, n), apply, dtype=float)
        target = 1e-12 * float(np.linalg.norm(costs))
        rounds = 20 if n > DIRECT_AT_MOST else 8
        x, failed = linalg.gmres(operator, left, rtol=0, atol=target, restart=50, maxiter=rounds)
        if not failed or n > DIRECT_AT_MOST or np.linalg.norm(apply(x) - left) < 100 * target:
            return np.asarray(start + sweep(x)) if np.isfinite(x).all() else None
    column = sparse.csr_array((weight, (np.arange(n), np.full(n, anchor))), (n, n))
    system = sparse.eye_array(n) - sparse.diags_array(gamma) @ matrix + column
    try:
        values: Array = linalg.splu(system.tocsc()).solve(costs)
    except RuntimeError:  # singular: the policy has several closed classes
        return None
    return values if np.isfinite(values).all() else None


def closed_classes(matrix: Any) -> list[Array]:
    """The sets of states that a chain, once there, never leaves."""
    from scipy.sparse.csgraph import connected_components

    matrix.sum_duplicates()  # SciPy's search never ends on repeated entries
    n_parts, part = connected_components(matrix, connection="strong")
    sources = np.repeat(part, np.diff(matrix.indptr))
    leaky = np.zeros(n_parts, bool)
    leaky[sources[sources != part[matrix.indices]]] = True
    states = np.flatnonzero(~leaky[part])
    states = states[np.argsort(part[states], kind="stable")]
    return np.split(states, np.flatnonzero(np.diff(part[states])) + 1)


@compiled
def _sweep(starts: Array, columns: Array, probabilities: Array, gamma: Array, x: Array) -> Array:
    """Back substitution with the upper triangle of `I - gamma * P`."""
    v = np.empty(len(x))
    for s in range(len(x) - 1, -1, -1):
        total = stay = 0.0
        for k in range(starts[s], starts[s + 1]):
            if columns[k] > s:
                total += probabilities[k] * v[columns[k]]
            elif columns[k] == s:
                stay += probabilities[k]
        v[s] = (x[s] + gamma[s] * total) / max(1 - gamma[s] * stay, 1e-3)
    return v
