"""The product operator's minimum over options, which is taken along one axis at a time.

    best(x) = min(best(x), cost of an option + best(x after that option))

A *fibre* is a set of cells that differ along one axis only. Options lead to lower levels, and each
fibre is taken from the top down. So a component never takes two options in a row.

The tensor is read from memory twice, however many axes it has: once for the *outer* axes, a few
columns at a time, and once for the *inner* axes, in contiguous blocks. Both fit in the cache.
"""

from typing import NamedTuple

import numpy as np

from cbm_baselines.dp.bracket import lesser
from cbm_baselines.dp.operators.base import Best
from cbm_envs.interface import Array
from cbm_envs.runtime.compiler import compiled_in_place, inlined
from cbm_envs.runtime.threads import Share

OUTER, INNER, N_STAGES = 0, 1, 2
CACHED = 2**16  # cells that are worked on at once
LONGEST_RUN, SHORTEST_RUN = 1024, 64  # fibres side by side


class AxisOptions(NamedTuple):
    """The action tables of the components along some axes, from the outermost in."""

    sizes: Array  # [axis]
    strides: Array  # [axis]
    targets: Array  # [axis, level, option]; the level itself, where the option is not allowed
    costs: Array  # [axis, level, option]
    places: Array  # [axis]: the place value of the option's digit in a decision


@compiled_in_place
def minimise_axes(best: Best, options: AxisOptions, share: Share) -> None:
    """Minimise over each component's options, in the stages `OUTER` and `INNER`."""
    sizes, strides, n_outer = options.sizes, options.strides, 0
    while n_outer < len(sizes) and sizes[n_outer] * strides[n_outer] > CACHED:
        n_outer += 1
    if share.first == OUTER and n_outer:
        _minimise_outer(best, options, n_outer, share)
    if share.stop > INNER and n_outer < len(sizes):
        _minimise_inner(best, options, n_outer, share)


@inlined
def _minimise_outer(best: Best, options: AxisOptions, n_outer: int, share: Share) -> None:
    """As a matrix with a row for each index of the outer axes, column by column."""
    n_columns = options.strides[n_outer - 1]
    n_rows = len(best.totals) // n_columns
    width = min(max(CACHED // n_rows, SHORTEST_RUN), LONGEST_RUN)
    stop = n_columns * (share.part + 1) // share.n_parts
    for column in range(n_columns * share.part // share.n_parts, stop, width):
        run = min(width, stop - column)
        for axis in range(n_outer):
            size, stride = options.sizes[axis], options.strides[axis]
            for origin in range(column, len(best.totals), size * stride):
                for first in range(origin, origin + stride, n_columns):
                    _minimise_run(best, options, axis, first, run, 1)


@inlined
def _minimise_inner(best: Best, options: AxisOptions, n_outer: int, share: Share) -> None:
    """Block by block, where a block holds whole fibres of every inner axis."""
    unit = options.sizes[n_outer] * options.strides[n_outer]
    n_units, block = len(best.totals) // unit, CACHED // unit * unit
    stop = n_units * (share.part + 1) // share.n_parts * unit
    for start in range(n_units * share.part // share.n_parts * unit, stop, block):
        end = min(start + block, stop)
        for axis in range(n_outer, len(options.sizes)):
            stride = options.strides[axis]
            span = options.sizes[axis] * stride
            if stride >= 8:
                for origin in range(start, end, span):
                    for done in range(0, stride, LONGEST_RUN):
                        run = min(LONGEST_RUN, stride - done)
                        _minimise_run(best, options, axis, origin + done, run, 1)
                continue
            # Neighbouring fibres are too few to vectorise, so a run takes one from each span.
            for origin in range(start, end, SHORTEST_RUN * span):
                run = min(SHORTEST_RUN, (end - origin) // span)
                for first in range(origin, origin + stride):
                    _minimise_run(best, options, axis, first, run, span)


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
                totals[here + t * step] = lesser(
                    totals[there + t * step] + cost, totals[here + t * step]
                )
