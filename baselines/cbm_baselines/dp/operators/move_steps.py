"""The two compiled steps of `option_search`: an average over outcomes, and a minimum over options.

Tensors come as `[outer, cell, inner]`, with the axis that moves in the middle. A *fibre* is a pair
of an outer and an inner index. Each step takes the fibres from `start` to `stop`.
"""

from typing import NamedTuple

import numpy as np

from cbm_baselines.dp.operators.base import Best
from cbm_envs.interface import Array
from cbm_envs.runtime.compiler import compiled_in_place, inlined

RUN = 512  # fibres that are worked on at once
SHORT = 8  # fewer neighbouring fibres than this do not vectorise


class Move(NamedTuple):
    """Options of one component that use the same `work`, and the distributions that they lead to.

    The distributions are CSR rows. At `levels[j]`, the option `options[j]` costs `costs[j]` and
    leads to the distribution `rows[j]`.
    """

    work: int
    starts: Array
    targets: Array
    probabilities: Array
    levels: Array
    options: Array
    rows: Array
    costs: Array


class Digit(NamedTuple):
    """An axis's digit in a decision: the rank of a vector of counts (see `Simplex`)."""

    slots: Array  # the entry of that vector which counts each of a move's options
    below: Array
    place_value: int


class Shape(NamedTuple):
    """The axis has `n_cells` before a move, and `n_rest` for each of its distributions after."""

    n_outer: int
    n_cells: int
    n_rest: int
    n_inner: int


class _Run(NamedTuple):
    """`length` fibres from `[outer, inner]` on, along the inner axis or `across` the outer."""

    outer: int
    inner: int
    length: int
    across: bool


@inlined
def _next_run(done: int, stop: int, n_outer: int, n_inner: int) -> _Run:
    """The fibres from the number `done` on. If `n_inner` is short, they are numbered by tiles."""
    if n_inner >= SHORT:
        outer, inner = divmod(done, n_inner)
        return _Run(outer, inner, min(n_inner - inner, stop - done, RUN), False)
    tile, within = divmod(done, RUN * n_inner)
    height = min(RUN, n_outer - tile * RUN)
    inner, outer = divmod(within, height)
    return _Run(tile * RUN + outer, inner, min(height - outer, stop - done), True)


@inlined
def _address(run: _Run, cell: int, n_cells: int, n_inner: int) -> np.uint64:
    return np.uint64((run.outer * n_cells + np.int64(cell)) * n_inner + run.inner)


@compiled_in_place
def average(
    ahead: Array, out: Array, shape: Shape, joined: Array, move: Move, start: int, stop: int
) -> None:
    """out[row, z] = sum over y of R(row, y) * ahead[z with a component at y]."""
    n_outer, n_cells, n_rest, n_inner = shape
    n_out = (len(move.starts) - 1) * n_rest
    while start < stop:
        run = _next_run(start, stop, n_outer, n_inner)
        start += run.length
        read_gap, write_gap = np.uint64(n_cells * n_inner), np.uint64(n_out * n_inner)
        for row in range(len(move.starts) - 1):
            for k in range(move.starts[row], move.starts[row + 1]):
                p, cells = move.probabilities[k], joined[move.targets[k]]
                adds = k > move.starts[row]
                if run.length == 1:
                    a, b = _address(run, 0, n_cells, n_inner), _address(run, 0, n_out, n_inner)
                    b, gap = b + np.uint64(row * n_rest * n_inner), np.uint64(n_inner)
                    for z in range(np.uint64(n_rest)):
                        before = out[b + z * gap] if adds else 0.0
                        out[b + z * gap] = before + p * ahead[a + cells[z] * gap]
                    continue
                for z in range(n_rest):
                    a = _address(run, cells[z], n_cells, n_inner)
                    b = _address(run, row * n_rest + z, n_out, n_inner)
                    if run.across:
                        for t in range(np.uint64(run.length)):
                            before = out[b + t * write_gap] if adds else 0.0
                            out[b + t * write_gap] = before + p * ahead[a + t * read_gap]
                    else:
                        for t in range(np.uint64(run.length)):
                            out[b + t] = (out[b + t] if adds else 0.0) + p * ahead[a + t]


@compiled_in_place
def improve(
    best: Best,
    after: Best,
    shape: Shape,
    joined: Array,
    move: Move,
    digit: Digit,
    start: int,
    stop: int,
) -> None:
    """best[z with a component at x] = min(itself, cost of an option at x + after[its row, z])."""
    n_outer, n_cells, n_rest, n_inner = shape
    n_after = (len(move.starts) - 1) * n_rest
    totals, onward = best.totals, after.totals
    while start < stop:
        run = _next_run(start, stop, n_outer, n_inner)
        start += run.length
        gap = np.uint64(n_cells * n_inner if run.across else 1)
        after_gap = np.uint64(n_after * n_inner if run.across else 1)
        for j in range(len(move.levels)):
            cost, cells = move.costs[j], joined[move.levels[j]]
            known, extended = -1, 0  # neighbouring cells mostly extend the same decision
            for z in range(n_rest):
                a = _address(run, cells[z], n_cells, n_inner)
                b = _address(run, move.rows[j] * n_rest + z, n_after, n_inner)
                for t in range(np.uint64(run.length if len(best.decisions) else 0)):
                    if onward[b + t * after_gap] + cost < totals[a + t * gap]:
                        if after.decisions[b + t * after_gap] != known:
                            known = after.decisions[b + t * after_gap]
                            extended = _with_one_more(known, digit, digit.slots[j])
                        best.decisions[a + t * gap] = extended
                if run.length == 1:
                    totals[a] = min(totals[a], onward[b] + cost)
                elif run.across:
                    for t in range(np.uint64(run.length)):
                        total = onward[b + t * after_gap] + cost
                        totals[a + t * gap] = min(totals[a + t * gap], total)
                else:
                    for t in range(np.uint64(run.length)):
                        totals[a + t] = min(totals[a + t], onward[b + t] + cost)


@inlined
def _with_one_more(decision: int, digit: Digit, slot: int) -> int:
    """The decision that counts one more option in `slot`: each sum from there on rises by one."""
    below, rise = digit.below, 0
    total = below.shape[1] - 2
    rest = decision // digit.place_value % below[-1, -1]
    for j in range(len(below) - 1, slot - 1, -1):
        while below[j, total] > rest:
            total -= 1
        rest -= below[j, total]
        rise += below[j, total + 1] - below[j, total]
    return decision + rise * digit.place_value
