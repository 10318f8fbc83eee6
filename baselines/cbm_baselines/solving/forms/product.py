"""The product form: an axis per component, and no joint matrix."""

import itertools
import math
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from cbm_baselines.solving.forms.base import chunks
from cbm_baselines.solving.forms.tensor import Axis, TensorForm
from cbm_envs.interface import Array, Component, ComponentModel, wear_laws
from cbm_envs.machine.compiler import compiled
from cbm_envs.machine.threads import in_parallel, n_threads, over_range


class _Blocks(NamedTuple):
    """Boxes of cells in which every component has one load, and so one transition matrix."""

    spans: Array  # [block, axis, 5]: first and length of the box, of its successors; first row
    starts: Array  # the matrices of all blocks, as one CSR
    columns: Array
    chances: Array


class ProductForm(TensorForm):
    """The expectation is one matrix product per axis, within each box of constant loads."""

    def __init__(self, model: ComponentModel) -> None:
        axes = {kind: _axis(kind) for kind in model.kinds}
        self._strides = model.n_states // np.cumprod(model.sizes)
        self._blocks: dict[tuple[int, bool], tuple[_Blocks, list[Array], list[int]]] = {}
        super().__init__(model, [axes[component] for component in model.components])

    def cells(self, levels: Array) -> Array:
        cells: Array = levels @ self._strides
        return cells

    def levels(self, cells: Array) -> Array:
        return _unravel(cells.astype(np.int64), np.array(self.shape))

    def replaced(self, levels: Array, cells: Array) -> Array:
        replaced: Array = levels != self.levels(cells)
        return replaced

    def expect(self, values: Array, mode: int, out: Array) -> None:
        self._apply(values, mode, out, transposed=False)

    def push(self, mass: Array, mode: int, out: Array) -> None:
        self._apply(mass, mode, out, transposed=True)

    def rows(self, posts: Array) -> Any:
        from scipy.sparse import csr_array, vstack

        pieces = []
        for part in chunks(len(posts)):
            modes, cells = np.divmod(posts[part], self.n_states)
            laws = wear_laws(self.model, self.levels(cells), self.choices[modes])
            ends = np.cumsum([0] + [targets.shape[1] for targets, _ in laws])
            offsets = np.hstack([x * s for (x, _), s in zip(laws, self._strides, strict=True)])
            widths = np.prod([np.count_nonzero(p, axis=1) for _, p in laws], axis=0)
            starts = np.append(0, widths.cumsum())
            columns, chances = np.empty(starts[-1], np.int32), np.empty(starts[-1])
            _multiply_out(offsets, np.hstack([p for _, p in laws]), ends, starts, columns, chances)
            shape = (len(cells), self.n_states)
            pieces.append(csr_array((chances, columns, starts.astype(np.int32)), shape))
        return vstack(pieces, format="csr") if len(pieces) > 1 else pieces[0]

    def _apply(self, source: Array, mode: int, out: Array, transposed: bool) -> None:
        if (mode, transposed) not in self._blocks:
            self._blocks[mode, transposed] = self._plan(mode, transposed)
        blocks, shares, sizes = self._blocks[mode, transposed]
        work = [self._buffer(f"work {thread}", 2 * size) for thread, size in enumerate(sizes)]
        in_parallel(
            lambda t: _apply(source, out, transposed, self._strides, *blocks, shares[t], work[t]),
            len(shares),
        )

    def _plan(self, mode: int, transposed: bool) -> tuple[_Blocks, list[Array], list[int]]:
        """The blocks of a mode, shared out among threads, and each thread's largest."""
        components = self.model.components
        runs = [load_runs(component) for component in components]
        picks = np.array(list(itertools.product(*(range(len(r)) for r in runs))))
        totals = sum(np.array([load for *_, load in r])[picks[:, i]] for i, r in enumerate(runs))
        spans = np.empty((len(picks), len(components), 5), np.int64)
        lengths, columns, chances, n_rows = [], [], [], 0
        for i, component in enumerate(components):
            others = np.asarray(totals) - np.array([load for *_, load in runs[i]])[picks[:, i]]
            wear, loads = self.model.wear_of(component), np.arange(others.min(), others.max() + 1)
            matrices = wear.matrices(self.choices[mode, i], loads, component.n_levels)
            for j, (first, stop, _) in enumerate(runs[i]):
                at, dense = np.flatnonzero(picks[:, i] == j), matrices
                reached = np.flatnonzero(dense[:, first:stop].any(axis=(0, 1)))
                dense = dense[:, first:stop, reached[0] : reached[-1] + 1]
                box = [first, dense.shape[1], reached[0], dense.shape[2]]
                if transposed:
                    dense, box = dense.transpose(0, 2, 1), box[2:] + box[:2]
                spans[at, i, :4] = box
                spans[at, i, 4] = n_rows + (others[at] - loads[0]) * dense.shape[1]
                n_rows += dense.shape[0] * dense.shape[1]
                present = dense != 0
                lengths.append(present.sum(axis=2).ravel())
                columns.append(present.nonzero()[2])
                chances.append(dense[present])
        starts = np.append(0, np.concatenate(lengths).cumsum())
        blocks = _Blocks(spans, starts, np.concatenate(columns), np.concatenate(chances))
        sizes = np.maximum(spans[..., 1], spans[..., 3]).prod(axis=1)
        # Transposed blocks overlap where they write, so they stay on one thread.
        n = 1 if transposed else min(len(sizes), n_threads(sizes.sum() * len(components)))
        shares: list[list[int]] = [[] for _ in range(n)]
        taken = [0.0] * n
        for block in np.argsort(-sizes):
            thread = taken.index(min(taken))
            shares[thread].append(block)
            taken[thread] += sizes[block] * math.log(1 + sizes[block])
        return blocks, [np.array(share) for share in shares], [sizes[s[0]] for s in shares]


