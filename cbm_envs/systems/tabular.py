"""Any finite decision process, from users' arrays."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cbm_envs.arrays import Array
from cbm_envs.models.table import TableModel
from cbm_envs.models.wear import ROW_TOLERANCE
from cbm_envs.parameters import check_number, parameter
from cbm_envs.system import Case, System

# A machine that is good, worn or broken; action 0 runs it and action 1 renews it first.
EXAMPLE_TRANSITIONS = [
    [[0.8, 0.2, 0.0], [0.8, 0.2, 0.0]],
    [[0.0, 0.7, 0.3], [0.8, 0.2, 0.0]],
    [[0.0, 0.0, 1.0], [0.8, 0.2, 0.0]],
]
EXAMPLE_COSTS = [[0.0, 4.0], [1.0, 4.0], [12.0, 10.0]]


@dataclass(frozen=True, kw_only=True, eq=False)
class Tabular(System):
    """A Markov or semi-Markov decision process given as arrays. Without any, a small example.

    Observation: the state's number.
    Action: the action's number.

    Parameters:
        transitions: `P[s, a, s']`, dense or sparse; or a sparse matrix with a row `s * A + a` per
            state and action; or a list of one sparse matrix `P[s, s']` per action.
        costs: `c[s, a]`. `inf` forbids an action, whose transitions and duration are then ignored.
        durations: `t[s, a]`, or one number; by default 1.
        start: the state in which episodes start.
        on_forbidden: "raise" makes a forbidden action an error. "first_allowed" takes the state's
            first allowed action instead, for agents that cannot use masks.
        horizon: time per episode.
    """

    transitions: Any = None
    costs: Any = None
    durations: Any = None
    start: int = parameter(0, whole=True)
    on_forbidden: str = parameter("raise", choices=("raise", "first_allowed"))

    __eq__, __hash__ = object.__eq__, object.__hash__

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.transitions is None) != (self.costs is None):
            raise ValueError("give both transitions and costs")
        costs = _numbers("costs", EXAMPLE_COSTS if self.costs is None else self.costs)
        if costs.ndim != 2 or not costs.size:
            raise ValueError(f"costs must have shape [states, actions], got {costs.shape}")
        _reject("costs", np.isnan(costs) | (costs == -np.inf), costs, "must be a number or inf")
        allowed = np.isfinite(costs)
        if not allowed.any(axis=1).all():
            raise ValueError(f"costs forbid every action in state {allowed.any(axis=1).argmin()}")
        durations = _numbers("durations", 1.0 if self.durations is None else self.durations)
        if durations.shape not in ((), costs.shape):
            raise ValueError(f"durations must have shape {costs.shape}, got {durations.shape}")
        positive = np.isfinite(durations) & (durations > 0)
        durations = np.where(allowed, durations, 1.0)
        _reject("durations", allowed & ~positive, durations, "must be positive and finite")
        check_number("start", self.start, below=len(costs))
        given = EXAMPLE_TRANSITIONS if self.transitions is None else self.transitions
        table = _distributions(_sparse_rows(given, *costs.shape), allowed)
        for name, value in (("transitions", table), ("costs", costs), ("durations", durations)):
            object.__setattr__(self, name, value)

    def model(self) -> TableModel:
        allowed = np.isfinite(self.costs)
        fallback = -1 if self.on_forbidden == "raise" else allowed.argmax(axis=1)[:, None]
        stand_ins = np.where(allowed, np.arange(allowed.shape[1]), fallback)
        return TableModel(self.transitions, self.costs, self.durations, stand_ins, self.start)


def _numbers(name: str, value: Any) -> Array:
    try:
        return np.array(value.toarray() if hasattr(value, "toarray") else value, float, order="C")
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a rectangular array of numbers") from None


def _reject(name: str, bad: Array, values: Array, rule: str) -> None:
    if bad.any():
        state, action = np.argwhere(bad)[0]
        raise ValueError(
            f"{name} for state {state}, action {action} {rule}, got {values[state, action]:.9g}"
        )


def _sparse_rows(given: Any, n_states: int, n_actions: int) -> Any:
    """Any accepted form as a fresh CSR array `[state * action, state]`, never made dense."""
    from scipy import sparse

    flat = (n_states * n_actions, n_states)
    if isinstance(given, list | tuple) and given and all(map(sparse.issparse, given)):
        if [matrix.shape for matrix in given] != [(n_states, n_states)] * n_actions:
            raise ValueError(f"transitions needs {n_actions} matrices of {n_states} by {n_states}")
        by_state = np.arange(flat[0]).reshape(n_actions, n_states).T.ravel()
        return sparse.csr_array(sparse.vstack(given), dtype=float)[by_state]
    if not sparse.issparse(given):
        given = _numbers("transitions", given)
    if given.shape not in (flat, (n_states, n_actions, n_states)):
        raise ValueError(
            f"transitions must have shape {(n_states, n_actions, n_states)} or {flat} "
            f"to match costs, got {given.shape}"
        )
    return sparse.csr_array(given.reshape(flat), dtype=float, copy=True)


def _distributions(table: Any, allowed: Array) -> Any:
    table.sum_duplicates()
    rows = np.repeat(np.arange(allowed.size), np.diff(table.indptr))
    table.data[~allowed.ravel()[rows]] = 0
    table.data[(table.data < 0) & (table.data > -1e-12)] = 0  # as 1 - a - b can leave
    worst = np.zeros(allowed.size)
    improper = ~(np.isfinite(table.data) & (table.data >= 0))
    worst[rows[improper]] = table.data[improper]
    worst = worst.reshape(allowed.shape)
    _reject("transitions", worst != 0, worst, "must hold probabilities")
    totals = np.bincount(rows, table.data, allowed.size).reshape(allowed.shape)
    _reject("transitions", allowed & (abs(totals - 1) > ROW_TOLERANCE), totals, "must sum to 1")
    table.data /= np.where(allowed, totals, 1).ravel()[rows]
    table.eliminate_zeros()
    return table


CASES = [Case("Tabular-v0")]
