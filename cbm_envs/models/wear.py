"""Deterioration: the random transition of a component from its post-decision level."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from cbm_envs.arrays import Array
from cbm_envs.models.casting import real_numbers, whole_numbers
from cbm_envs.runtime.memory import require_memory

ROW_TOLERANCE = 1e-6


def is_single(values: Array) -> Array:
    """Which values are exact in single precision, whatever type they have now."""
    with np.errstate(over="ignore"):
        return np.asarray(values == values.astype(np.float32))


def row_tolerance(n_entries: Array, single: Any) -> Array:
    """By how much rows of probabilities may miss 1. In `single` precision each entry adds to it."""
    return np.asarray(np.minimum(ROW_TOLERANCE + single * n_entries * 2.0**-24, 1e-3))


@dataclass(frozen=True, eq=False)
class Wear:
    """A component moves up by `jumps` with `probabilities`, and stops at its last level.

    Most are built by `from_increments` or `from_matrices`.

    Args:
        jumps: Whole numbers `[choice, load, level, outcome]`. An axis of length one means that wear
            does not depend on it. `choice` is the index of the inspection interval or, for an
            inspected component, its inspect bit. `load` is the sum of the others' `Component.load`.
        probabilities: The probability of each jump, in the same shape.

    Raises:
        ValueError: If the shapes differ, or a row is not a probability distribution.

    Example:
        >>> from cbm_envs import Wear
        >>> Wear([[[[0, 2]]]], [[[[0.75, 0.25]]]]).matrices(0, [0], 3)[0, 0].tolist()
        [0.75, 0.0, 0.25]
    """

    jumps: Array
    probabilities: Array

    def __post_init__(self) -> None:
        jumps = whole_numbers("wear jumps", self.jumps)
        probabilities = real_numbers("wear probabilities", self.probabilities)
        if jumps.ndim != 4 or jumps.shape != probabilities.shape or not jumps.size:
            raise ValueError(
                "wear jumps and probabilities must both have the shape [choice, load, level, "
                f"outcome], got {jumps.shape} and {probabilities.shape}"
            )
        totals = probabilities.sum(axis=-1, keepdims=True)
        errors = abs(totals[..., 0] - 1)
        off = ~(errors <= ROW_TOLERANCE)  # few rows or none, so only these get a closer look
        allowed = row_tolerance(
            (probabilities[off] != 0).sum(axis=-1), is_single(probabilities[off]).all(-1)
        )
        if not ((probabilities >= 0).all() and (errors[off] <= allowed).all()):
            raise ValueError(
                "wear probabilities must not be negative and must sum to 1, "
                f"got sums from {totals.min():g} to {totals.max():g}"
            )
        object.__setattr__(self, "jumps", jumps)
        object.__setattr__(self, "probabilities", probabilities / totals)

    @classmethod
    def from_increments(cls, probabilities: Any) -> Self:
        """Wear whose increments do not depend on the level.

        Args:
            probabilities: Entry `j` is the probability of rising `j` levels. Give one row, or one
                for each load of the other components: 0, 1, 2 and so on.

        Returns:
            The `Wear`.

        Raises:
            ValueError: If a row is not a probability distribution.

        Example:
            >>> from cbm_envs import Wear
            >>> Wear.from_increments([0.5, 0.5]).matrices(0, [0], 2)[0].tolist()
            [[0.5, 0.5], [0.0, 1.0]]
        """
        given = np.atleast_2d(real_numbers("wear probabilities", probabilities))
        if given.ndim != 2:
            raise ValueError(f"wear increments take one row or one per load, got {given.shape}")
        rows = given[None, :, None, :]
        return cls(np.broadcast_to(np.arange(rows.shape[-1]), rows.shape), rows)

    @classmethod
    def from_matrices(cls, matrices: Any) -> Self:
        """Wear from transition matrices.

        Args:
            matrices: Entry `[x, y]` is the probability of going from level `x` to `y`. Give one
                matrix, or one per choice, dense or sparse.

        Returns:
            The `Wear`.

        Raises:
            ValueError: If a matrix is not square, or a row is not a probability distribution.

        Example:
            >>> from cbm_envs import Wear
            >>> Wear.from_matrices([[0.5, 0.5], [0, 1]]).jumps[0, 0, 0].tolist()
            [0, 1]
        """
        dense = _dense(matrices)
        if dense.ndim not in (2, 3) or dense.shape[-1] != dense.shape[-2]:
            raise ValueError(f"wear matrices must be square, got shape {dense.shape}")
        targets, probabilities = sparse_rows(dense.reshape(-1, 1, *dense.shape[-2:]))
        return cls(targets - np.arange(dense.shape[-1])[:, None], probabilities)

    def rows(self, choice: Any, load: Any, level: Array, top: int) -> tuple[Array, Array]:
        """Next levels and their probabilities, `[..., outcome]`, for broadcastable arguments."""
        given = np.broadcast_arrays(choice, load, level)
        at = tuple(np.minimum(i, n - 1) for i, n in zip(given, self.jumps.shape, strict=False))
        return np.clip(given[2][..., None] + self.jumps[at], 0, top), self.probabilities[at]

    def matrices(self, choice: int, loads: Any, n_levels: int) -> Array:
        """Dense transition matrices `[len(loads), level, level]`."""
        levels = np.arange(n_levels)
        targets, probabilities = self.rows(choice, np.asarray(loads)[:, None], levels, n_levels - 1)
        n_rows = len(targets) * n_levels
        cells = targets + n_levels * np.arange(n_rows).reshape(-1, n_levels, 1)
        dense = np.bincount(cells.ravel(), probabilities.ravel(), n_rows * n_levels)
        return dense.reshape(-1, n_levels, n_levels)


def sparse_rows(dense: Array) -> tuple[Array, Array]:
    """The columns and the entries of each row that are not 0, padded with some that are."""
    width = max(1, int((dense != 0).sum(axis=-1).max()))
    columns = np.argsort(dense == 0, axis=-1, kind="stable")[..., :width]
    return columns, np.take_along_axis(dense, columns, axis=-1)


def _dense(matrices: Any) -> Array:
    if isinstance(matrices, list | tuple) or getattr(matrices, "dtype", None) == np.object_:
        matrices = [x.toarray() if hasattr(x, "toarray") else x for x in matrices]
    return real_numbers("wear matrices", matrices)


def require_table(n_entries: int, parameters: str) -> None:
    """Refuse wear tables that would not fit, naming the `parameters` that size them."""
    require_memory(48 * n_entries, "The tables of wear", f"Choose a coarser {parameters}.")
