"""A block's state space, and expectations over its wear in every mode at once."""

import abc
import math
from functools import cached_property
from typing import Any

import numpy as np

from cbm_baselines.dp.operators.counts import CountOperator
from cbm_envs.interface import Array, Component, ComponentModel, Wear


class Space(abc.ABC):
    """`wears[slot]` has a component's transition matrices, as CSR `[mode * level, next level]`."""

    levels: Array  # [state, slot]

    def __init__(self, wears: list[Any]) -> None:
        self.wears = wears
        self.sizes = [wear.shape[1] for wear in wears]
        self.n_modes = wears[0].shape[0] // self.sizes[0]

    @abc.abstractmethod
    def cells(self, levels: Array) -> Array:
        """The state of each row of levels."""

    @abc.abstractmethod
    def expect(self, values: Array) -> Array:
        """`[mode, state]`: the expected `values` after wear."""

    @abc.abstractmethod
    def push(self, mass: Array, mode: int) -> Array:
        """The distribution after wear, from the distribution `mass`."""

    @cached_property
    def matrices(self) -> list[Array]:
        pairs = zip(self.wears, self.sizes, strict=True)
        return [wear.toarray().reshape(-1, size, size) for wear, size in pairs]


class Product(Space):
    """The product of the components' levels, with an axis for each."""

    def __init__(self, wears: list[Any]) -> None:
        super().__init__(wears)
        self.levels = np.indices(self.sizes).reshape(len(wears), -1).T

    @staticmethod
    def seconds(sizes: list[int]) -> float:
        """About the time of one mode's expectation."""
        return 1e-9 * math.prod(sizes) * sum(1.2 + size / 12 for size in sizes)

    def cells(self, levels: Array) -> Array:
        return np.asarray(np.ravel_multi_index(tuple(levels.T), self.sizes))

    def expect(self, values: Array) -> Array:
        if len(self.wears) == 1:
            return np.asarray(self.wears[0] @ values).reshape(self.n_modes, -1)
        ahead = np.empty((self.n_modes, len(values)))
        at_once = 1 + 2**15 // len(values)
        for first in range(0, self.n_modes, at_once):
            modes, found = slice(first, first + at_once), values[None]
            # Each product takes the last axis and puts it first, so all end up in their order.
            for matrix, size in zip(self.matrices[::-1], self.sizes[::-1], strict=True):
                found = matrix[modes] @ found.reshape(len(found), -1, size).transpose(0, 2, 1)
            ahead[modes] = found.reshape(len(found), -1)
        return ahead

    def push(self, mass: Array, mode: int) -> Array:
        if len(self.wears) == 1:  # it may have too many modes for dense matrices
            return np.asarray(mass @ self.wears[0][mode * len(mass) : (mode + 1) * len(mass)])
        for matrix, size in zip(self.matrices, self.sizes, strict=True):
            mass = mass.reshape(size, -1).T @ matrix[mode]
        return mass.ravel()

    def rows(self, modes: Array, states: Array) -> Array:
        """The transition probabilities from these post-decision states, as a dense matrix."""
        rows = np.ones((len(states), 1))
        for wear, size, own in zip(self.wears, self.sizes, self.levels[states].T, strict=True):
            factor = wear[modes * size + own].toarray()
            rows = (rows[:, :, None] * factor[:, None]).reshape(len(states), -1)
        return rows


class Counts(Space):
    """Symmetry reduction: exchangeable components are sorted by level. Wear must not decrease."""

    def __init__(self, wears: list[Any], kinds: tuple[int, ...]) -> None:
        super().__init__(wears)
        components = {
            kind: Component(wear=Wear.from_matrices(matrix), replacement_cost=np.zeros(size))
            for kind, matrix, size in zip(kinds, self.matrices, self.sizes, strict=True)
        }
        model = ComponentModel([components[kind] for kind in kinds], waits=[1.0] * self.n_modes)
        self._operator = CountOperator(model)
        self.levels = self._operator.levels(np.arange(self._operator.n_states))

    @staticmethod
    def n_states(counts: list[tuple[int, int]]) -> int:
        """For each kind, `counts` has its numbers of components and of levels."""
        return math.prod(math.comb(n + size - 1, n) for n, size in counts)

    @staticmethod
    def seconds(counts: list[tuple[int, int]]) -> float:
        passes = sum(math.comb(size, 2) * (2 + n / size) for n, size in counts)
        return 5e-5 + 0.7e-9 * Counts.n_states(counts) * passes

    def cells(self, levels: Array) -> Array:
        return self._operator.cells(levels)

    def expect(self, values: Array) -> Array:
        ahead = np.empty((self.n_modes, len(values)))
        for mode, out in enumerate(ahead):
            self._operator.expect(values, mode, out)
        return ahead

    def push(self, mass: Array, mode: int) -> Array:
        out = np.zeros(len(mass))
        self._operator.push(mass, mode, out)
        return out
