"""The minimum over joint options, under a capacity or with repairs whose outcome is random.

Minimising along one axis and then averaging along the next would let the first choice see the
second outcome. So every average comes first. Let W be the cost-to-go of the post-decision levels,
and k the capacity that is left. A *move* gives one more component an option, which leads from its
level x to a distribution R of levels. Over the levels z of the other components,

    (R W)(z)      = sum over y of R(y) * W(y, z)
    F(W, k)(x, z) = min(W(x, z), min over moves of (cost + F(R W, k - work)(z)))

Moves are made in a fixed order, so the recursion meets each set of them once, depth first. A
component that has moved leaves the tensor, which therefore shrinks with the depth. On an axis that
counts identical components, (x, z) is the cell z with one more component at level x, and a move can
be repeated.

Guarantee: F(W, capacity) is the exact minimum over all feasible joint options of their cost, with
set-up costs, plus the expectation of W over their outcomes.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from cbm_baselines.dp.operators.base import Best, chunks
from cbm_baselines.dp.operators.move_steps import Digit, Move, Shape, average, improve
from cbm_baselines.dp.operators.simplex import Simplex
from cbm_envs.interface import Array, Component, ComponentModel
from cbm_envs.runtime.threads import over_range

MOST_MOVES = 500  # the depth of the recursion, which Python limits
NODE_WORK = 50_000  # operations that take as long as the Python of one call of the recursion

_Sizes = dict[tuple[int, int], tuple[int, int, int]]


def needs_search(model: ComponentModel) -> bool:
    """Whether the minimum over options cannot be taken in place, one component at a time."""
    if model.capacity_binds or not model.deterministic_actions:
        return True
    repaired = [kind for kind in model.kinds if kind.repairs]
    for kind in repaired:
        after = kind.actions.next_levels
        if (after > np.arange(kind.n_levels)[:, None]).any() or kind.forced[after].any():
            return True
    return False


def list_moves(kind: Component, limited: bool, at_once: int) -> list[Move]:
    """A component's options, gathered by their work and the distribution to which they lead.

    A move holds up to `at_once` distributions. Options that change nothing are left out.
    """
    table = kind.actions
    useful = table.allowed & (table.next_levels != np.arange(kind.n_levels)[:, None])
    useful[:, 0] = False
    found: dict[int, dict[tuple[tuple[int, float], ...], list[tuple[int, int]]]] = {}
    for level, option in np.argwhere(useful).tolist():
        pairs = zip(table.targets[level, option], table.probabilities[level, option], strict=True)
        distribution = tuple((int(y), float(p)) for y, p in pairs if p > 0)
        work = int(table.work[level, option]) * limited
        found.setdefault(work, {}).setdefault(distribution, []).append((level, option))
    moves = []
    for work, sources in found.items():
        for first in range(0, len(sources), at_once):
            distributions = list(sources)[first : first + at_once]
            entries = [(*x, row) for row, own in enumerate(distributions) for x in sources[own]]
            levels, options, rows = np.array(entries).T.copy()
            outcomes = [outcome for own in distributions for outcome in own]
            targets, probabilities = map(np.array, zip(*outcomes, strict=True))
            starts = np.cumsum([0, *map(len, distributions)])
            costs = table.costs[levels, options].astype(float)
            moves.append(Move(work, starts, targets, probabilities, levels, options, rows, costs))
    return moves


class OptionAxis:
    """One axis of the tensor of states: a component, or the counts of several identical ones.

    Its digit in a decision is the rank, in `codes`, of the vector that counts how many components
    take each option at each level. A lone component's level is known, so its digit is its option.

    Args:
        model: The model that the components belong to.
        positions: Theirs in it.
        cells: The numbering of their counts at the working levels; None for an axis of levels.
    """

    def __init__(self, model: ComponentModel, positions: list[int], cells: Simplex | None) -> None:
        self.kind = kind = model.components[positions[0]]
        self.positions, self.n, self._cells = positions, len(positions), cells
        n_levels, n_options = kind.actions.taken.shape
        self.moves = list_moves(kind, model.capacity_binds, n_levels if self.n == 1 else 1)
        # sizes[k]: the number of cells of k components.
        self.sizes = [math.comb(k + n_levels - 1, k) for k in range(self.n + 1)]
        # slots[level, option - 1]: the entry of the vector that counts it.
        self.slots = np.arange(n_levels * (n_options - 1))[::-1].reshape(n_levels, -1)
        if self.n == 1:
            self.slots = self.slots % (n_options - 1)
        most = self.n if kind.forced.any() else min(self.n, model.capacity or self.n)
        self._code_shape = int(self.slots.max()) + 1, most
        self.n_codes = math.comb(sum(self._code_shape), most)

    @cached_property
    def codes(self) -> Simplex:
        return Simplex(*self._code_shape)

    @cached_property
    def joined(self) -> Array:
        """`[level, cell]`: the cell with one more component, at that level."""
        if self._cells is None:
            return np.arange(self.kind.n_levels, dtype=np.uint32)[:, None].copy()
        joined = np.empty((self.kind.n_levels, self.sizes[-2]), np.uint32)
        for part in chunks(joined.shape[1]):
            joined[-1, part] = cells = np.arange(part.start, part.stop)  # failed ones are the rest
            sums = self._cells.vectors(cells).cumsum(axis=1)
            places = np.arange(self._cells.length)
            rises = self._cells.below[places, sums + 1] - self._cells.below[places, sums]
            joined[:-1, part] = cells + rises.T[::-1].cumsum(axis=0)[::-1]
        return joined

    def encode(self, levels: Array, options: Array) -> Array:
        """The digit of the `options [n, component]` of this axis's components, at `levels`."""
        if self.n == 1:
            return options[:, 0]
        counts, rows = np.zeros((len(levels), self.codes.length), np.int64), np.arange(len(levels))
        for level, option in zip(levels.T, options.T, strict=True):
            counts[rows, self.slots[level, option - 1]] += option > 0
        return self.codes.rank(counts)

    def decode(self, levels: Array, digits: Array) -> Array:
        """The inverse of `encode`. Of the components at one level, the first are maintained."""
        if self.n == 1:
            return digits[:, None]
        left, rows = self.codes.vectors(digits), np.arange(len(levels))
        options = np.zeros(levels.shape, np.int64)
        for i, level in enumerate(levels.T):
            for option, slots in enumerate(self.slots[level].T, 1):
                takes = (left[rows, slots] > 0) & (options[:, i] == 0)
                options[takes, i] = option
                left[rows, slots] -= takes
        return options


