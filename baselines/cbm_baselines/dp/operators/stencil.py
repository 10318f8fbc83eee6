"""The product operator with sparse rows, for loads that change with nearly every level.

Boxes of constant load would be single cells, so it lists each cell's few successors: the product
of each component's next levels. A small model stores these rows. A large one lists them anew in
each backup, which takes no memory.
"""

from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from cbm_baselines.dp.operators.axis_products import Matrices
from cbm_baselines.dp.operators.factored import EMPTY
from cbm_baselines.dp.operators.product import ProductOperator
from cbm_envs.interface import Array, stack_padded
from cbm_envs.runtime.compiler import compiled, inlined
from cbm_envs.runtime.memory import require_memory
from cbm_envs.runtime.threads import over_range

STORED_UP_TO = 100_000  # states


class WearTables(NamedTuple):
    """The components' wear in one mode. Outcomes that can occur come first in each row."""

    sizes: Array  # [component]
    loads: Array  # [component, level]
    last_rows: Array  # [component, 2]: the highest load and level that have a row of their own
    counts: Array  # [component, load, level]: the outcomes that can occur
    jumps: Array  # [component, load, level, outcome]
    probabilities: Array
    most_successors: int


class StencilOperator(ProductOperator):
    sparse = True

    @cached_property
    def _matrices(self) -> list[Any]:
        cells = np.arange(self.n_states)
        return [self.rows(cells + mode * self.n_states) for mode in range(len(self.modes))]

    @cached_property
    def _wear(self) -> list[WearTables]:
        return [self._tabulate_wear(choices) for choices in self.modes]

    def _tabulate_wear(self, choices: Array) -> WearTables:
        components, jumps, probabilities = self.model.components, [], []
        for component, choice in zip(components, choices, strict=True):
            wear = self.model.wear_of(component)
            own = min(choice, len(wear.jumps) - 1)
            order = np.argsort(wear.probabilities[own] == 0, kind="stable")
            jumps.append(np.take_along_axis(wear.jumps[own], order, -1).astype(np.int64))
            probabilities.append(np.take_along_axis(wear.probabilities[own], order, -1))
        counts = np.count_nonzero(stack_padded(probabilities), axis=-1)
        return WearTables(
            np.array(self.shape),
            stack_padded([component.load.astype(np.int64) for component in components]),
            np.array([table.shape[:2] for table in jumps]) - 1,
            counts,
            stack_padded(jumps),
            stack_padded(probabilities),
            int(counts.max(axis=(1, 2)).prod()),
        )

    def expect(self, values: Array, mode: int, out: Array, scratch: Array = EMPTY) -> None:
        if self.n_states > STORED_UP_TO:
            over_range(partial(_expect, self._wear[mode], values, out), len(out), 10 * len(out))
            return
        matrix = self._matrices[mode]
        task = partial(_multiply, Matrices(matrix.indptr, matrix.indices, matrix.data), values, out)
        over_range(task, len(out), matrix.nnz)

    def rows(self, post_states: Array) -> Any:
        if "_matrices" in vars(self) and len(self.modes) == 1:
            return self._matrices[0][post_states]
        if len(post_states) > STORED_UP_TO:  # more than the plan allows for
            width = self._wear[0].counts.max(axis=2).mean(axis=1).prod()
            advice = "Use fewer components or levels."
            require_memory(int(len(post_states) * (400 + 24 * width)), "Listing its chain", advice)
        return super().rows(post_states)

    def post_cells(self, decisions: Array) -> Array:
        """The cell to which each state's decision leads, if there is one mode."""
        targets = stack_padded([part.actions.next_levels for part in self.model.components])
        return _follow(np.array(self.shape), self._places, targets, decisions)

    def single_precision_rows(self) -> Matrices:
        """The row of every cell in the first mode, in little memory."""
        wear, n = self._wear[0], self.n_states
        starts = np.zeros(n + 1, np.int64)
        over_range(partial(_count_successors, wear, starts[1:]), n, 10 * n)
        np.cumsum(starts, out=starts)
        rows = Matrices(starts, np.empty(starts[-1], np.uint32), np.empty(starts[-1], np.float32))
        over_range(partial(_store_rows, wear, rows), n, 10 * n)
        return rows


@compiled
def _multiply(matrix: Matrices, values: Array, out: Array, start: int, stop: int) -> None:
    for row in range(start, stop):
        total = 0.0
        for k in range(matrix.starts[row], matrix.starts[row + 1]):
            total += matrix.probabilities[k] * values[matrix.columns[k]]
        out[row] = total


