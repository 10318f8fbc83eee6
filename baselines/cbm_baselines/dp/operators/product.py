"""The product form: an axis per component, and no joint matrix."""

import itertools
import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from cbm_baselines.dp.operators.axis_products import (
    Boxes,
    Matrices,
    Products,
    Replacements,
    multiply_boxes,
    relax_axes,
)
from cbm_baselines.dp.operators.base import Best, chunks
from cbm_baselines.dp.operators.factored import NOTHING, FactoredOperator
from cbm_envs.interface import Array, Component, ComponentModel, wear_distributions
from cbm_envs.runtime.compiler import compiled
from cbm_envs.runtime.threads import in_parallel, in_stages, n_threads

WHOLE_UP_TO = 2**16  # cells of a box; a larger one is taken level by level of its first axis


class _Job(NamedTuple):
    """A thread's boxes, and the numbers that it needs room for."""

    boxes: Array
    room: int


class _Plan(NamedTuple):
    products: Products
    jobs: list[_Job]


class ProductOperator(FactoredOperator):
    """The expectation is one matrix product per axis, within each box of constant loads."""

    def __init__(self, model: ComponentModel) -> None:
        self._sizes = np.array(model.sizes)
        self._strides = model.n_states // self._sizes.cumprod()
        self._plans: dict[tuple[int, bool], _Plan] = {}
        super().__init__(model, model.sizes)
        self.replacements = [self._list_replacements(g) for g in range(len(model.group_setup_cost))]

    def cells(self, levels: Array) -> Array:
        cells: Array = levels @ self._strides
        return cells

    def levels(self, cells: Array) -> Array:
        return _unravel(cells.astype(np.int64), self._sizes)

    def replaced(self, levels: Array, cells: Array) -> Array:
        replaced: Array = levels != self.levels(cells)
        return replaced

    def expect(self, values: Array, mode: int, out: Array, scratch: Array = NOTHING) -> None:
        self._apply(values, self.plan_for(mode, False), out, scratch)

    def push(self, mass: Array, mode: int, out: Array) -> None:
        self._apply(mass, self.plan_for(mode, True), out, NOTHING)

    def relax(self, best: Best, group: int) -> None:
        own = self.replacements[group]
        in_stages(partial(relax_axes, best, own), len(own.sizes), self.n_states)

    def rows(self, post_states: Array) -> Any:
        from scipy.sparse import csr_array, vstack

        pieces = []
        for part in chunks(len(post_states)):
            modes, cells = np.divmod(post_states[part], self.n_states)
            laws = wear_distributions(self.model, self.levels(cells), self.modes[modes])
            ends = np.cumsum([0] + [targets.shape[1] for targets, _ in laws])
            offsets = np.hstack([x * s for (x, _), s in zip(laws, self._strides, strict=True)])
            widths = np.prod([np.count_nonzero(p, axis=1) for _, p in laws], axis=0)
            starts = np.append(0, widths.cumsum())
            joint = Matrices(starts, np.empty(starts[-1], np.int32), np.empty(starts[-1]))
            _multiply_out(offsets, np.hstack([p for _, p in laws]), ends, joint)
            entries = joint.probabilities, joint.columns, starts.astype(np.int32)
            pieces.append(csr_array(entries, (len(cells), self.n_states)))
        return vstack(pieces, format="csr") if len(pieces) > 1 else pieces[0]

    def _list_replacements(self, group: int) -> Replacements:
        axes = [i for i, part in enumerate(self.model.components) if part.group == group]
        targets = np.arange(max(self.shape))[None].repeat(len(axes), axis=0)
        prices = np.zeros(targets.shape)
        for row, axis in enumerate(axes):
            part = self.model.components[axis]
            np.copyto(targets[row, : part.n_levels], part.replaced_to, where=part.replaceable)
            prices[row, : part.n_levels] = part.replacement_cost
        return Replacements(self._sizes[axes], self._strides[axes], targets, prices)

    def plan_for(self, mode: int, transposed: bool) -> _Plan:
        if (mode, transposed) not in self._plans:
            products = self._list_products(mode, transposed)
            self._plans[mode, transposed] = _Plan(products, _share_out(products))
        return self._plans[mode, transposed]

    def _apply(self, source: Array, plan: _Plan, out: Array, scratch: Array) -> None:
        products, jobs = plan
        if len(jobs) == 1:
            room = scratch if len(scratch) >= jobs[0].room else self.buffer("work", jobs[0].room)
            return multiply_boxes(source, out, products, jobs[0].boxes, room)
        rooms = []
        for thread, job in enumerate(jobs):
            if len(scratch) >= job.room:
                rooms.append(scratch[: job.room])
                scratch = scratch[job.room :]
            else:
                rooms.append(self.buffer(f"work {thread}", job.room))
        in_parallel(
            lambda t: multiply_boxes(source, out, products, jobs[t].boxes, rooms[t]), len(jobs)
        )

    def _list_products(self, mode: int, transposed: bool) -> Products:
        """A box for each way to pick one run of constant load per component."""
        components = self.model.components
        runs = [load_runs(component) for component in components]
        numbers = itertools.chain.from_iterable(
            map(itertools.chain.from_iterable, itertools.product(*runs))
        )
        picks = np.fromiter(numbers, np.int64).reshape(-1, len(runs), 3)  # [box, axis, field]
        own = Boxes(picks[..., 0].copy(), picks[..., 1] - picks[..., 0])
        others = picks[..., 2].sum(axis=1, keepdims=True) - picks[..., 2]
        least, most = others.min(axis=0), others.max(axis=0)
        n_rows = (most - least + 1) * self._sizes
        rows = n_rows.cumsum() - n_rows + (others - least) * self._sizes
        dense = np.zeros((n_rows.sum(), max(self.shape)))
        row = 0
        for i, component in enumerate(components):
            wear = self.model.wear_of(component)
            choice = min(self.modes[mode, i], len(wear.jumps) - 1)
            matrices = dense[row : (row := row + n_rows[i])]
            jumps = np.array(wear.jumps[choice], np.int64, order="C")
            probabilities = np.ascontiguousarray(wear.probabilities[choice])
            _fill(matrices, jumps, probabilities, least[i], component.n_levels, transposed)
        at, columns = dense.nonzero()
        stacked = Matrices(at.searchsorted(np.arange(row + 1)), columns.copy(), dense[at, columns])
        reach = _reach(own, rows, dense, self._sizes, transposed)
        written, read = (reach, own) if transposed else (own, reach)
        products = Products(written, read, rows, stacked, self._sizes, self._strides, transposed)
        return _split_large(products) if self.n_states > WHOLE_UP_TO else products