class _Node(NamedTuple):
    """Where the recursion stands. Only moves from `move` of `axis` on may still be made."""

    axis: int
    move: int
    n_left: int  # the components of that axis that have not moved
    capacity: int
    paid: frozenset[int]  # the groups whose set-up cost is paid
    depth: int


class OptionSearch:
    """The recursion over the moves of all `axes`."""

    def __init__(self, model: ComponentModel, axes: Sequence[OptionAxis], n_modes: int) -> None:
        self.model, self.axes = model, axes
        sizes, n_codes = [axis.sizes[-1] for axis in axes], [axis.n_codes for axis in axes]
        self._inner = [math.prod(sizes[i + 1 :]) for i in range(len(axes))]
        self.places = [math.prod(n_codes[i + 1 :]) for i in range(len(axes))]
        self.n_codes, self._n_modes = math.prod(n_codes), n_modes
        forced = sum(axis.n for axis in axes if axis.kind.forced.any())
        if min(len(model.components), forced + (model.capacity or math.inf)) > MOST_MOVES:
            raise ValueError(
                f"with a capacity or repairs, at most {MOST_MOVES} components may be maintained "
                "in one step: lower capacity, or use fewer components"
            )
        self._root = _Node(0, 0, axes[0].n, model.capacity or 0, frozenset(), 0)

    def minimise(self, ahead: Array, best: Best, buffer: Callable[[str, int], Array]) -> None:
        """Write F(`ahead`, capacity) into `best`, and its decisions with the mode 0.

        `buffer(name, size)` gives working memory.
        """
        self._minimise(ahead, best, self._root, buffer)

    def _minimise(
        self, ahead: Array, best: Best, node: _Node, buffer: Callable[[str, int], Array]
    ) -> None:
        if best.totals is not ahead:
            best.totals[:] = ahead
        best.decisions[:] = 0
        for i, n_left in reversed(self._open_axes(node)):
            axis, tensor = self.axes[i], self._tensor(ahead, i, n_left)
            if axis.kind.forced.any():  # so far this axis has no move, but it must have one
                best.totals.reshape(tensor.shape)[:, self._forced(i, n_left)] = np.inf
            n_outer, n_cells, n_inner = tensor.shape
            shape = Shape(n_outer, n_cells, axis.sizes[n_left - 1], n_inner)
            n_fibres = shape.n_outer * shape.n_inner
            for move, child in self._children(node, i, n_left):
                size = n_fibres * shape.n_rest * (len(move.starts) - 1)
                averaged = totals = buffer(f"averaged {node.depth}", size)[:size]
                task = partial(average, ahead, averaged, shape, axis.joined, move)
                over_range(task, n_fibres, len(move.targets) * n_fibres * shape.n_rest)
                if self._has_children(child):
                    totals = buffer(f"totals {node.depth}", size)[:size]
                decisions = np.empty(size * bool(len(best.decisions)), best.decisions.dtype)
                after = Best(totals, decisions)
                self._minimise(averaged, after, child, buffer)
                slots = axis.slots[move.levels, move.options - 1]
                digit = Digit(slots, axis.codes.below, self.places[i] * self._n_modes)
                paid = move._replace(costs=move.costs + self._setup_cost(node, axis.kind.group))
                task = partial(improve, best, after, shape, axis.joined, paid, digit)
                over_range(task, n_fibres, len(move.levels) * n_fibres * shape.n_rest)

    def reach(self, states: Array, node: _Node | None = None) -> Array:
        """Given a mask of `states`, that of the cells to which any feasible options can lead."""
        node = node or self._root
        states, reached = states.copy(), np.zeros_like(states)
        for i, n_left in self._open_axes(node):
            joined = self.axes[i].joined[:, : self.axes[i].sizes[n_left - 1]]
            before, after = self._tensor(states, i, n_left), self._tensor(reached, i, n_left)
            for move, child in self._children(node, i, n_left):
                shape = len(before), len(move.starts) - 1, joined.shape[1], before.shape[2]
                moved = np.zeros(shape, bool)
                for level, row in zip(move.levels, move.rows, strict=True):
                    moved[:, row] |= before[:, joined[level]]
                if moved.any():
                    moved = self.reach(moved.ravel(), child).reshape(shape)
                    rows = np.arange(shape[1]).repeat(np.diff(move.starts))
                    for level, row in zip(move.targets, rows, strict=True):
                        after[:, joined[level]] |= moved[:, row]
            before[:, self._forced(i, n_left)] = False
        return np.asarray(reached | states)

    def size(self) -> tuple[int, int]:
        """About the operations of one `minimise`, and the numbers that its buffers hold."""
        # For each (work used, moves made): the tensors' total cells, their largest, their number.
        found = {(0, 0): (1, 1, 1)}
        for axis in self.axes:
            own = {(0, 0): (1, 1, 1)}
            for move in axis.moves:
                width = len(move.starts) - 1
                repeats = {(k * move.work, k): (width**k, width**k, 1) for k in range(axis.n + 1)}
                own = self._combined(own, repeats, axis.n)
            for (work, k), (total, largest, count) in own.items():
                rest = axis.sizes[axis.n - k]
                own[work, k] = total * rest, largest * rest, count
            found = self._combined(found, own, len(self.model.components))
        largest_at = {k: x[1] for (_, k), x in sorted(found.items(), key=lambda x: x[1][1]) if k}
        per_cell = 2 * min(max(self.model.sizes), 20)
        work = sum(per_cell * total + NODE_WORK * count for total, _, count in found.values())
        return work, 2 * sum(largest_at.values())

    def _combined(self, first: _Sizes, second: _Sizes, most_moves: int) -> _Sizes:
        both: _Sizes = {}
        for (a, x), (b, y) in itertools.product(first.items(), second.items()):
            key = a[0] + b[0], a[1] + b[1]
            if key[0] <= self._root.capacity and key[1] <= most_moves:
                total, largest, count = both.get(key, (0, 0, 0))
                both[key] = total + x[0] * y[0], max(largest, x[1] * y[1]), count + x[2] * y[2]
        return both

    def _open_axes(self, node: _Node) -> list[tuple[int, int]]:
        """The axes with components that have not moved, and how many those are."""
        later = [(i, self.axes[i].n) for i in range(node.axis + 1, len(self.axes))]
        return [(node.axis, node.n_left)] * (node.n_left > 0) + later

    def _children(self, node: _Node, i: int, n_left: int) -> Iterator[tuple[Move, _Node]]:
        paid = node.paid | {self.axes[i].kind.group}
        for number, move in enumerate(self.axes[i].moves):
            if (i, number) >= node[:2] and (left := node.capacity - move.work) >= 0:
                yield move, _Node(i, number, n_left - 1, left, paid, node.depth + 1)

    def _has_children(self, node: _Node) -> bool:
        return any(any(self._children(node, *axis)) for axis in self._open_axes(node))

    def _setup_cost(self, node: _Node, group: int) -> float:
        own = 0.0 if group in node.paid else self.model.group_setup_cost[group]
        return float(own if node.paid else own + self.model.setup_cost)

    def _tensor(self, numbers: Array, i: int, n_left: int) -> Array:
        return numbers.reshape(-1, self.axes[i].sizes[n_left], self._inner[i])

    def _forced(self, i: int, n_left: int) -> Array:
        """The cells of an axis in which a component must be replaced."""
        axis = self.axes[i]
        return np.asarray(axis.joined[axis.kind.forced, : axis.sizes[n_left - 1]].ravel())