class StencilForm(ProductForm):
    """For loads that change with nearly every level: each cell's few successors are listed."""

    sparse = True

    @cached_property
    def _matrices(self) -> list[Any]:
        cells = np.arange(self.n_states)
        return [self.rows(cells + mode * self.n_states) for mode in range(len(self.choices))]

    def expect(self, values: Array, mode: int, out: Array) -> None:
        matrix = self._matrices[mode]
        task = partial(_multiply, matrix.indptr, matrix.indices, matrix.data, values, out)
        over_range(task, len(out), matrix.nnz)

    def rows(self, posts: Array) -> Any:
        if "_matrices" in vars(self) and len(self.choices) == 1:
            return self._matrices[0][posts]
        return super().rows(posts)


def load_runs(component: Component) -> list[tuple[int, int, int]]:
    """The runs of levels with one load: first, stop, load."""
    load = component.load
    cuts = [0, *(np.flatnonzero(load[1:] != load[:-1]) + 1).tolist(), component.n_levels]
    return [(a, b, int(load[a])) for a, b in itertools.pairwise(cuts)]


def _axis(component: Component) -> Axis:
    # From the top down, so that no level is reached that has itself been replaced already.
    levels = np.arange(component.n_levels)
    sources = np.flatnonzero(component.replaceable & (component.replaced_to < levels))[::-1].copy()
    targets, prices = component.replaced_to[sources], component.replacement_cost[sources]
    return Axis(component.n_levels, component.group, sources, targets, prices)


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
def _multiply(
    starts: Array, columns: Array, chances: Array, values: Array, out: Array, start: int, stop: int
) -> None:
    for row in range(start, stop):
        total = 0.0
        for k in range(starts[row], starts[row + 1]):
            total += chances[k] * values[columns[k]]
        out[row] = total


@compiled
def _multiply_out(
    offsets: Array, laws: Array, ends: Array, starts: Array, columns: Array, chances: Array
) -> None:
    """Joint rows from each component's row, leaving out impossible moves."""
    for row in range(len(offsets)):
        first, length = starts[row], 1
        columns[first], chances[first] = 0, 1.0
        for i in range(len(ends) - 1):
            width = int(np.count_nonzero(laws[row, ends[i] : ends[i + 1]]))
            for old in range(length - 1, -1, -1):
                column, chance = columns[first + old], chances[first + old]
                new = first + old * width
                for k in range(ends[i], ends[i + 1]):
                    if laws[row, k] != 0:
                        columns[new], chances[new] = column + offsets[row, k], chance * laws[row, k]
                        new += 1
            length *= width


@compiled
def _apply(
    source: Array, out: Array, add: bool, strides: Array, spans: Array,
    starts: Array, columns: Array, chances: Array, blocks: Array, work: Array,
) -> None:  # fmt: skip
    """Gather each block, multiply along every axis, and scatter the result.

    Each product contracts the leading axis and writes the result as the trailing one, so the inner
    loops always run over long contiguous stretches, and the axes end up in their first order.
    """
    u = np.uint64
    n_axes, tile = len(strides), 256
    sums = np.empty(tile)
    inner = np.empty(2048, np.uint64)
    digits = np.zeros(n_axes, np.int64)
    for block in blocks:
        span = spans[block]
        here, there = work[: len(work) // 2], work[len(work) // 2 :]
        size = 0
        for side in (2, 0):  # gather the successors' box, then scatter to the block's own
            n_inner, split = 1, n_axes
            inner[0] = 0
            while split and n_inner * span[split - 1, side + 1] <= len(inner):
                split -= 1
                for level in range(1, span[split, side + 1]):
                    for t in range(n_inner):
                        inner[level * n_inner + t] = inner[t] + u(level * strides[split])
                n_inner *= span[split, side + 1]
            base, size = 0, 1
            for axis in range(n_axes):
                base += span[axis, side] * strides[axis]
                size *= span[axis, side + 1]
            for done in range(0, size, n_inner):
                cell, at = u(base), u(done)
                if side:
                    for t in range(u(n_inner)):
                        here[at + t] = source[cell + inner[t]]
                elif add:
                    for t in range(u(n_inner)):
                        out[cell + inner[t]] += here[at + t]
                else:
                    for t in range(u(n_inner)):
                        out[cell + inner[t]] = here[at + t]
                for axis in range(split - 1, -1, -1):
                    digits[axis] += 1
                    base += strides[axis]
                    if digits[axis] < span[axis, side + 1]:
                        break
                    base -= digits[axis] * strides[axis]
                    digits[axis] = 0
            for axis in range(n_axes if side else 0):
                n_out, n_in, first_row = span[axis, 1], span[axis, 3], span[axis, 4]
                if n_out == 1 and n_in == 1:  # a failed component stays failed
                    continue
                rest = size // n_in
                for done in range(0, rest, tile):
                    run = u(min(tile, rest - done))
                    for a in range(n_out):
                        k, stop = starts[first_row + a], starts[first_row + a + 1]
                        if (stop - k) % 2:
                            p, x = chances[k], u(columns[k] * rest + done)
                            for t in range(run):
                                sums[t] = p * here[x + t]
                            k += 1
                        else:
                            for t in range(run):
                                sums[t] = 0.0
                        while k < stop:
                            p, x = chances[k], u(columns[k] * rest + done)
                            q, y = chances[k + 1], u(columns[k + 1] * rest + done)
                            for t in range(run):
                                sums[t] += p * here[x + t] + q * here[y + t]
                            k += 2
                        at, step = u(done * n_out + a), u(n_out)
                        for t in range(run):
                            there[at + t * step] = sums[t]
                here, there, size = there, here, rest * n_out
