"""The count form: exchangeable components are counted per level, group by group."""

import itertools
import math
from functools import cache

import numpy as np

from cbm_baselines.solving.forms.simplex import Simplex
from cbm_baselines.solving.forms.tensor import Axis, TensorForm
from cbm_envs.interface import Array, Component, ComponentModel
from cbm_envs.machine.compiler import compiled
from cbm_envs.machine.threads import in_parallel, n_threads


class _Group:
    """One axis: the counts of `n` components at each working level. The rest have failed.

    Cells are ordered by the number working, so those that k working components can reach come
    first. For each pair of levels a < b, a *line* is a set of cells that differ only in how a
    fixed number of components is split between a and b.
    """

    def __init__(self, component: Component, n: int) -> None:
        self.component, self.n = component, n
        self.top = top = component.n_levels - 1
        self.simplex = simplex = Simplex(top, n)
        self.loaded = bool(component.load.any())
        self.pairs = np.array(list(itertools.combinations(range(top + 1), 2)))
        counts = self.counts(np.arange(simplex.size)).astype(np.int32)
        # Every pair has as many lines: one for each cell with none at a. Entry j has j at a.
        n_lines = math.comb(n + top - 1, top - 1)
        self.lines = np.empty((len(self.pairs), simplex.size), np.uint32)
        self.lengths = np.empty((len(self.pairs), n_lines), np.int32)
        self.working = np.empty((len(self.pairs), n_lines), np.int32)
        sources, targets, prices = [], [], []
        for pair, (a, b) in enumerate(self.pairs):
            heads = counts[counts[:, a] == 0]
            self.lengths[pair] = lengths = heads[:, b] + 1
            self.working[pair] = n - heads[:, top]
            cells = np.repeat(heads, lengths, axis=0)
            cells[:, a] = np.arange(simplex.size) - np.repeat(lengths.cumsum() - lengths, lengths)
            cells[:, b] -= cells[:, a]
            self.lines[pair] = line = simplex.rank(cells)
            if a == 0 and component.replaceable[b]:  # a running minimum from each line's far end
                at = np.flatnonzero(cells[:, b])[::-1]
                sources.append(line[at])
                targets.append(line[at + 1])
                prices.append(np.full(len(at), component.replacement_cost[b]))
        none = np.empty(0, np.int64)
        edges = [np.concatenate([*x, none]) for x in (sources, targets, prices)]
        self.axis = Axis(simplex.size, component.group, edges[0], edges[1], edges[2].astype(float))

    def counts(self, cells: Array) -> Array:
        working = self.simplex.vectors(cells)
        return np.column_stack([working, self.n - working.sum(axis=1)])

    def count(self, levels: Array) -> Array:
        width = self.top + 1
        flat = (levels + width * np.arange(len(levels))[:, None]).ravel()
        return np.bincount(flat, minlength=width * len(levels)).reshape(-1, width)

    def moves(self, matrix: Array) -> Array:
        """For each pair, the chance of moving from a to b, having not moved to a level between."""
        a, b = self.pairs.T
        further = np.triu(matrix, 1)[:, ::-1].cumsum(axis=1)[:, ::-1]
        left = matrix[a, a] + further[a, b]
        moves: Array = np.divide(matrix[a, b], left, out=np.zeros(len(a)), where=left > 0)
        return moves


