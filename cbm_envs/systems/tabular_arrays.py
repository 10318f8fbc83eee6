"""Reading users' arrays, in any of the usual layouts, into one checked sparse table."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from cbm_envs.arrays import Array
from cbm_envs.models.casting import real_numbers
from cbm_envs.models.wear import ROW_TOLERANCE, is_single, row_tolerance

# The order of the axes of `transitions`.
BY_STATE, BY_ACTION, ACTION_LAST = "state-action-next", "action-state-next", "state-next-action"
LAYOUTS = (BY_STATE, BY_ACTION, ACTION_LAST)


class AmbiguousLayoutWarning(UserWarning):
    """A table has as many actions as states, and nothing says which axis is which. Give `layout`.

    Example:
        >>> import warnings, gymnasium as gym, numpy as np, cbm_envs
        >>> matrices = [np.array([[0.5, 0.5], [0, 1]]), np.array([[1, 0], [1, 0]])]
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     _ = gym.make("cbm/Tabular-v0", transitions=matrices, costs=np.ones((2, 2)))
        >>> caught[-1].category.__name__
        'AmbiguousLayoutWarning'
    """


class _Given(NamedTuple):
    """Transitions as they came: a CSR array of `rows` over the first two axes of `shape`."""

    rows: Any
    shape: tuple[int, ...]
    usual: str  # the layout of this container where its shape cannot tell
    doubtful: bool = False  # whether people use this container for another layout too


def read_transitions(value: Any, layout: str) -> Any:
    """A fresh CSR array `[state * action, state]`. Sparse input is never made dense."""
    given = _read(value, layout)
    first, second, third = given.shape
    fits = {BY_STATE: first == third, BY_ACTION: second == third, ACTION_LAST: first == second}
    possible = [name for name in LAYOUTS if fits[name] and layout in ("auto", name)]
    if not possible:
        wanted = "[S, A, S], [A, S, S] or [S, S, A]" if layout == "auto" else f"of {layout=}"
        raise ValueError(f"transitions must have the shape {wanted}, got {given.shape}")
    if len(possible) == 1:
        return _by_state(given, possible[0])
    if given.doubtful and (_by_state(given, BY_STATE) != _by_state(given, BY_ACTION)).nnz:
        warnings.warn(
            f"transitions has {first} matrices, for {first} states and as many actions, and was "
            f"read as {given.usual}. Say which is meant: layout={BY_ACTION!r} for a matrix per "
            f"action, or layout={BY_STATE!r} for one per state",
            AmbiguousLayoutWarning,
            stacklevel=2,
        )
    return _by_state(given, given.usual)


def _read(value: Any, layout: str) -> _Given:
    from scipy import sparse

    if parts := _parts(value, rank=2):
        matrices = [_real_matrix(part) for part in parts]
        shapes = sorted({matrix.shape for matrix in matrices})
        if len(shapes) > 1 or len(shapes[0]) != 2:
            raise ValueError(f"transitions needs matrices of one shape, got {shapes}")
        rows = sparse.vstack([sparse.csr_array(matrix, dtype=float) for matrix in matrices], "csr")
        dense = not any(map(sparse.issparse, matrices))
        # A list of dense matrices is also what NumPy makes one array of, and reads like it.
        usual = BY_STATE if dense and isinstance(value, list | tuple) else BY_ACTION
        return _Given(sparse.csr_array(rows), (len(matrices), *shapes[0]), usual, dense)
    array = _real_matrix(value)
    shape = tuple(array.shape)
    if len(shape) == 2 and all(shape) and shape[0] % shape[1] == 0 and layout != ACTION_LAST:
        n_states, n_actions = shape[1], shape[0] // shape[1]
        first_two = (n_actions, n_states) if layout == BY_ACTION else (n_states, n_actions)
        shape = (*first_two, n_states)
    if len(shape) != 3 or not all(shape):
        raise ValueError(
            f"transitions must have three axes, or the shape [S * A, S], got {array.shape}"
        )
    rows = sparse.csr_array(array.reshape((shape[0] * shape[1], shape[2])), dtype=float, copy=True)
    return _Given(rows, shape, BY_STATE)


def _real_matrix(value: Any) -> Any:
    """Transitions as real numbers, sparse if they came so."""
    from scipy import sparse

    if not sparse.issparse(value):
        return real_numbers("transitions", value)
    if value.dtype.kind == "c":
        real_numbers("transitions", value.tocoo().data)  # refuses imaginary parts
        return value.real
    return value


def _parts(value: Any, rank: int) -> list[Any]:
    """The items of an object array, or of a list or tuple that holds arrays of this `rank`."""
    if isinstance(value, np.ndarray) and value.dtype == object and value.ndim == 1:
        return list(value)
    listed = isinstance(value, list | tuple)
    return list(value) if listed and any(getattr(x, "ndim", 0) == rank for x in value) else []


def _by_state(given: _Given, layout: str) -> Any:
    from scipy import sparse

    first, second, third = given.shape
    if layout == BY_STATE:
        return given.rows
    if layout == BY_ACTION:
        return given.rows[np.arange(first * second).reshape(first, second).T.ravel()]
    entries = given.rows.tocoo()
    states, targets = np.divmod(entries.row.astype(np.int64), second)
    at = states * third + entries.col, targets
    return sparse.csr_array((entries.data, at), shape=(first * third, first))


def read_per_action(name: str, value: Any, shape: tuple[int, int], layout: str) -> Array:
    """Costs or durations as `[state, action]`, from that shape or, where it tells, its reverse."""
    vectors = _parts(value, rank=1)
    table = np.array(real_numbers(name, vectors or value), order="C")  # a copy of our own
    if table.shape not in (shape, shape[::-1]):
        raise ValueError(
            f"{name} must have the shape [states, actions], which transitions give as {shape}, "
            f"got {table.shape}"
            + ". Average what depends on the next state over that state"
            * (table.ndim == 3)
        )
    if table.shape != shape:
        return table.T.copy()
    if vectors and shape[0] == shape[1] and layout != BY_STATE and (table != table.T).any():
        warnings.warn(
            f"{name} has {shape[0]} vectors, for {shape[0]} states and as many actions, and was "
            f"read as one per state. Pass one array [state, action]: numpy.column_stack makes it "
            "from a vector per action, and numpy.array from one per state",
            AmbiguousLayoutWarning,
            stacklevel=2,
        )
    return table


def reject(name: str, bad: Array, values: Array, rule: str) -> None:
    """Name the first state and action that is `bad`."""
    if bad.any():
        state, action = np.argwhere(bad)[0]
        raise ValueError(
            f"{name} for state {state}, action {action} {rule}, got {values[state, action]:.9g}"
        )


def normalise(table: Any, allowed: Array) -> None:
    """Check that the rows of `allowed` actions are distributions, and make them exactly so."""
    table.sum_duplicates()
    if _needs_no_change(table, allowed):
        return
    rows = np.repeat(np.arange(allowed.size), np.diff(table.indptr))

    def per_row(values: Array) -> Array:
        return np.bincount(rows, values, allowed.size).reshape(allowed.shape)

    table.data[~allowed.ravel()[rows]] = 0
    single = per_row(~is_single(table.data)) == 0
    below = np.flatnonzero(table.data < 0)
    slack = np.where(single.ravel()[rows[below]], ROW_TOLERANCE, 1e-12)
    table.data[below[table.data[below] > -slack]] = 0  # as 1 - a - b can leave
    worst = np.zeros(allowed.shape)
    improper = ~(np.isfinite(table.data) & (table.data >= 0))
    worst.flat[rows[improper]] = table.data[improper]
    reject("transitions", worst != 0, worst, "must hold probabilities")
    totals = per_row(table.data)
    off = abs(totals - 1) > row_tolerance(per_row(table.data != 0), single)
    reject("transitions", allowed & off, totals, "must sum to 1")
    table.data /= np.where(allowed, totals, 1).ravel()[rows]
    table.eliminate_zeros()


def _needs_no_change(table: Any, allowed: Array) -> bool:
    """Whether just the allowed actions have rows, each a distribution up to the last bits."""
    has_row = np.diff(table.indptr) > 0
    if (has_row != allowed.ravel()).any() or not table.data.min() > 0:
        return False
    totals = np.add.reduceat(table.data, table.indptr[:-1][has_row])
    return bool(abs(totals - 1).max() <= 8 * np.finfo(float).eps)
