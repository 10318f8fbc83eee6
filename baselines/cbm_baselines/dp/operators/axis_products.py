"""The compiled steps of the product operator, each of which goes along one axis at a time."""

from typing import NamedTuple

import numpy as np

from cbm_baselines.dp.operators.base import Best
from cbm_envs.interface import Array
from cbm_envs.runtime.compiler import compiled, compiled_in_place, inlined
from cbm_envs.runtime.threads import Share

TILE = 256  # numbers that are summed at once
RUN = 2048  # cells that are worked on at once


class Matrices(NamedTuple):
    """Transition matrices, stacked as the rows of one CSR matrix. A column is a level."""

    starts: Array
    columns: Array
    probabilities: Array


class Boxes(NamedTuple):
    """Box b holds `lengths[b, axis]` levels of each axis, from `firsts[b, axis]` on."""

    firsts: Array
    lengths: Array


class Products(NamedTuple):
    """Kronecker products, one for each pair of a box that is `written` and one that is `read`.

    out(x) = sum over y in the box that is read of source(y) * product of P_i(x_i, y_i)
    """

    written: Boxes
    read: Boxes
    rows: Array  # [box, axis]: the row of `matrices` that belongs to level 0
    matrices: Matrices
    shape: Array
    strides: Array
    add: bool  # whether to add to the output, rather than overwrite it


class _Offsets(NamedTuple):
    """The cells of a box are every sum of an `outer` and an `inner` offset."""

    outer: Array
    inner: Array
    split: int  # the first inner axis


