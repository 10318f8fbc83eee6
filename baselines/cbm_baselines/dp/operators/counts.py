"""The count form: exchangeable components are counted per level, group by group."""

import itertools
import math
from functools import cache, partial

import numpy as np

from cbm_baselines.dp.operators.base import Best
from cbm_baselines.dp.operators.binomial_passes import (
    REVERSAL,
    Passes,
    apply_passes,
    relax_counts,
    sorted_levels,
)
from cbm_baselines.dp.operators.factored import NOTHING, FactoredOperator
from cbm_baselines.dp.operators.simplex import Simplex
from cbm_envs.interface import Array, Component, ComponentModel
from cbm_envs.runtime.threads import in_parallel, in_stages, n_threads

Block = tuple[int, ...]  # how many components work in each group, which fixes the load

PASS_WORK = 8  # operations per cell
# With fewer states, each thread takes whole blocks, in a box of its own. With more, boxes would
# take too much memory, and the threads share each pass.
SIDE_BY_SIDE_BELOW = 500_000


class _Group:
    """One axis: the counts of identical components at each working level. The rest have failed.

    Cells are ordered by the number working, so those that k working components can reach come
    first.
    """

    def __init__(self, component: Component, positions: list[int]) -> None:
        self.component, self.positions, self.n = component, positions, len(positions)
        self.simplex = Simplex(component.n_levels - 1, self.n)
        self.load = int(component.load[0])
        self.prices = np.where(component.replaceable, component.replacement_cost, np.inf)

    def count(self, levels: Array) -> Array:
        """`[n, level]`, from the levels of this group's components."""
        width = self.component.n_levels
        flat = (levels + width * np.arange(len(levels))[:, None]).ravel()
        return np.bincount(flat, minlength=width * len(levels)).reshape(-1, width)

    def passes(self, matrix: Array, n_working: int, transposed: bool) -> Passes:
        """A step of wear as one pass per pair of levels.

        In time, components leave the highest level first, so that none moves twice, and each tries
        the levels above its own from the top down. An expectation takes these passes in reverse.
        """
        top = len(matrix) - 1
        a, b = np.triu_indices(top + 1, 1)
        left = np.triu(matrix).cumsum(axis=1)[a, b]  # the chance of not having gone further
        probabilities = np.divide(matrix[a, b], left, out=np.zeros(len(a)), where=left > 0)
        # Level a sinks from the highest place, past the levels above it, to its own.
        places, probabilities = np.append(REVERSAL, top - (b - a)), np.append(0, probabilities)
        if transposed:
            places, probabilities = places[::-1].copy(), probabilities[::-1].copy()
        return Passes(places, probabilities, self.simplex.below, n_working, transposed)


class CountOperator(FactoredOperator):
    """The multinomial step factors into one binomial pass per pair of levels."""

    def __init__(self, model: ComponentModel) -> None:
        self.groups = [_Group(kind, at) for kind, at in model.kinds.items()]
        super().__init__(model, tuple(group.simplex.size for group in self.groups))
        # Each component may add a rounding error in each pass that it takes part in.
        self.rounding = max(self.rounding, 2 * sum(model.sizes) * float(np.finfo(float).eps))
        options = [range(g.n + 1) if g.load else [g.n] for g in self.groups]
        self._blocks = {block: self._boxes(block) for block in itertools.product(*options)}
        self._passes = cache(self._find_passes)

    def cells(self, levels: Array) -> Array:
        cells = np.zeros(len(levels), np.int64)
        for group in self.groups:
            own = group.simplex.rank(group.count(levels[:, group.positions]))
            cells = cells * group.simplex.size + own
        return cells

    def levels(self, cells: Array) -> Array:
        if len(self.groups) == 1:
            return sorted_levels(cells.astype(np.int64), self.groups[0].simplex.below)
        levels = np.empty((len(cells), len(self.model.components)), np.int64)
        for group, own in zip(self.groups, np.unravel_index(cells, self.shape), strict=True):
            levels[:, group.positions] = sorted_levels(own.copy(), group.simplex.below)
        return levels

    def replaced(self, levels: Array, cells: Array) -> Array:
        replaced, after = np.zeros(levels.shape, bool), self.levels(cells)
        rows = np.arange(len(levels))
        for group in self.groups:
            at = group.positions
            left = group.count(levels[:, at]) - group.count(after[:, at])
            for i in at:  # among equals, the first ones
                replaced[:, i] = left[rows, levels[:, i]] > 0
                left[rows, levels[:, i]] -= 1
        return replaced

    def expect(self, values: Array, mode: int, out: Array, scratch: Array = NOTHING) -> None:
        source, target = values.reshape(self.shape), out.reshape(self.shape)
        n = min(n_boxes(self.n_states), len(self._blocks))
        waiting = iter(list(self._blocks.items())[::-1])  # the largest first
        rooms = [scratch if len(scratch) and not t else self.buffer(f"box {t}") for t in range(n)]

        def take_blocks(thread: int) -> None:
            room = rooms[thread]
            for block, (own, reach) in waiting:
                read = source[reach]
                box = room[: read.size].reshape(read.shape)
                box[...] = read
                _wear(box, self._passes(block, mode, False), all_threads=n == 1)
                target[own] = box[own]

        in_parallel(take_blocks, n)

    def push(self, mass: Array, mode: int, out: Array) -> None:
        source, target = mass.reshape(self.shape), out.reshape(self.shape)
        for block, (own, reach) in self._blocks.items():
            if source[own].any():
                box = np.zeros(source[reach].shape)
                box[own] = source[own]
                _wear(box, self._passes(block, mode, True), all_threads=True)
                target[reach] += box

    def relax(self, best: Best, group: int) -> None:
        for axis, own in enumerate(self.groups):
            if own.component.group == group:
                relax_counts(best, _around(self.shape, axis), own.simplex.below, own.prices)

    def _boxes(self, block: Block) -> tuple[tuple[slice, ...], tuple[slice, ...]]:
        """The cells of a block, and those that they can reach."""
        pairs = list(zip(self.groups, block, strict=True))
        own = (slice(g.simplex.up_to(k - 1) if g.load else 0, g.simplex.up_to(k)) for g, k in pairs)
        return tuple(own), tuple(slice(g.simplex.up_to(k)) for g, k in pairs)

    def _find_passes(self, block: Block, mode: int, transposed: bool) -> list[Passes]:
        load = sum(k * group.load for group, k in zip(self.groups, block, strict=True))
        found = []
        for group, n_working in zip(self.groups, block, strict=True):
            wear, others = self.model.wear_of(group.component), max(0, load - group.load)
            matrix = wear.matrices(mode, [others], group.component.n_levels)[0]
            found.append(group.passes(matrix, n_working, transposed))
        return found


def n_boxes(n_states: int) -> int:
    """How many blocks may be worked on at once."""
    return n_threads(PASS_WORK * n_states) if n_states < SIDE_BY_SIDE_BELOW else 1


def _wear(box: Array, passes: list[Passes], all_threads: bool) -> None:
    for axis, own in enumerate(passes):
        task = partial(apply_passes, box.reshape(_around(box.shape, axis)), own)
        in_stages(task, len(own.probabilities), PASS_WORK * box.size if all_threads else 0)


def _around(shape: tuple[int, ...], axis: int) -> tuple[int, int, int]:
    """The sizes before an axis, of it, and after it."""
    return math.prod(shape[:axis]), shape[axis], math.prod(shape[axis + 1 :])
