"""The Bellman operator under symmetry reduction (lumping): identical components are counted.

A group of n identical components with L levels has L ** n joint states, but only C(n + L - 1, n)
vectors of counts per level. Each group is one axis of the tensor of states. The components at one
level move by a multinomial distribution, which `binomial_passes` applies without a matrix.

Guarantee: if the shared costs are symmetric (see `symmetry`), the lumped model has the same optimal
values as the full one. This is lumpability in the sense of Kemeny and Snell (1960).

Assumptions, which `plan` checks: wear never lowers a level, a replacement makes a component new,
and a component's load is the same at every working level and zero once failed. Repairs and a
capacity are left to `joint_options`.
"""

import copy
import itertools
import math
from collections.abc import Callable, Iterator
from functools import cache, cached_property, partial, reduce

import numpy as np

from cbm_baselines.dp.operators.base import BellmanOperator, Best, chunks
from cbm_baselines.dp.operators.binomial_passes import (
    REVERSAL,
    Passes,
    Replacements,
    apply_passes,
    minimise_counts,
    sorted_levels,
)
from cbm_baselines.dp.operators.factored import EMPTY, FactoredOperator
from cbm_baselines.dp.operators.failures_last import Slices, expect_failures, factor
from cbm_baselines.dp.operators.simplex import Simplex
from cbm_envs.interface import REPLACE, Array, Component, ComponentModel
from cbm_envs.runtime.threads import Share, in_parallel, in_stages, n_threads

Block = tuple[int, ...]  # how many components work in each group, which fixes the load

PASS_WORK = 8  # operations per cell
# With fewer states, each thread takes whole blocks, in a box of its own. With more, boxes would
# take too much memory, and the threads share each pass.
SIDE_BY_SIDE_BELOW = 500_000
FACTORED_FROM = 20_000  # states
MOST_GROWTH = 1e6  # of rounding errors, in a proposal


class _Group:
    """One axis: the counts of identical components at each working level. The rest have failed.

    Cells are ordered by the number working, so those that k working components can reach come
    first.
    """

    def __init__(self, component: Component, positions: list[int]) -> None:
        self.component, self.positions, self.n = component, positions, len(positions)
        self.simplex = Simplex(component.n_levels - 1, self.n)
        self.load = int(component.load[0])
        table = component.actions
        self.costs = np.where(table.allowed[:, REPLACE], table.costs[:, REPLACE], np.inf)

    @cached_property
    def slices(self) -> Slices:
        return Slices.of(self.simplex)

    def count(self, levels: Array) -> Array:
        """The counts `[n, level]`, from the levels of this group's components."""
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
        left = np.triu(matrix).cumsum(axis=1)[a, b]  # the probability of not going further
        probabilities = np.divide(matrix[a, b], left, out=np.zeros(len(a)), where=left > 0)
        # Level a sinks from the highest place, past the levels above it, to its own.
        places, probabilities = np.append(REVERSAL, top - (b - a)), np.append(0, probabilities)
        if transposed:
            places, probabilities = places[::-1].copy(), probabilities[::-1].copy()
        return Passes(places, probabilities, self.simplex.below[:top], n_working, transposed)