class CountForm(TensorForm):
    """The multinomial step factors into one binomial pass per pair of levels."""

    def __init__(self, model: ComponentModel) -> None:
        self.groups = [_Group(kind, len(at)) for kind, at in model.kinds.items()]
        self._positions = list(model.kinds.values())
        super().__init__(model, [group.axis for group in self.groups])
        # A block fixes how many work in each group, and with that the load.
        options = [range(g.n + 1) if g.loaded else [g.n] for g in self.groups]
        self._blocks = sorted(itertools.product(*options), key=sum, reverse=True)
        self._work = sum(math.prod(self._reach(block)) for block in self._blocks) * 30
        self._moves = cache(self._find_moves)

    def cells(self, levels: Array) -> Array:
        cells = np.zeros(len(levels), np.int64)
        for group, at in zip(self.groups, self._positions, strict=True):
            cells = cells * group.simplex.size + group.simplex.rank(group.count(levels[:, at]))
        return cells

    def levels(self, cells: Array) -> Array:
        levels = np.empty((len(cells), len(self.model.components)), np.int64)
        for group, at, counts in self._split(cells):
            every = np.tile(np.arange(group.top + 1), len(cells))
            levels[:, at] = np.repeat(every, counts.ravel()).reshape(-1, group.n)
        return levels

    def replaced(self, levels: Array, cells: Array) -> Array:
        replaced = np.zeros(levels.shape, bool)
        rows = np.arange(len(levels))
        for group, at, counts in self._split(cells):
            left = group.count(levels[:, at]) - counts
            for i in at:  # among equals, the first ones
                replaced[:, i] = left[rows, levels[:, i]] > 0
                left[rows, levels[:, i]] -= 1
        return replaced

    def expect(self, values: Array, mode: int, out: Array) -> None:
        source, target = values.reshape(self.shape), out.reshape(self.shape)
        blocks = iter(self._blocks)

        def work(thread: int) -> None:
            for block in blocks:
                reach = self._reach(block)
                box = self._buffer(f"work {thread}")[: math.prod(reach)].reshape(reach)
                box[...] = source[tuple(map(slice, reach))]
                self._passes(box, block, mode, transposed=False)
                target[self._own(block)] = box[self._own(block)]

        in_parallel(work, min(len(self._blocks), n_threads(self._work)))

    def push(self, mass: Array, mode: int, out: Array) -> None:
        source, target = mass.reshape(self.shape), out.reshape(self.shape)
        for block in self._blocks:
            if source[self._own(block)].any():
                box = np.zeros(self._reach(block))
                box[self._own(block)] = source[self._own(block)]
                self._passes(box, block, mode, transposed=True)
                target[tuple(map(slice, box.shape))] += box

    def _split(self, cells: Array) -> list[tuple[_Group, list[int], Array]]:
        parts = zip(self.groups, self._positions, np.unravel_index(cells, self.shape), strict=True)
        return [(group, at, group.counts(part)) for group, at, part in parts]

    def _reach(self, block: tuple[int, ...]) -> list[int]:
        return [g.simplex.up_to(k) for g, k in zip(self.groups, block, strict=True)]

    def _own(self, block: tuple[int, ...]) -> tuple[slice, ...]:
        return tuple(
            slice(g.simplex.up_to(k - 1) if g.loaded else 0, g.simplex.up_to(k))
            for g, k in zip(self.groups, block, strict=True)
        )

    def _find_moves(self, axis: int, mode: int, load: int) -> Array:
        component = self.groups[axis].component
        others = max(0, load - int(component.load[0]))
        matrix = self.model.wear_of(component).matrices(mode, [others], component.n_levels)[0]
        return self.groups[axis].moves(matrix)

    def _passes(self, box: Array, block: tuple[int, ...], mode: int, transposed: bool) -> None:
        load = sum(k * int(g.component.load[0]) for g, k in zip(self.groups, block, strict=True))
        for axis, (group, working) in enumerate(zip(self.groups, block, strict=True)):
            _passes(
                box.reshape(math.prod(box.shape[:axis]), box.shape[axis], -1),
                working, self._moves(axis, mode, load), group.top, transposed,
                group.pairs, group.lines, group.lengths, group.working,
            )  # fmt: skip


@compiled
def _passes(
    box: Array, n_working: int, moves: Array, top: int, transposed: bool,
    pairs: Array, lines: Array, lengths: Array, working: Array,
) -> None:  # fmt: skip
    """Apply every pair's binomial along the middle axis of `box`.

    In time, components leave the highest level first, so that none moves twice, and each tries the
    levels above its own from the lowest up. An expectation takes these passes in reverse.
    """
    u = np.uint64
    order = np.argsort(pairs[:, 0] * (top + 1) - pairs[:, 1])
    weights = np.zeros((n_working + 1, n_working + 1))  # [at a before, at a after]
    old = np.empty(n_working + 1)
    flat, size, inner = box.ravel(), box.shape[1], u(box.shape[2])
    for turn in range(len(order)):
        pair = order[len(order) - 1 - turn] if transposed else order[turn]
        p = moves[pair]
        if p == 0:
            continue
        weights[0, 0] = 1.0
        for n in range(1, n_working + 1):
            weights[n, 0] = p * weights[n - 1, 0]
            for m in range(1, n + 1):
                weights[n, m] = p * weights[n - 1, m] + (1 - p) * weights[n - 1, m - 1]
        cells, to_failure = lines[pair], pairs[pair, 1] == top
        for outer in range(len(box)):
            for t in range(inner):
                base, first = u(outer * size) * inner + t, u(0)
                for line in range(lengths.shape[1]):
                    spare = n_working - working[pair, line]
                    if spare < 0:
                        break
                    length = u(min(lengths[pair, line], spare + 1) if to_failure
                               else lengths[pair, line])  # fmt: skip
                    for n in range(length):
                        old[n] = flat[base + cells[first + n] * inner]
                    if transposed:
                        for m in range(length):
                            total = 0.0
                            for n in range(m, length):
                                total += weights[n, m] * old[n]
                            flat[base + cells[first + m] * inner] = total
                    else:
                        for n in range(u(1), length):
                            total = 0.0
                            for m in range(n + u(1)):
                                total += weights[n, m] * old[m]
                            flat[base + cells[first + n] * inner] = total
                    first += u(lengths[pair, line])
