"""Optima and costs of tiny decision processes in fractions, by trying every policy."""

import itertools
from fractions import Fraction

import numpy as np


def solve_linear(rows):
    """Gauss-Jordan elimination on rows whose last entry is the right-hand side."""
    for j in range(len(rows)):
        pivot = next(i for i in range(j, len(rows)) if rows[i][j])
        rows[j], rows[pivot] = rows[pivot], rows[j]
        rows[j] = [x / rows[j][j] for x in rows[j]]
        for i, row in enumerate(rows):
            if i != j and row[j]:
                rows[i] = [x - row[j] * y for x, y in zip(row, rows[j], strict=True)]
    return [row[-1] for row in rows]


def closure(moves):
    """`[s, t]`: whether t can follow from s."""
    return np.linalg.matrix_power(moves + np.eye(len(moves)), len(moves)) > 0


def chain_of(dense, choices):
    at = np.arange(len(choices)), choices
    rows = [[Fraction(x) for x in row] for row in dense.transitions[at]]
    matrix = [[x / sum(row) for x in row] for row in rows]
    return matrix, [Fraction(x) for x in dense.costs[at]], dense.durations[at]


def rates(dense, choices):
    """A policy's average cost from each state."""
    matrix, costs, durations = chain_of(dense, choices)
    n, follows = len(matrix), closure(np.array(matrix) > 0)
    rows = []
    for s in range(n):
        members = np.flatnonzero(follows[s])
        if not follows[members, s].all():  # transient: the mean of what follows
            rows.append([(s == t) - matrix[s][t] for t in range(n)] + [Fraction(0)])
            continue
        balance = [[(t == u) - matrix[u][t] for u in members] + [Fraction(0)] for t in members[1:]]
        shares = solve_linear([*balance, [Fraction(1)] * (len(members) + 1)])
        cost = sum(x * costs[t] for x, t in zip(shares, members, strict=True))
        time = sum(x * Fraction(durations[t]) for x, t in zip(shares, members, strict=True))
        rows.append([Fraction(s == t) for t in range(n)] + [cost / time])
    return solve_linear(rows)


def discounted(dense, choices, discount):
    """A policy's discounted cost from each state."""
    matrix, costs, durations = chain_of(dense, choices)
    factors = [1 + Fraction(x) for x in np.expm1(durations * np.log(discount))]
    states = range(len(matrix))
    return solve_linear(
        [[(s == t) - factors[s] * matrix[s][t] for t in states] + [costs[s]] for s in states]
    )


def policies(dense):
    return itertools.product(*(np.flatnonzero(np.isfinite(row)) for row in dense.costs))


def reachable(dense):
    allowed = np.isfinite(dense.costs)[..., None]
    return closure((dense.transitions * allowed).sum(axis=1) > 0)[0]
