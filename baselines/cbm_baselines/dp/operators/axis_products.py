"""Kronecker products on boxes of a tensor, as one small matrix product per axis.

    out(x) = sum over y of source(y) * product over axes i of P_i(x_i, y_i)

A product along one axis does little arithmetic for each number that it reads. So the axes are taken
in *phases* of a few. In a phase, the box is a matrix: it has a row for each index of the phase's
axes, and a column for each index of the others. A *tile* of a few columns is copied into the cache,
multiplied along all of the phase's axes, and copied out. Every inner loop runs along a row.

Between phases the box lies in a work array. The arithmetic has the precision of `source`.
"""

from typing import NamedTuple

import numpy as np

from cbm_envs.interface import Array
from cbm_envs.runtime.compiler import compiled, inlined
from cbm_envs.runtime.threads import Share

MOST_ROWS = 1500  # of a phase, as far as the lengths of the axes allow
TILE_BYTES = 200_000  # two tiles fit in the processor's second cache
RUN = 512  # columns that are summed at once, within its first cache
STRIP = 4  # columns that are gathered side by side
ALIGNED = 32  # the width of a tile is a multiple of this, so that loops leave no remainder


class Matrices(NamedTuple):
    """Transition matrices, stacked as the rows of one CSR matrix. A column is a level."""

    starts: Array
    columns: Array
    probabilities: Array


class Boxes(NamedTuple):
    """Box b holds `lengths[b, axis]` levels of each axis, from `firsts[b, axis]` on."""

    firsts: Array
    lengths: Array


class Phases(NamedTuple):
    """How the boxes are multiplied. Phases count from the last axis to the first."""

    of_axis: Array  # [box, axis]
    counts: Array  # [box]: at least 2
    work_strides: Array  # [box, axis]: the layout of the work array
    rooms: Array  # [box]: its length
    most_rows: int
    most_columns: int
    tile_size: int


class Products(NamedTuple):
    """Kronecker products, one for each pair of a box that is `written` and one that is `read`."""

    written: Boxes
    read: Boxes
    rows: Array  # [box, axis]: the row of `matrices` that belongs to level 0
    matrices: Matrices
    strides: Array
    phases: Phases
    add: bool  # whether to add to the output, rather than overwrite it


class _Offsets(NamedTuple):
    """Entry (r, c) of a phase's matrix lies at `rows[r] + columns[c]` of an array."""

    rows: Array
    columns: Array


class _Runs(NamedTuple):
    """`n_runs` runs of `length` numbers in an `array`, from `first` on, and `gap` apart."""

    array: Array
    first: int
    gap: int
    n_runs: int
    length: int


