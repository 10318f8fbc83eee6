"""The compiled steps of the count operator.

A cell is numbered by its running *sums*: `sums[j]` components are at place j or below, and the
cell's number is the total of `below[j, sums[j]]` (see `Simplex`). So no address is stored.

A multinomial step of wear factors into one binomial *pass* for each pair of levels. If the two
levels lie in neighbouring *places* of the count vector, a pass changes only one sum, and runs along
contiguous memory. So the levels start in reverse order, and each pass also swaps its two. As in a
bubble sort, every pair then meets once, and each level ends up in its own place.

Tensors come as `[outer, cell, inner]`: the other groups' axes are before and after this one's.
"""

from typing import Any, NamedTuple

import numpy as np

from cbm_baselines.dp.bracket import lesser
from cbm_baselines.dp.operators.base import Best
from cbm_envs.interface import Array
from cbm_envs.runtime.compiler import compiled, inlined
from cbm_envs.runtime.threads import Share

PANEL = 3072  # numbers that are mixed at once, within the processor's first cache
TURN = 2**15  # numbers that a thread takes at a time
NARROW = 6  # fewer lines than this are mixed one by one
ZERO, ONE = np.uint64(0), np.uint64(1)  # unsigned indices spare the test for negative ones
REVERSAL = -1  # in place of a pass: turn the order of all levels round


class Passes(NamedTuple):
    """In pass i, each component at place `places[i] + 1` moves down with `probabilities[i]`."""

    places: Array
    probabilities: Array
    below: Array  # [place, sum]
    n: int  # the components that take part
    transposed: bool


class _Lines(NamedTuple):
    """`width` lines side by side: sets of cells that differ only in the sum at `place`."""

    first: int  # the address that they would have if that sum added nothing
    width: int
    place: int
    lowest: int  # of that sum
    highest: int
    stride: int  # from one cell to the next


class _Mixer(NamedTuple):
    weights: Array  # [m, j]: the probability that j of m stay; mirrored, for the transpose
    panel: Array  # room for some lines


@compiled
def apply_passes(box: Array, passes: Passes, share: Share) -> None:
    """Replace each cell of `box` by its expectation over the passes, the last in time first."""
    mixer = _Mixer(np.zeros((passes.n + 1, passes.n + 1)), np.empty(PANEL + passes.n))
    sums = np.zeros(len(passes.below) + 1, np.int64)  # between a 0 and `n`
    sums[-1] = passes.n
    for i in range(share.first, share.stop):
        if passes.places[i] == REVERSAL:
            _reverse_levels(box.ravel(), box.shape, passes, sums, share)
        else:
            _binomials(passes.probabilities[i], mixer.weights)
            _apply_pass(box.ravel(), box.shape, passes, passes.places[i], sums, mixer, share)


@inlined
def _advance(sums: Array) -> bool:
    """Go to the next rising sequence between the fixed ends, or else back to the first."""
    for j in range(1, len(sums) - 1):
        if sums[j] < sums[j + 1]:
            sums[j] += 1
            return True
        sums[j] = 0
    return False


@inlined
def _reverse_levels(
    flat: Array, shape: tuple[int, ...], passes: Passes, sums: Array, share: Share
) -> None:
    """Swap each cell with the one that has its counts in reverse order."""
    (n_outer, n_cells, n_inner), below, n = shape, passes.below, passes.n
    top = len(below)  # `sums` goes through all but the highest sum, after a 0
    count, more = 0, True
    while more:
        count += 1
        if share.n_parts == 1 or count // 1024 % share.n_parts == share.part:
            cell = mirror = 0
            for j in range(top - 1):
                cell += below[j, sums[j + 1]]
                mirror += below[top - 1 - j, n - sums[j + 1]]
            for outer in range(n_outer):
                for inner in range(n_inner):
                    first = outer * n_cells * n_inner + inner
                    for last in range(np.uint64(sums[top - 1]), np.uint64(n + 1)):
                        a = np.uint64(first + (cell + below[top - 1, last]) * n_inner)
                        b = np.uint64(first + (mirror + n - np.int64(last)) * n_inner)
                        if a < b:
                            flat[a], flat[b] = flat[b], flat[a]
        more = _advance(sums)