class CountOperator(FactoredOperator):
    """The code of the options says how many components of each group and level are replaced.

    Those numbers form a vector of counts too, with the components that are left alone in the place
    of level 0. The code is that vector's cell, numbered backwards so that no maintenance has the
    code 0.
    """

    def __init__(self, model: ComponentModel) -> None:
        self.groups = [_Group(kind, at) for kind, at in model.kinds.items()]
        shape = tuple(group.simplex.size for group in self.groups)
        super().__init__(model, shape, n_codes=math.prod(shape))
        # Each component may add a rounding error in each pass that it takes part in.
        self.rounding = max(self.rounding, 2 * sum(model.sizes) * float(np.finfo(float).eps))
        working = [range(g.n + 1) if g.load else [g.n] for g in self.groups]
        self._blocks = {block: self._boxes(block) for block in itertools.product(*working)}
        self._passes = cache(self._find_passes)
        self._factored: Callable[[Block, int], list[tuple[Array, Passes]] | None] = lambda *_: None

    def approximation(self) -> BellmanOperator | None:
        """The same with `failures_last`, in each block where that loses few digits."""
        gains = all(group.load and group.simplex.length > 1 for group in self.groups)
        if not gains or self.n_states < FACTORED_FROM:
            return None
        _ = self.state_costs, self.mode_costs  # for both to share
        quick = copy.copy(self)
        quick._factored, quick.rounding = cache(self._find_factors), self.rounding * 100
        return quick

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

    def add_up(self, terms: dict[Component, Array]) -> Array:
        each = []
        for group in self.groups:
            own, sums = terms[group.component], np.empty(group.simplex.size, np.uint8)
            for part in chunks(len(sums)):
                counts = group.simplex.vectors(np.arange(part.start, part.stop))
                sums[part] = counts @ (own[:-1] - own[-1]) + group.n * own[-1]
            each.append(sums)
        return reduce(lambda outer, inner: np.add.outer(outer, inner).ravel(), each)

    def encode(self, levels: Array, options: Array) -> Array:
        return self.n_states - 1 - self.cells(levels * (options == REPLACE))

    def decode(self, levels: Array, codes: Array) -> Array:
        options, replaced = np.zeros(levels.shape, bool), self.levels(self.n_states - 1 - codes)
        rows = np.arange(len(levels))
        for group in self.groups:
            left = group.count(replaced[:, group.positions])
            left[:, 0] = 0  # these are the components that are left alone
            for i in group.positions:  # of those at one level, the first are replaced
                options[:, i] = left[rows, levels[:, i]] > 0
                left[rows, levels[:, i]] -= 1
        return options

    def expect(self, values: Array, mode: int, out: Array, scratch: Array = EMPTY) -> None:
        source, target = values.reshape(self.shape), out.reshape(self.shape)
        factored = {block: self._factored(block, mode) for block in self._blocks}
        quick = iter([item for item in self._blocks.items() if factored[item[0]]][::-1])
        queue = iter([item for item in self._blocks.items() if not factored[item[0]]][::-1])
        n = min(n_boxes(self.n_states), len(self._blocks))
        rooms = [scratch if len(scratch) and not t else self.buffer(f"box {t}") for t in range(n)]

        def take_factored(_: int) -> None:
            for block, (own, reach) in quick:
                target[own] = self._expect_factored(source[reach], block, factored[block] or [])

        def take_blocks(thread: int) -> None:
            for block, (own, reach) in queue:
                read = source[reach]
                box = rooms[thread][: read.size].reshape(read.shape)
                box[...] = read
                _wear(box, self._passes(block, mode, False), all_threads=n == 1)
                target[own] = box[own]
            if n > 1:  # without waiting for the others
                take_factored(thread)

        # Threads take blocks from common queues, the largest first.
        in_parallel(take_blocks, n)
        if n == 1 and any(factored.values()):
            in_parallel(take_factored, n_threads(PASS_WORK * self.n_states))

    def _expect_factored(
        self, box: Array, block: Block, factored: list[tuple[Array, Passes]]
    ) -> Array:
        for axis, (group, (odds, passes)) in enumerate(zip(self.groups, factored, strict=True)):
            shape, around = box.shape, np.ascontiguousarray(box).reshape(_around(box.shape, axis))
            box = expect_failures(around, group.slices, odds, block[axis])
            apply_passes(box, passes, Share(0, len(passes.places), 0, 1))
            box = box.reshape(*shape[:axis], -1, *shape[axis + 1 :])
        return box

    def push(self, mass: Array, mode: int, out: Array) -> None:
        source, target = mass.reshape(self.shape), out.reshape(self.shape)
        for block, (own, reach) in self._blocks.items():
            if source[own].any():
                box = np.zeros(source[reach].shape)
                box[own] = source[own]
                _wear(box, self._passes(block, mode, True), all_threads=True)
                target[reach] += box

    def minimise(self, best: Best, group: int) -> None:
        for axis, own in enumerate(self.groups):
            if own.component.group == group:
                shape = _around(self.shape, axis)
                place, recent = shape[2] * len(self.modes), np.full((len(own.costs), 2), -1)
                replacements = Replacements(own.costs, own.simplex.below, place, recent)
                minimise_counts(best, shape, replacements)

    def _boxes(self, block: Block) -> tuple[tuple[slice, ...], tuple[slice, ...]]:
        """The cells of a block, and those that they can reach."""
        pairs = list(zip(self.groups, block, strict=True))
        own = (slice(g.simplex.up_to(k - 1) if g.load else 0, g.simplex.up_to(k)) for g, k in pairs)
        return tuple(own), tuple(slice(g.simplex.up_to(k)) for g, k in pairs)

    def _matrices(self, block: Block, mode: int) -> Iterator[tuple[_Group, int, Array]]:
        """Each group, with the number that work and their transition matrix."""
        load = sum(k * group.load for group, k in zip(self.groups, block, strict=True))
        for group, n_working in zip(self.groups, block, strict=True):
            wear, others = self.model.wear_of(group.component), max(0, load - group.load)
            yield group, n_working, wear.matrices(mode, [others], group.component.n_levels)[0]

    def _find_passes(self, block: Block, mode: int, transposed: bool) -> list[Passes]:
        each = self._matrices(block, mode)
        return [group.passes(matrix, n_working, transposed) for group, n_working, matrix in each]

    def _find_factors(self, block: Block, mode: int) -> list[tuple[Array, Passes]] | None:
        """Each group's odds of failure, and its passes among the working levels."""
        found, log_growth = [], 0.0
        for group, n_working, matrix in self._matrices(block, mode):
            if (factors := factor(matrix)) is None:
                return None
            found.append((factors.odds, group.passes(factors.moves, n_working, False)))
            log_growth += n_working * math.log(factors.growth)
        return found if log_growth < math.log(MOST_GROWTH) else None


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
