"""The Bellman operator on the full product of the components' levels, with an axis for each.

Given the post-decision levels y, the components wear independently, so

    E[v | y] = sum over z of v(z) * product over i of P_i(y_i, z_i; load of the others).

Within a *box* of cells on which every load is constant, that is a Kronecker product. It is applied
as one small matrix product per axis, and the joint transition matrix is never built.
"""

import copy
import itertools
import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from cbm_baselines.dp.operators.axis_minima import N_STAGES, AxisOptions, minimise_axes
from cbm_baselines.dp.operators.axis_products import (
    Boxes,
    Matrices,
    Products,
    multiply_boxes,
    plan_phases,
)
from cbm_baselines.dp.operators.base import BellmanOperator, Best, chunks
from cbm_baselines.dp.operators.factored import EMPTY, FactoredOperator
from cbm_envs.interface import Array, Component, ComponentModel
from cbm_envs.runtime.compiler import compiled
from cbm_envs.runtime.threads import Share, in_parallel, in_stages, n_threads

SINGLE_PRECISION_FROM = 100_000  # states; for fewer, compiling it would not pay
WHOLE = Share(0, 2**31, 0, 1)


class _Schedule(NamedTuple):
    """The products of one mode, and how they are shared out among threads.

    All threads work on each `large` box together. Then each takes its own `small` boxes.
    """

    products: Products
    large: Array
    small: list[Array]