def plan_phases(written: Array, read: Array, item_size: int) -> Phases:
    """Phases of about equal size, for boxes of these lengths `[box, axis]`."""
    lengths = np.maximum(written, read)
    return Phases(*_phases(lengths, written, MOST_ROWS, TILE_BYTES // item_size))


@compiled
def _phases(
    lengths: Array, written: Array, aim: int, cached: int
) -> tuple[Array, Array, Array, Array, int, int, int]:
    of_axis, strides = np.empty_like(lengths), np.empty_like(lengths)
    counts, rooms = np.empty(len(lengths), np.int64), np.ones(len(lengths), np.int64)
    most_rows = most_columns = largest = 1
    for box, own in enumerate(lengths):
        size, behind = own.prod(), 1
        counts[box] = max(2, np.ceil(np.log(size) / np.log(aim)))
        for axis in range(len(own) - 1, -1, -1):
            middle = np.log(behind * np.sqrt(own[axis])) / np.log(size + 0.5)
            of_axis[box, axis], behind = int(counts[box] * middle), behind * own[axis]
        # The first phase's axes come first in the work array, so that it writes whole rows.
        for is_first in (False, True):
            for axis in range(len(own) - 1, -1, -1):
                if (of_axis[box, axis] == 0) == is_first:
                    strides[box, axis] = rooms[box]
                    rooms[box] *= written[box, axis] if is_first else own[axis]
        for phase in range(counts[box]):
            n_rows = own[of_axis[box] == phase].prod()
            most_rows, most_columns = max(most_rows, n_rows), max(most_columns, size // n_rows)
        largest = max(largest, size)
    tile_size = max(min(cached, largest), most_rows)
    return of_axis, counts, strides, rooms, most_rows, most_columns, tile_size


@compiled
def multiply_boxes(
    source: Array, out: Array, products: Products, boxes: Array, work: Array, share: Share
) -> None:
    """Multiply each of `boxes`. The stages of `share` are phases, and its parts are columns."""
    phases = products.phases
    rows = np.empty((2, phases.most_rows), np.uint64)
    columns = np.empty((2, phases.most_columns), np.uint64)
    offsets = _Offsets(rows[0], columns[0]), _Offsets(rows[1], columns[1])
    tiles = np.empty((2, phases.tile_size), source.dtype)
    for box in boxes:
        last = phases.counts[box] - 1
        for phase in range(share.first, min(share.stop, last + 1)):
            arrays = source if phase == 0 else work, out if phase == last else work
            _multiply_phase(arrays, products, box, phase, offsets, tiles, share)


@inlined
def _multiply_phase(
    arrays: tuple[Array, Array],
    products: Products,
    box: int,
    phase: int,
    offsets: tuple[_Offsets, _Offsets],
    tiles: Array,
    share: Share,
) -> None:
    """From the first of `arrays` into the second. `offsets` are to be filled for each."""
    of_axis, is_last = products.phases.of_axis[box], phase == products.phases.counts[box] - 1
    n_read, n_columns = _list_offsets(products, box, phase, False, offsets[0])
    n_written, _ = _list_offsets(products, box, phase, True, offsets[1])
    n_rows = 1
    for axis in range(len(of_axis)):
        longer = max(products.read.lengths[box, axis], products.written.lengths[box, axis])
        n_rows *= longer if of_axis[axis] == phase else 1
    most = tiles.shape[1] // n_rows
    most -= most % ALIGNED if ALIGNED <= most < n_columns else 0
    stop = n_columns * (share.part + 1) // share.n_parts
    for first in range(n_columns * share.part // share.n_parts, stop, most):
        width = min(most, stop - first)
        here, there = tiles[0], tiles[1]
        _gather(arrays[0], offsets[0], n_read, first, width, here)
        before, after = 1, n_read * width  # the tile is [before, the axis, after]
        for axis in range(len(of_axis)):
            n_in, n_out = products.read.lengths[box, axis], products.written.lengths[box, axis]
            if of_axis[axis] == phase and n_in * n_out > 1:  # a single level stays as it is
                after //= n_in
                _contract(here, there, before, after, products, box, axis)
                here, there, before = there, here, before * n_out
        _scatter(here, offsets[1], n_written, first, width, arrays[1], is_last and products.add)


@inlined
def _list_offsets(
    products: Products, box: int, phase: int, is_output: bool, offsets: _Offsets
) -> tuple[int, int]:
    """Of a phase's input or output. Returns the numbers of rows and of columns."""
    phases, end = products.phases, products.written if is_output else products.read
    in_work = phase < phases.counts[box] - 1 if is_output else phase > 0
    strides = phases.work_strides[box] if in_work else products.strides
    offsets.rows[0] = offsets.columns[0] = 0
    n_rows = n_columns = 1
    for axis in range(len(strides) - 1, -1, -1):
        own = phases.of_axis[box, axis]
        is_done = own < phase or (own == phase and is_output)
        length = (products.written if is_done else products.read).lengths[box, axis]
        lowest = 0 if in_work else end.firsts[box, axis]
        if own == phase:
            n_rows = _extend(offsets.rows, n_rows, lowest, length, strides[axis])
        else:
            n_columns = _extend(offsets.columns, n_columns, lowest, length, strides[axis])
    return n_rows, n_columns


@inlined
def _extend(offsets: Array, count: int, lowest: int, length: int, stride: int) -> int:
    """Put an axis in front of the first `count` offsets, and return how many there are then."""
    for level in range(length - 1, -1, -1):
        step = np.uint64((lowest + level) * stride)
        for t in range(np.uint64(count)):
            offsets[np.uint64(level * count) + t] = offsets[t] + step
    return count * length


@inlined
def _gather(
    source: Array, offsets: _Offsets, n_rows: int, first: int, width: int, tile: Array
) -> None:
    """Columns are read side by side in strips, few enough for the processor to prefetch them."""
    rows, columns = offsets.rows, offsets.columns[first:]
    in_strips = width - width % STRIP
    for t in range(0, in_strips, STRIP):
        origins = columns[t], columns[t + 1], columns[t + 2], columns[t + 3]
        for row in range(np.uint64(n_rows)):
            offset, at = rows[row], row * np.uint64(width) + np.uint64(t)
            for k in range(STRIP):
                tile[at + np.uint64(k)] = source[offset + origins[k]]
    for t in range(in_strips, width):
        for row in range(n_rows):
            tile[row * width + t] = source[rows[row] + columns[t]]


@inlined
def _scatter(
    tile: Array, offsets: _Offsets, n_rows: int, first: int, width: int, out: Array, add: bool
) -> None:
    columns, unbroken = offsets.columns[first:], True
    for t in range(np.uint64(width)):
        unbroken &= columns[t] == columns[0] + t
    for row in range(n_rows):
        origin, at = offsets.rows[row], np.uint64(row * width)
        if add:
            for t in range(np.uint64(width)):
                out[origin + columns[t]] += tile[at + t]
        elif unbroken:
            origin += columns[0]
            for t in range(np.uint64(width)):
                out[origin + t] = tile[at + t]
        else:
            for t in range(np.uint64(width)):
                out[origin + columns[t]] = tile[at + t]


@inlined
def _contract(
    here: Array, there: Array, before: int, after: int, products: Products, box: int, axis: int
) -> None:
    """there[b, x, a] = sum over y of P(x, y) * here[b, y, a]."""
    starts, columns, probabilities = products.matrices
    first_row = products.rows[box, axis] + products.written.firsts[box, axis]
    n_out = products.written.lengths[box, axis]
    lowest, n_in = products.read.firsts[box, axis], products.read.lengths[box, axis]
    n_together = max(1, RUN // after)
    for b in range(0, before, n_together):
        for a in range(0, after, RUN):
            count, length = min(n_together, before - b), min(RUN, after - a)
            terms = _Runs(here, (b * n_in - lowest) * after + a, n_in * after, count, length)
            for x in range(n_out):
                k, stop = starts[first_row + x], starts[first_row + x + 1]
                # A transposed row may reach outside the box.
                while k < stop and columns[k] < lowest:
                    k += 1
                while k < stop and columns[stop - 1] >= lowest + n_in:
                    stop -= 1
                sums = _Runs(there, (b * n_out + x) * after + a, n_out * after, count, length)
                _weighted_sum(probabilities[k:stop], columns[k:stop], terms, after, sums)


@inlined
def _weighted_sum(weights: Array, levels: Array, terms: _Runs, step: int, sums: _Runs) -> None:
    """sums = sum over j of weights[j] * (the `terms` that lie `levels[j] * step` further on).

    Terms go three at a time, which spares most of the traffic to `sums`.
    """
    here, there, zero, last = terms.array, sums.array, weights.dtype.type(0), len(weights) - 1
    for run in range(0 if len(weights) else sums.n_runs):
        there[sums.first + run * sums.gap :][: sums.length] = zero
    for j in range(0, len(weights), 3):
        p = weights[j]
        q = weights[j + 1] if j + 1 <= last else zero
        r = weights[j + 2] if j + 2 <= last else zero
        firsts = levels[j] * step, levels[min(j + 1, last)] * step, levels[min(j + 2, last)] * step
        for run in range(sums.n_runs):
            origin, at = terms.first + run * terms.gap, np.uint64(sums.first + run * sums.gap)
            a, b = np.uint64(origin + firsts[0]), np.uint64(origin + firsts[1])
            c = np.uint64(origin + firsts[2])
            if j == 0:
                for t in range(np.uint64(sums.length)):
                    there[at + t] = p * here[a + t] + q * here[b + t] + r * here[c + t]
            else:
                for t in range(np.uint64(sums.length)):
                    there[at + t] += p * here[a + t] + q * here[b + t] + r * here[c + t]
