"""A Markov chain of deterioration between condition levels, and the file that stores it."""

import dataclasses
from typing import Any, Self

import numpy as np

from cbm_envs.arrays import Array
from cbm_envs.models.casting import real_numbers
from cbm_envs.models.wear import ROW_TOLERANCE, Wear
from cbm_envs.parameters import check_list, check_number, is_list
from cbm_envs.runtime.model_files import FilePath, Format

FORMAT = Format("cbm-markov-model", 1, "cbm fit --process markov")


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class MarkovChain:
    """A Markov chain of deterioration, as `cbm fit --process markov` estimates it.

    Give `transition` for a chain in discrete time, or `generator` for one in continuous time.

    Args:
        levels: The names of the levels, from best to worst.
        transition: Entry `[x, y]` is the probability of going from level `x` to `y` in one unit of
            time. With a `generator` it is computed, and must agree if it is given too.
        generator: Entry `[x, y]` is the rate of jumps from level `x` to `y`. Rows sum to 0.
        time_unit: Such as "years", or empty if unknown.

    Raises:
        ValueError: If a matrix lacks a row and a column per level, or its rows are not valid.

    Example:
        >>> from cbm_envs import MarkovChain
        >>> chain = MarkovChain(levels=["good", "poor"], generator=[[-0.5, 0.5], [0, 0]])
        >>> chain.transition.round(3).tolist()
        [[0.607, 0.393], [0.0, 1.0]]
    """

    levels: Any
    transition: Any = None
    generator: Any = None
    time_unit: str = ""

    def __post_init__(self) -> None:
        if not is_list(self.levels) or not 2 <= len({*map(str, self.levels)}) == len(self.levels):
            raise ValueError(f"levels must be two or more different names, got {self.levels!r}")
        if not isinstance(self.time_unit, str):
            raise ValueError(f"time_unit must be text, got {self.time_unit!r}")
        if self.transition is None and self.generator is None:
            raise ValueError("give a transition matrix or a generator")
        object.__setattr__(self, "levels", tuple(map(str, self.levels)))
        if self.transition is not None:
            object.__setattr__(self, "transition", self._checked("transition", 1))
        if self.generator is not None:
            object.__setattr__(self, "generator", self._checked("generator", 0))
            implied = self.matrix(1)
            if self.transition is not None and abs(self.transition - implied).max() > ROW_TOLERANCE:
                raise ValueError("transition is not the exponential of generator: give only one")
            object.__setattr__(self, "transition", implied)

    def _checked(self, name: str, total: int) -> Array:
        matrix, n = np.array(real_numbers(name, getattr(self, name)), float), len(self.levels)
        if matrix.shape != (n, n):
            raise ValueError(f"{name} needs a row and a column per level ({n}), got {matrix.shape}")
        signed = np.eye(n, dtype=bool) & (total == 0)
        sums_up = abs(matrix.sum(axis=1) - total) <= ROW_TOLERANCE * abs(matrix).max(axis=1)
        if not (np.isfinite(matrix).all() and (matrix[~signed] >= 0).all() and sums_up.all()):
            where = "" if total else " off the diagonal"
            raise ValueError(f"{name} must not be negative{where}, and rows must sum to {total}")
        return matrix

    @classmethod
    def load(cls, path: FilePath) -> Self:
        """Open a file from `cbm fit --process markov`.

        Args:
            path: The JSON file.

        Returns:
            The fitted chain.

        Raises:
            ValueError: If the file cannot be read, or does not hold a valid chain.

        Example:
            >>> from cbm_envs import MarkovChain
            >>> import json, pathlib, tempfile
            >>> stored = {"format": "cbm-markov-model", "version": 1, "levels": ["A", "B"]}
            >>> stored |= {"transition": [[0.9, 0.1], [0, 1]], "generator": None, "time_unit": ""}
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     path = pathlib.Path(folder, "chain.json")
            ...     _ = path.write_text(json.dumps(stored))
            ...     MarkovChain.load(path).levels
            ('A', 'B')
        """
        return FORMAT.load(path, cls)

    def matrix(self, interval: float) -> Array:
        """The transition matrix over some time.

        Args:
            interval: The time. Without a `generator`, a whole number.

        Returns:
            Entry `[x, y]` is the probability of being at level `y` that long after level `x`.

        Raises:
            ValueError: If `interval` is negative, or a fraction of a discrete chain's step.

        Example:
            >>> from cbm_envs import MarkovChain
            >>> MarkovChain(levels=[9, 8], transition=[[0.5, 0.5], [0, 1]]).matrix(2).tolist()
            [[0.25, 0.75], [0.0, 1.0]]
        """
        interval = check_number("interval", interval, whole=self.generator is None)
        if self.generator is None:
            matrix = np.linalg.matrix_power(self.transition, int(interval))
        else:
            from scipy.linalg import expm

            matrix = np.maximum(expm(self.generator * interval), 0)
        return np.asarray(matrix / matrix.sum(axis=1, keepdims=True))

    def wear(self, interval: Any) -> Wear:
        """The chain's deterioration, for use in a `Component`. Level 0 is the best.

        Args:
            interval: The length of a step, or a list of a model's inspection intervals.

        Returns:
            The transition probabilities between levels, for each interval.

        Raises:
            ValueError: If an interval is not positive, or a fraction of a discrete chain's step.

        Example:
            >>> from cbm_envs import Component, MarkovChain
            >>> chain = MarkovChain(levels=["good", "poor"], transition=[[0.5, 0.5], [0, 1]])
            >>> Component(wear=chain.wear(interval=2), replacement_cost=[1, 5]).n_levels
            2
        """
        intervals = check_list("interval", interval, above=0)
        return Wear.from_matrices([self.matrix(each) for each in intervals])