class LoadRun(NamedTuple):
    """Consecutive levels with one load."""

    first: int
    stop: int
    load: int


def load_runs(component: Component) -> list[LoadRun]:
    runs, first = [], 0
    for load, levels in itertools.groupby(component.load.tolist()):
        runs.append(LoadRun(first, first := first + len(list(levels)), load))
    return runs


def _box_sizes(products: Products) -> Array:
    """The most cells that each box has on its way through the products."""
    lengths = np.maximum(products.written.lengths, products.read.lengths)
    lengths[products.written.lengths[:, 0] == 1, 0] = 1
    return np.asarray(lengths.prod(axis=1))


def _split_large(products: Products) -> Products:
    large = (_box_sizes(products) > WHOLE_UP_TO) & (len(products.shape) > 2)
    copies = np.where(large, products.written.lengths[:, 0], 1)
    old = np.arange(len(copies)).repeat(copies)
    written, read = (
        Boxes(x.firsts[old], x.lengths[old]) for x in (products.written, products.read)
    )
    written.firsts[:, 0] += np.arange(len(old)) - (copies.cumsum() - copies)[old]
    written.lengths[large[old], 0] = 1
    return products._replace(written=written, read=read, rows=products.rows[old])


def _share_out(products: Products) -> list[_Job]:
    sizes = _box_sizes(products)
    # Transposed boxes overlap where they write, so they stay on one thread.
    n = 1 if products.add else min(len(sizes), n_threads(sizes.sum() * len(products.shape)))
    if n == 1:
        return [_Job(np.arange(len(sizes)), 2 * int(sizes.max()))]
    shares: list[list[int]] = [[] for _ in range(n)]
    taken = [0.0] * n
    for box in np.argsort(-sizes):
        thread = taken.index(min(taken))
        shares[thread].append(box)
        taken[thread] += sizes[box] * math.log(1 + sizes[box])
    return [_Job(np.array(share), 2 * int(sizes[share[0]])) for share in shares]


@compiled
def _fill(
    matrices: Array, jumps: Array, probabilities: Array, least: int, n_levels: int, transposed: bool
) -> None:
    """Write one matrix below another, for the loads from `least` on, of a `Wear`'s one choice."""
    for row in range(len(matrices)):
        number, x = divmod(row, n_levels)
        load, level = min(least + number, len(jumps) - 1), min(x, jumps.shape[1] - 1)
        for k in range(jumps.shape[2]):
            y = min(max(x + jumps[load, level, k], 0), n_levels - 1)
            if transposed:
                matrices[row - x + y, x] += probabilities[load, level, k]
            else:
                matrices[row, y] += probabilities[load, level, k]


@compiled
def _reach(own: Boxes, rows: Array, dense: Array, sizes: Array, transposed: bool) -> Boxes:
    """The smallest boxes that hold all successors of the boxes `own`."""
    reach = Boxes(np.empty_like(rows), np.empty_like(rows))
    for box, axis in np.ndindex(rows.shape):
        matrix = dense[rows[box, axis] :]
        lowest, highest = int(sizes[axis]), -1
        for x in range(own.firsts[box, axis], own.firsts[box, axis] + own.lengths[box, axis]):
            for y in range(sizes[axis]):
                if matrix[y, x] if transposed else matrix[x, y]:
                    lowest, highest = min(lowest, y), max(highest, y)
        reach.firsts[box, axis], reach.lengths[box, axis] = lowest, highest - lowest + 1
    return reach


@compiled
def _unravel(cells: Array, shape: Array) -> Array:
    levels = np.empty((len(cells), len(shape)), np.int64)
    for row in range(len(cells)):
        rest = np.uint64(cells[row])
        for i in range(len(shape) - 1, -1, -1):
            levels[row, i] = rest % np.uint64(shape[i])
            rest //= np.uint64(shape[i])
    return levels


@compiled
def _multiply_out(offsets: Array, laws: Array, ends: Array, joint: Matrices) -> None:
    """Joint rows from each component's row, leaving out impossible moves.

    Component i's outcomes are the columns from `ends[i]` to `ends[i + 1]` of `offsets` and `laws`.
    """
    starts, columns, probabilities = joint
    for row in range(len(offsets)):
        first, length = starts[row], 1
        columns[first], probabilities[first] = 0, 1.0
        for i in range(len(ends) - 1):
            width = int(np.count_nonzero(laws[row, ends[i] : ends[i + 1]]))
            for old in range(length - 1, -1, -1):
                column, probability = columns[first + old], probabilities[first + old]
                new = first + old * width
                for k in range(ends[i], ends[i + 1]):
                    if laws[row, k] != 0:
                        columns[new], probabilities[new] = (
                            column + offsets[row, k],
                            probability * laws[row, k],
                        )
                        new += 1
            length *= width
