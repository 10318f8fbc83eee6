"""The compiled steps of the product form, each of which goes along one axis at a time."""

from typing import NamedTuple

import numpy as np

from cbm_baselines.dp.operators.base import Best
from cbm_envs.interface import Array
from cbm_envs.runtime.compiler import compiled, compiled_in_place, inlined
from cbm_envs.runtime.threads import Share

TILE = 256  # numbers that are summed at once
RUN = 2048  # cells that are worked on at once


class Matrices(NamedTuple):
    """Transition matrices, stacked as the rows of one CSR. A column is a level."""

    starts: Array
    columns: Array
    probabilities: Array


class Boxes(NamedTuple):
    """Box b holds `lengths[b, axis]` levels of each axis, from `firsts[b, axis]` on."""

    firsts: Array
    lengths: Array


class Products(NamedTuple):
    """written(x) = sum over y in the box that is read of source(y) * product of P_i(x_i, y_i)."""

    written: Boxes
    read: Boxes
    rows: Array  # [box, axis]: the row of `matrices` that belongs to level 0
    matrices: Matrices
    shape: Array
    strides: Array
    add: bool  # to what is there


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
    offsets = _Offsets(
        np.empty(len(out) // n_inner, np.uint64), np.empty(n_inner, np.uint64), split
    )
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
            p, a = (
                (probabilities[k], np.uint64(columns[k] * rest + origin))
                if odd
                else (0.0, np.uint64(0))
            )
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


class Replacements(NamedTuple):
    """Along each of some axes, level x can be left for `targets[axis, x]` at `prices[axis, x]`."""

    sizes: Array
    strides: Array
    targets: Array  # the level itself, where there is no replacement
    prices: Array


@compiled_in_place
def relax_axes(best: Best, replacements: Replacements, share: Share) -> None:
    """best(x) = min(best(x), price + best(x with one component replaced)), axis after axis.

    A *fibre* is a set of cells that differ along the axis only. Each is taken from the top down, so
    that no level is reached that has itself been replaced already.
    """
    for axis in range(share.first, share.stop):
        size, stride = replacements.sizes[axis], replacements.strides[axis]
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
                    _relax_run(best, replacements, axis, first * block + within, run, block)
            continue
        while start < stop:
            within = start % stride
            run = min(stride - within, stop - start, RUN)
            _relax_run(best, replacements, axis, (start - within) * size + within, run, 1)
            start += run


@inlined
def _relax_run(
    best: Best, replacements: Replacements, axis: int, first: int, run: int, gap: int
) -> None:
    """The `run` fibres that start at the cell `first`, and `gap` cells apart."""
    totals, post_states, stride, step = (
        best.totals,
        best.post_states,
        replacements.strides[axis],
        np.uint64(gap),
    )
    for level in range(replacements.sizes[axis] - 1, 0, -1):
        target, price = replacements.targets[axis, level], replacements.prices[axis, level]
        here, there = np.uint64(first + level * stride), np.uint64(first + target * stride)
        if target == level:
            continue
        for t in range(np.uint64(run if len(post_states) else 0)):
            if totals[there + t * step] + price < totals[here + t * step]:
                post_states[here + t * step] = post_states[there + t * step]
        for t in range(np.uint64(run)):
            totals[here + t * step] = min(totals[here + t * step], totals[there + t * step] + price)