@compiled
def _expect(wear: WearTables, values: Array, out: Array, start: int, stop: int) -> None:
    levels, (cells, probabilities) = _levels_of(start, wear.sizes), _room_for_row(wear)
    for cell in range(start, stop):
        total = 0.0
        for k in range(np.uint64(_list_successors(wear, levels, cells, probabilities))):
            total += probabilities[k] * values[cells[k]]
        out[cell] = total
        _advance(levels, wear.sizes)


@compiled
def _count_successors(wear: WearTables, counts: Array, start: int, stop: int) -> None:
    levels = _levels_of(start, wear.sizes)
    for cell in range(start, stop):
        load, counts[cell] = _total_load(wear, levels), 1
        for i in range(len(levels)):
            others, level = _row_of(wear, i, levels[i], load)
            counts[cell] *= wear.counts[i, others, level]
        _advance(levels, wear.sizes)


@compiled
def _store_rows(wear: WearTables, rows: Matrices, start: int, stop: int) -> None:
    levels, (cells, probabilities) = _levels_of(start, wear.sizes), _room_for_row(wear)
    for cell in range(start, stop):
        first = np.uint64(rows.starts[cell])
        for k in range(np.uint64(_list_successors(wear, levels, cells, probabilities))):
            rows.columns[first + k], rows.probabilities[first + k] = cells[k], probabilities[k]
        _advance(levels, wear.sizes)


@compiled
def _follow(sizes: Array, places: Array, targets: Array, codes: Array) -> Array:
    """`targets [component, level, option]` are levels; `places` those of the codes' digits."""
    levels, cells = np.zeros_like(sizes), np.arange(len(codes), dtype=np.uint32)
    for cell in range(len(codes)):
        if codes[cell]:
            reached, rest = 0, np.int64(codes[cell])
            for i in range(len(sizes)):
                option = rest // places[i]
                rest -= option * places[i]
                reached = reached * sizes[i] + targets[i, levels[i], option]
            cells[cell] = reached
        _advance(levels, sizes)
    return cells


@compiled
def _levels_of(cell: int, sizes: Array) -> Array:
    levels = np.empty_like(sizes)
    for i in range(len(sizes) - 1, -1, -1):
        cell, levels[i] = divmod(cell, sizes[i])
    return levels


@compiled
def _room_for_row(wear: WearTables) -> tuple[Array, Array]:
    return np.empty(wear.most_successors, np.uint64), np.empty(wear.most_successors)


@inlined
def _advance(levels: Array, sizes: Array) -> None:
    """Go to the levels of the next cell."""
    i = len(levels) - 1
    while i and levels[i] + 1 == sizes[i]:
        levels[i], i = 0, i - 1
    levels[i] += 1


@inlined
def _total_load(wear: WearTables, levels: Array) -> int:
    load = 0
    for i in range(np.uint64(len(levels))):
        load += wear.loads[i, np.uint64(levels[i])]
    return load


@inlined
def _row_of(wear: WearTables, i: int, level: int, load: int) -> tuple[np.uint64, np.uint64]:
    others = min(load - wear.loads[i, np.uint64(level)], wear.last_rows[i, 0])
    return np.uint64(others), np.uint64(min(level, wear.last_rows[i, 1]))


@inlined
def _list_successors(wear: WearTables, levels: Array, cells: Array, probabilities: Array) -> int:
    """Multiply the components' outcomes out, one component after another. Returns how many."""
    load, length, stride = _total_load(wear, levels), np.uint64(1), 1
    cells[0], probabilities[0] = 0, 1.0
    for i in range(len(levels) - 1, -1, -1):
        others, level = _row_of(wear, i, levels[i], load)
        count = wear.counts[i, others, level]
        for k in range(count - 1, -1, -1):  # the first outcome comes last, as it overwrites
            reached = min(max(levels[i] + wear.jumps[i, others, level, k], 0), wear.sizes[i] - 1)
            step, at = np.uint64(reached * stride), np.uint64(k) * length
            probability = wear.probabilities[i, others, level, k]
            for old in range(length):
                cells[at + old] = cells[old] + step
                probabilities[at + old] = probabilities[old] * probability
        length, stride = length * np.uint64(count), stride * wear.sizes[i]
    return int(length)