@inlined
def _apply_pass(
    flat: Array,
    shape: tuple[int, ...],
    passes: Passes,
    place: int,
    room: Array,
    mixer: _Mixer,
    share: Share,
) -> None:
    (n_outer, n_cells, n_inner), below = shape, passes.below
    above = room[place:]  # the sums above this place, after a 0
    left, turn, more = TURN, 0, True
    while more:
        highest, fixed = above[1], 0
        for j in range(place + 1, len(below)):
            fixed += below[j, above[j - place]]
        for lowest in range(highest if place else min(highest, 1)):
            # The cells of all lower places, with `lowest` components among them, are consecutive.
            start = below[place - 1, lowest] if place else 0
            stop = below[place - 1, lowest + 1] if place else 1
            length = highest - lowest + 1
            most = max(1, PANEL // length) if (stop - start) * n_inner * length > PANEL else PANEL
            for outer in range(n_outer):
                first = (outer * n_cells + fixed + start) * n_inner
                end = first + (stop - start) * n_inner
                while first < end:
                    lines = _Lines(first, min(most, end - first), place, lowest, highest, n_inner)
                    if turn == share.part:
                        _mix_and_swap(flat, lines, passes, mixer)
                    first, left = first + lines.width, left - lines.width * length
                    if left < 0:
                        left, turn = TURN, (turn + 1) % share.n_parts
        more = _advance(above)


@inlined
def _binomials(moves: float, weights: Array) -> None:
    """Write the binomial probabilities by Pascal's rule, where each component `moves` or stays."""
    weights[0, 0] = 1
    for m in range(1, len(weights)):
        weights[m, 0] = moves * weights[m - 1, 0]
        weights[m, m] = (1 - moves) * weights[m - 1, m - 1]
        for j in range(1, m):
            weights[m, j] = moves * weights[m - 1, j] + (1 - moves) * weights[m - 1, j - 1]
    for m in range(len(weights)):
        for j in range(m):
            weights[j, m] = weights[m, j]


@inlined
def _mix_and_swap(flat: Array, lines: _Lines, passes: Passes, mixer: _Mixer) -> None:
    """new[m] = sum over j of weights[m, j] * old[j], where m and j count those that may move.

    They are at the upper place before the swap, and at the lower one after it.
    """
    (weights, panel), transposed = mixer, passes.transposed
    last, width = np.uint64(lines.highest - lines.lowest), np.uint64(lines.width)
    if lines.width < NARROW:
        for lane in range(width):
            for j in range(last + ONE):
                panel[j] = flat[_address(lines, passes, j if transposed else last - j) + lane]
            for m in range(last + ONE):
                total = 0.0
                for j in range(m if transposed else ZERO, (last if transposed else m) + ONE):
                    total += weights[m, j] * panel[j]
                flat[_address(lines, passes, last - m if transposed else m) + lane] = total
        return
    for j in range(last + ONE):
        at = _address(lines, passes, j if transposed else last - j)
        for lane in range(width):
            panel[j * width + lane] = flat[at + lane]
    for m in range(last + ONE):
        first, stop = (m, last + ONE) if transposed else (ZERO, m + ONE)
        at = _address(lines, passes, last - m if transposed else m)
        _weighted_sum(weights[m, first:stop], panel[first * width :], flat[at : at + width])


@inlined
def _address(lines: _Lines, passes: Passes, row: Any) -> np.uint64:
    step = passes.below[np.uint64(lines.place), np.uint64(lines.lowest) + row]
    return np.uint64(lines.first + step * lines.stride)


@inlined
def _weighted_sum(weights: Array, rows: Array, out: Array) -> None:
    """out = weights @ rows. Rows go four at a time, which spares most of the traffic to `out`."""
    width, single = np.uint64(len(out)), 1 + (len(weights) - 1) % 4
    for lane in range(width):
        out[lane] = weights[0] * rows[lane]
    for j in range(1, single):
        weight, a = weights[j], np.uint64(j) * width
        for lane in range(width):
            out[lane] += weight * rows[a + lane]
    for j in range(single, len(weights), 4):
        p, q, r, s = weights[j], weights[j + 1], weights[j + 2], weights[j + 3]
        a = np.uint64(j) * width
        b, c, d = a + width, a + width + width, a + width + width + width
        for lane in range(width):
            out[lane] += (p * rows[a + lane] + q * rows[b + lane]) + (
                r * rows[c + lane] + s * rows[d + lane]
            )


class Replacements(NamedTuple):
    """The replacements of one group of identical components."""

    costs: Array  # [level]; infinite where a replacement is not allowed
    below: Array  # [place, sum]
    place_value: int  # of the group's digit in a decision
    recent: Array  # [level, 2]: the decision that was last extended at a level, and the result


@compiled
def minimise_counts(best: Best, shape: tuple[int, int, int], group: Replacements) -> None:
    """best(x) = min(best(x), costs[b] + best(x with one component of level b made new)).

    A replacement leads to a higher number, so one sweep downwards covers any number of them.
    """
    (n_outer, n_cells, n_inner), below = shape, group.below
    top, n = len(below), below.shape[1] - 2
    # Cells come in rows, within which only the lowest sum varies. These are the other sums.
    sums, end = np.full(top, n), n_cells
    while end:
        length = sums[0] + 1
        row = end - length
        for outer in range(n_outer):
            first = outer * n_cells
            renewed = row + 1
            for level in range(2, top + 1):
                before = sums[level - 2]
                renewed += below[level - 1, before + 1] - below[level - 1, before]
                if sums[level - 1] > before and group.costs[level] < np.inf:
                    here, there = (first + row) * n_inner, (first + renewed) * n_inner
                    _take_if_cheaper(best, here, there, length * n_inner, group, level)
            if n_inner == 1 and not len(best.decisions):
                _running_minimum(best.totals[first + row : first + end], group.costs[1])
                continue
            for cell in range(first + end - 2, first + row - 1, -1):
                _take_if_cheaper(best, cell * n_inner, (cell + 1) * n_inner, n_inner, group, 1)
        end = row
        _retreat(sums)


@inlined
def _running_minimum(totals: Array, cost: float) -> None:
    """The replacements at level 1 along one row, each of which leads to the next cell."""
    least = np.inf
    for cell in range(len(totals) - 1, -1, -1):
        least = totals[np.uint64(cell)] = lesser(least + cost, totals[np.uint64(cell)])


@inlined
def _take_if_cheaper(
    best: Best, first: int, source: int, run: int, group: Replacements, level: int
) -> None:
    """Try a replacement at `level` in `run` cells from `first`. It leads to those from `source`."""
    here, there, cost = np.uint64(first), np.uint64(source), group.costs[level]
    if not len(best.decisions):
        for t in range(np.uint64(run)):
            best.totals[here + t] = lesser(best.totals[there + t] + cost, best.totals[here + t])
        return
    for t in range(np.uint64(run)):
        total = best.totals[there + t] + cost
        if total < best.totals[here + t]:
            best.decisions[here + t] = _extended(best.decisions[there + t], group, level)
            best.totals[here + t] = total


@inlined
def _extended(decision: int, group: Replacements, level: int) -> int:
    """The decision with one more replacement, at `level`. Neighbouring cells mostly ask alike."""
    if group.recent[level, 0] != decision:
        group.recent[level, 0] = decision
        group.recent[level, 1] = decision + _digit_rise(decision, group, level) * group.place_value
    return int(group.recent[level, 1])


@inlined
def _digit_rise(decision: int, group: Replacements, level: int) -> int:
    """How much the group's digit rises if one more component is replaced, at `level`.

    In the cell that the digit stands for (see `CountOperator`), one component moves from place 0
    to that level. So each sum below the level falls by one.
    """
    below, rise = group.below, 0
    total, n_cells = below.shape[1] - 2, below[-1, -1]
    rest = n_cells - 1 - decision // group.place_value % n_cells
    for j in range(len(below) - 1, -1, -1):
        while below[j, total] > rest:
            total -= 1
        rest -= below[j, total]
        if j < level:
            rise += below[j, total] - below[j, total - 1]
    return rise


@inlined
def _retreat(sums: Array) -> None:
    """Go to the sums of the row before."""
    for j in range(len(sums) - 1):
        if sums[j]:
            sums[j] -= 1
            for lower in range(j):
                sums[lower] = sums[j]
            return


@compiled
def sorted_levels(cells: Array, below: Array) -> Array:
    """`[cell, component]`: the levels that each cell counts, in rising order."""
    top, n = len(below), below.shape[1] - 2
    levels = np.empty((len(cells), n), np.int64)
    for row in range(len(cells)):
        rest, total = cells[row], n
        for level in range(top, 0, -1):
            while below[level - 1, total] > rest:
                total -= 1
                levels[row, total] = level
            rest -= below[level - 1, total]
        levels[row, :total] = 0
    return levels