class ProductOperator(FactoredOperator):
    """The code of the options has a digit per component.

    So a decision is the action's own number, in the order of `numpy.unravel_index`.
    """

    def __init__(self, model: ComponentModel) -> None:
        self._sizes = np.array(model.sizes)
        self._strides = model.n_states // self._sizes.cumprod()
        self._schedules: dict[tuple[int, bool], _Schedule] = {}
        self._n_options = np.array([part.actions.n_options for part in model.components])
        n_codes = math.prod(self._n_options.tolist())
        self._places = n_codes // self._n_options.cumprod()
        super().__init__(model, model.sizes, n_codes)
        self.options = [self._list_options(group) for group in range(len(model.group_setup_cost))]

    def approximation(self) -> BellmanOperator | None:
        """The same in single precision, which halves the traffic and doubles the arithmetic."""
        if type(self) is not ProductOperator or self.n_states < SINGLE_PRECISION_FROM:
            return None
        _ = self.state_costs, self.mode_costs  # for both to share
        single = copy.copy(self)
        single.precision, single.rounding = np.float32, float(np.finfo(np.float32).eps)
        single._schedules = {}
        single.options = [x._replace(costs=x.costs.astype(np.float32)) for x in self.options]
        return single

    def cells(self, levels: Array) -> Array:
        return np.asarray(levels @ self._strides)

    def levels(self, cells: Array) -> Array:
        return _unravel(cells.astype(np.int64), self._sizes)

    def add_up(self, terms: dict[Component, Array]) -> Array:
        each = [terms[part].astype(np.uint8) for part in reversed(self.model.components)]
        return reduce(lambda inner, outer: np.add.outer(outer, inner).ravel(), each)

    def encode(self, levels: Array, options: Array) -> Array:
        return np.asarray(options @ self._places)

    def decode(self, levels: Array, codes: Array) -> Array:
        return _unravel(codes, self._n_options)

    def expect(self, values: Array, mode: int, out: Array, scratch: Array = EMPTY) -> None:
        self._apply(values, self.schedule(mode, False), out, scratch)

    def push(self, mass: Array, mode: int, out: Array) -> None:
        self._apply(mass, self.schedule(mode, True), out, EMPTY)

    def minimise(self, best: Best, group: int) -> None:
        own = self.options[group]
        in_stages(partial(minimise_axes, best, own), N_STAGES, len(own.sizes) * self.n_states // 2)

    def rows(self, post_states: Array) -> Any:
        return joint_rows(post_states, self._next_levels, self.shape)

    def _next_levels(self, post_states: Array) -> list[tuple[Array, Array]]:
        modes, cells = np.divmod(post_states, self.n_states)
        return self.model.wear_distributions(self.levels(cells), self.modes[modes])

    def _list_options(self, group: int) -> AxisOptions:
        axes = [i for i, part in enumerate(self.model.components) if part.group == group]
        shape = len(axes), max(self.shape), self._n_options.max()
        targets, costs = np.empty(shape, np.int64), np.zeros(shape, self.precision)
        targets[:] = np.arange(shape[1])[:, None]
        for row, axis in enumerate(axes):
            table = self.model.components[axis].actions
            own = row, slice(self.shape[axis]), slice(table.n_options)
            np.copyto(targets[own], table.next_levels, where=table.allowed)
            costs[own] = table.costs
        places = self._places[axes] * len(self.modes)
        return AxisOptions(self._sizes[axes], self._strides[axes], targets, costs, places)

    def schedule(self, mode: int, transposed: bool) -> _Schedule:
        if (mode, transposed) not in self._schedules:
            products = self._list_products(mode, transposed)
            self._schedules[mode, transposed] = _share_out(products, self.n_states)
        return self._schedules[mode, transposed]

    def _apply(self, source: Array, schedule: _Schedule, out: Array, scratch: Array) -> None:
        products, large, small = schedule
        if len(scratch) < self.n_states:
            scratch = self.buffer("work")
        for box in large[:, None]:
            task = partial(multiply_boxes, source, out, products, box, scratch)
            in_stages(task, products.phases.counts[box[0]], len(self.shape) * self.n_states)
        room = self.n_states // len(small)

        def take_own(thread: int) -> None:
            multiply_boxes(source, out, products, small[thread], scratch[thread * room :], WHOLE)

        in_parallel(take_own, len(small))

    def _list_products(self, mode: int, transposed: bool) -> Products:
        """A box for each way to pick one run of constant load per component."""
        components = self.model.components
        runs = [load_runs(component) for component in components]
        flatten = itertools.chain.from_iterable
        numbers = flatten(flatten(itertools.product(*runs)))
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
        entries = dense[at, columns].astype(self.precision)
        stacked = Matrices(at.searchsorted(np.arange(row + 1)), columns.copy(), entries)
        reach = _reach(own, rows, dense, self._sizes, transposed)
        written, read = (reach, own) if transposed else (own, reach)
        phases = plan_phases(written.lengths, read.lengths, entries.itemsize)
        return Products(written, read, rows, stacked, self._strides, phases, transposed)


def joint_rows(
    post_states: Array,
    next_levels: Callable[[Array], list[tuple[Array, Array]]],
    sizes: tuple[int, ...],
) -> Any:
    """The distribution of the next state from each post-decision state, as CSR rows.

    Components move independently. `next_levels` gives each one's next levels and their
    probabilities, both `[n, outcome]`.
    """
    from scipy.sparse import csr_array, vstack

    pieces, n_states = [], math.prod(sizes)
    strides = n_states // np.cumprod(sizes)
    for part in chunks(len(post_states)):
        targets, probabilities = zip(*next_levels(post_states[part]), strict=True)
        ends = np.cumsum([0] + [x.shape[1] for x in targets])
        offsets = np.hstack([x * stride for x, stride in zip(targets, strides, strict=True)])
        widths = np.prod([np.count_nonzero(p, axis=1) for p in probabilities], axis=0)
        starts = np.append(0, widths.cumsum())
        joint = Matrices(starts, np.empty(starts[-1], np.int32), np.empty(starts[-1]))
        _multiply_out(offsets, np.hstack(probabilities), ends, joint)
        entries = joint.probabilities, joint.columns, starts.astype(np.int32)
        pieces.append(csr_array(entries, (len(widths), n_states)))
    return vstack(pieces, format="csr") if len(pieces) > 1 else pieces[0]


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


def _share_out(products: Products, n_states: int) -> _Schedule:
    """Give each small box, from the largest down, to the thread with the least work so far."""
    sizes = np.maximum(products.written.lengths, products.read.lengths).prod(axis=1)
    boxes = np.arange(len(sizes))
    # Transposed boxes overlap where they write, so they stay on one thread.
    n = 1 if products.add else n_threads(len(products.strides) * n_states)
    if n == 1:
        return _Schedule(products, boxes[:0], [boxes])
    is_small = sizes <= n_states // n  # so that its work array fits in a thread's share
    shares: list[list[int]] = [[] for _ in range(n)]
    taken = [0.0] * n
    for box in sorted(boxes[is_small], key=lambda box: -sizes[box]):
        thread = taken.index(min(taken))
        shares[thread].append(box)
        taken[thread] += sizes[box] * math.log(1 + sizes[box])
    return _Schedule(products, boxes[~is_small], [np.array(x, np.int64) for x in shares])


@compiled
def _fill(
    matrices: Array, jumps: Array, probabilities: Array, least: int, n_levels: int, transposed: bool
) -> None:
    """Stack a component's transition matrices for one mode, for the loads from `least` on."""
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
def _multiply_out(offsets: Array, factors: Array, ends: Array, joint: Matrices) -> None:
    """Multiply the components' rows out into joint rows, leaving out zero probabilities.

    Component i's outcomes are the columns from `ends[i]` to `ends[i + 1]` of `offsets` and
    `factors`.
    """
    starts, columns, probabilities = joint
    for row in range(len(offsets)):
        first, length = starts[row], 1
        columns[first], probabilities[first] = 0, 1.0
        for i in range(len(ends) - 1):
            width = int(np.count_nonzero(factors[row, ends[i] : ends[i + 1]]))
            for old in range(length - 1, -1, -1):
                column, probability = columns[first + old], probabilities[first + old]
                new = first + old * width
                for k in range(ends[i], ends[i + 1]):
                    if factors[row, k] != 0:
                        columns[new] = column + offsets[row, k]
                        probabilities[new] = probability * factors[row, k]
                        new += 1
            length *= width