@compiled
def multiply_boxes(
    source: Array, out: Array, products: Products, boxes: Array, work: Array
) -> None:
    """Gather each of `boxes`, multiply it along every axis, and scatter the result.

    Each product contracts the leading axis and writes the result as the trailing one, so the inner
    loops always run over long contiguous stretches, and the axes end up in their first order.
    """
    strides = products.strides
    split = len(strides) - 1
    while split > 1 and strides[split - 2] <= RUN:
        split -= 1
    split = max(split, 1)  # the first axis is always an outer one
    n_inner = strides[split - 1]
    outer, inner = np.empty(len(out) // n_inner, np.uint64), np.empty(n_inner, np.uint64)
    offsets = _Offsets(outer, inner, split)
    _multiply_boxes(source, out, products, boxes, work, offsets, np.empty(TILE))


@inlined
def _multiply_boxes(
    source: Array,
    out: Array,
    products: Products,
    boxes: Array,
    work: Array,
    offsets: _Offsets,
    sums: Array,
) -> None:
    written, read = products.written, products.read
    for box in boxes:
        here, there = work[: len(work) // 2], work[len(work) // 2 :]
        size = _gather(source, products, box, offsets, here)
        for axis in range(len(products.strides)):
            n_out, n_in = written.lengths[box, axis], read.lengths[box, axis]
            # A single first level was contracted while gathering, and a failed part stays failed.
            if n_out > 1 or (axis > 0 and n_in > 1):
                _contract(here, there, size // n_in, products, box, axis, sums)
                here, there, size = there, here, size // n_in * n_out
        _scatter(here, products, box, offsets, out)


@inlined
def _list_offsets(boxes: Boxes, box: int, strides: Array, first: int, stop: int, out: Array) -> int:
    """The offsets of a box's cells along the axes from `first` to `stop`; returns how many."""
    out[0], count = 0, 1
    for axis in range(stop - 1, first - 1, -1):
        for level in range(boxes.lengths[box, axis] - 1, -1, -1):
            step = np.uint64((boxes.firsts[box, axis] + level) * strides[axis])
            for t in range(np.uint64(count)):
                out[np.uint64(level * count) + t] = out[t] + step
        count *= boxes.lengths[box, axis]
    return count


@inlined
def _gather(source: Array, products: Products, box: int, offsets: _Offsets, here: Array) -> int:
    """Copy the box that is read; returns its size.

    If one level of the first axis is written, that axis is summed over on the way. So a large box
    can be taken level by level, in a fraction of the memory.
    """
    read, strides, matrices = products.read, products.strides, products.matrices
    n_outer = _list_offsets(read, box, strides, 1, offsets.split, offsets.outer)
    n_inner = _list_offsets(read, box, strides, offsets.split, len(strides), offsets.inner)
    slab, first, n_levels = n_outer * n_inner, read.firsts[box, 0], read.lengths[box, 0]
    if products.written.lengths[box, 0] > 1:
        here[: n_levels * slab] = 0
        for level in range(n_levels):
            part = source[(first + level) * strides[0] :]
            _add_slab(part, 1.0, offsets, n_outer, n_inner, here[level * slab :])
        return int(n_levels * slab)
    row = products.rows[box, 0] + products.written.firsts[box, 0]
    here[:slab] = 0
    for k in range(matrices.starts[row], matrices.starts[row + 1]):
        if first <= matrices.columns[k] < first + n_levels:
            part = source[matrices.columns[k] * strides[0] :]
            _add_slab(part, matrices.probabilities[k], offsets, n_outer, n_inner, here)
    return slab


@inlined
def _add_slab(
    source: Array, weight: float, offsets: _Offsets, n_outer: int, n_inner: int, slab: Array
) -> None:
    inner = offsets.inner
    unbroken = inner[n_inner - 1] - inner[0] == np.uint64(n_inner - 1)
    for i in range(n_outer):
        cell, at = offsets.outer[i], np.uint64(i * n_inner)
        if unbroken:
            cell += inner[0]
            for t in range(np.uint64(n_inner)):
                slab[at + t] += weight * source[cell + t]
        else:
            for t in range(np.uint64(n_inner)):
                slab[at + t] += weight * source[cell + inner[t]]


@inlined
def _scatter(here: Array, products: Products, box: int, offsets: _Offsets, out: Array) -> None:
    written, strides, inner = products.written, products.strides, offsets.inner
    n_outer = _list_offsets(written, box, strides, 0, offsets.split, offsets.outer)
    n_inner = _list_offsets(written, box, strides, offsets.split, len(strides), inner)
    for i in range(n_outer):
        cell, at = offsets.outer[i], np.uint64(i * n_inner)
        if products.add:
            for t in range(np.uint64(n_inner)):
                out[cell + inner[t]] += here[at + t]
        else:
            for t in range(np.uint64(n_inner)):
                out[cell + inner[t]] = here[at + t]


@inlined
def _contract(
    here: Array, there: Array, rest: int, products: Products, box: int, axis: int, sums: Array
) -> None:
    """there[r, x] = sum over y of P(x, y) * here[y, r], for r below `rest`."""
    starts, columns, probabilities = products.matrices
    first_row = products.rows[box, axis] + products.written.firsts[box, axis]
    n_out = products.written.lengths[box, axis]
    lowest, n_in = products.read.firsts[box, axis], products.read.lengths[box, axis]
    for done in range(0, rest, TILE):
        run = np.uint64(min(TILE, rest - done))
        origin = done - lowest * rest
        for x in range(n_out):
            k, stop = starts[first_row + x], starts[first_row + x + 1]
            # A transposed row may reach outside the box.
            while k < stop and columns[k] < lowest:
                k += 1
            while k < stop and columns[stop - 1] >= lowest + n_in:
                stop -= 1
            # Terms go in pairs, which halves the traffic to `sums`.
            odd = (stop - k) % 2
            p = probabilities[k] if odd else 0.0
            a = np.uint64(columns[k] * rest + origin if odd else 0)
            for t in range(run):
                sums[t] = p * here[a + t]
            for j in range(k + odd, stop, 2):
                p, a = probabilities[j], np.uint64(columns[j] * rest + origin)
                q, b = probabilities[j + 1], np.uint64(columns[j + 1] * rest + origin)
                for t in range(run):
                    sums[t] += p * here[a + t] + q * here[b + t]
            at, step = np.uint64(done * n_out + x), np.uint64(n_out)
            for t in range(run):
                there[at + t * step] = sums[t]


class AxisOptions(NamedTuple):
    """The action tables of the components along some axes."""

    sizes: Array  # [axis]
    strides: Array  # [axis]
    targets: Array  # [axis, level, option]; the level itself, where the option is not allowed
    costs: Array  # [axis, level, option]
    places: Array  # [axis]: the place value of the option's digit in a decision


@compiled_in_place
def minimise_axes(best: Best, options: AxisOptions, share: Share) -> None:
    """Minimise over each component's options, axis after axis.

        best(x) = min(best(x), cost of an option + best(x after that option))

    A *fibre* is a set of cells that differ along one axis only. Options lead to lower levels, and
    each fibre is taken from the top down. So a component never takes two options in a row.
    """
    for axis in range(share.first, share.stop):
        size, stride = options.sizes[axis], options.strides[axis]
        n_fibres = len(best.totals) // size
        start = n_fibres * share.part // share.n_parts
        stop = n_fibres * (share.part + 1) // share.n_parts
        if stride < 8:
            # Neighbouring fibres are too few to vectorise, so a run goes across whole blocks.
            n_blocks, block = n_fibres // stride, size * stride
            start = n_blocks * share.part // share.n_parts
            stop = n_blocks * (share.part + 1) // share.n_parts
            for first in range(start, stop, TILE):
                for within in range(stride):
                    run = min(TILE, stop - first)
                    _minimise_run(best, options, axis, first * block + within, run, block)
            continue
        while start < stop:
            within = start % stride
            run = min(stride - within, stop - start, RUN)
            _minimise_run(best, options, axis, (start - within) * size + within, run, 1)
            start += run


@inlined
def _minimise_run(
    best: Best, options: AxisOptions, axis: int, first: int, run: int, gap: int
) -> None:
    """The `run` fibres that start at the cell `first`, and lie `gap` cells apart."""
    (totals, decisions), stride, step = best, options.strides[axis], np.uint64(gap)
    for level in range(options.sizes[axis] - 1, 0, -1):
        for option in range(1, options.targets.shape[2]):
            target, cost = options.targets[axis, level, option], options.costs[axis, level, option]
            if target == level:
                continue
            here, there = np.uint64(first + level * stride), np.uint64(first + target * stride)
            digit = option * options.places[axis]
            for t in range(np.uint64(run if len(decisions) else 0)):
                if totals[there + t * step] + cost < totals[here + t * step]:
                    decisions[here + t * step] = decisions[there + t * step] + digit
            for t in range(np.uint64(run)):
                total = totals[there + t * step] + cost
                totals[here + t * step] = min(totals[here + t * step], total)
