"""Large blocks of inspected components, whose levels follow a fixed path until the next look.

Only a few of the first component's levels, its *anchors*, can follow chance or a replacement.
Values are stored for these alone. At every other level they are defined by the Bellman equation,
going back along the path, so their residual is the rate itself. Three components of 400 levels then
need 3 million values, not 64 million, and a sweep spans a whole life, not one step.

Inequality: that of `block.py`, Odoni's lower bound, for the values so defined. The least residual
is the rate, less the greatest fall of an anchor's value in one plain sweep in double precision.

Assumptions, which the constructor checks: an uninspected component moves without chance, nothing
but set-ups is shared, and no cost exceeds `LARGEST_COST`.
"""

import contextlib
import itertools
import math
import warnings
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cbm_baselines.bounds.assumptions import shared_costs
from cbm_baselines.bounds.lagrangian.block import Alone
from cbm_baselines.bounds.lagrangian.multipliers import Pricing
from cbm_baselines.bounds.lagrangian.sizing import DIRECT_UP_TO, MAX_CELLS
from cbm_baselines.dp.bracket import ROUNDING
from cbm_envs.interface import Array, Component

TOLERANCE, TYPICAL_SWEEPS, MAX_SWEEPS = 5e-5, 16, 60
BARRED = 1e30  # an infinite cost would not survive a product with a chance of 0
LARGEST_COST = 1e18  # so that no true value comes near `BARRED`


class _Axis(NamedTuple):
    """One component, on the `levels` that it can reach. The other arrays count among these."""

    group: int
    levels: Array
    following: Array  # [level], uninspected
    anchors: Array
    seen: Array  # [level, anchor]: the law of what an inspection shows
    costs: Array  # [inspected or not, level], after the action
    replaceable: Array  # the levels at which it is; the next two follow their order
    targets: Array
    prices: Array


def _axis(pricing: Pricing, part: Component) -> _Axis | None:
    """None if the component wears by chance while it is not inspected."""
    from scipy.sparse import csgraph, csr_array

    idle, seen = (pricing.coupling.wear(part, bit) for bit in (0, 1))
    if (np.diff(idle.indptr) != 1).any():
        return None
    every, may_idle = np.arange(part.n_levels), ~(part.forced | part.must_inspect)
    moves = csr_array(idle * may_idle[:, None] + seen * ~part.forced[:, None])
    moves += csr_array((1.0 * part.replaceable, (every, part.replaced_to)), moves.shape)
    moves.eliminate_zeros()
    levels = np.sort(csgraph.breadth_first_order(moves, 0, return_predecessors=False))
    following = levels.searchsorted(idle.indices * may_idle)[levels]
    seen = seen[levels][:, levels].toarray()
    replaceable = np.flatnonzero(part.replaceable[levels])
    targets = levels.searchsorted(part.replaced_to[levels[replaceable]])
    leaps = following[following != np.arange(len(levels)) + 1]
    anchors = np.unique(np.concatenate([[0], seen.nonzero()[1], leaps, replaceable, targets]))
    costs = part.running_cost + np.array([[0], [part.inspection_cost]])
    costs = np.where([may_idle, ~part.forced], costs, BARRED)[:, levels]
    prices = part.replacement_cost[levels[replaceable]]
    rest = seen[:, anchors], costs, replaceable, targets, prices
    return _Axis(part.group, levels, following, anchors, *rest)


def _axes(pricing: Pricing, kinds: tuple[int, ...]) -> list[_Axis]:
    parts = [pricing.model.components[position] for position in pricing.positions(kinds)]
    return [axis for part in parts if (axis := _axis(pricing, part))]


class InspectedBlock:
    """It answers as a `Block` does, but has no gradient. A *plane* fixes the first component."""

    def __init__(self, pricing: Pricing, kinds: tuple[int, ...]) -> None:
        if not self.applies(pricing, kinds):
            raise ValueError(
                "these blocks need a fixed path between inspections, and no shared cost"
            )
        criterion = pricing.criterion
        self.pricing, self.axes = pricing, _axes(pricing, kinds)
        self._keep, self._weight = float(criterion.keep(1.0)), float(criterion.weight(1.0))
        self._step_cost = pricing.model.step_cost * len(kinds) / len(pricing.model.components)
        self.values = np.zeros((len(self.axes[0].anchors), *(len(x.levels) for x in self.axes[1:])))
        self.rate = self._largest = 0.0

    @staticmethod
    def applies(pricing: Pricing, kinds: tuple[int, ...]) -> bool:
        model = pricing.model
        if not model.inspected or pricing.coupling.most or shared_costs(model) or len(kinds) < 2:
            return False
        costs: list[Array | float] = [model.setup_cost, model.inspection_setup_cost]
        costs += [model.step_cost, model.group_setups]
        for part in model.kinds:
            costs += [part.replacement_cost, part.running_cost, part.inspection_cost]
        in_range = max(np.abs(cost).max() for cost in costs) <= LARGEST_COST
        return bool(in_range) and len(_axes(pricing, kinds)) == len(kinds)

    @staticmethod
    def suits(pricing: Pricing, kinds: tuple[int, ...]) -> bool:
        n_states = math.prod(pricing.model.sizes[at] for at in pricing.positions(kinds))
        return n_states > DIRECT_UP_TO and InspectedBlock.applies(pricing, kinds)

    @staticmethod
    def seconds(pricing: Pricing, kinds: tuple[int, ...]) -> float:
        first, *others = _axes(pricing, kinds)
        plane = math.prod(len(axis.levels) for axis in others)
        if plane * len(first.anchors) > MAX_CELLS // 4:
            return math.inf
        per_mode = len(first.levels) * (3e-5 + plane * (0.8e-9 + 3e-11 * len(first.anchors)))
        return float(TYPICAL_SWEEPS * 2 ** len(kinds) * per_mode)

    def start_from(self, single_component_relaxation: list[Alone]) -> None:
        own = [
            single.values[axis.levels]
            for single, axis in zip(single_component_relaxation, self.axes, strict=True)
        ]
        self.values[:] = sum(np.ix_(own[0][self.axes[0].anchors], *own[1:]))
        self.rate = sum(single.bound for single in single_component_relaxation)

    def solve(self, vector: Array) -> float:
        """A proven lower bound: the least residual of one plain sweep, in double precision."""
        self._setups = self.pricing.view(vector).setups
        self._search()
        change = self._sweep(self.values, self.rate, plain=True) - self.values
        size = max(abs(self.values).max(), self._largest) + abs(self.rate)
        least = min(change.min(), 0) - ROUNDING * len(self.axes) * size
        return float(self.rate + least / self._weight + self.values.flat[0] * (self._keep < 1))

    def _search(self) -> None:
        """Move the values and the rate towards a fixed point, in single precision."""
        from scipy.linalg import LinAlgWarning
        from scipy.optimize import NoConvergence, anderson

        def change_of(values: Array, rate: float) -> Array:
            return self._sweep(values.astype(np.float32), rate, plain=False) - values

        change, nudge = change_of(self.values, self.rate), 0.01 * abs(self.rate) or 1.0
        # How far a sweep's values fall for each unit of the rate: about the time that it spans.
        fall = (change - change_of(self.values, self.rate + nudge)).mean()
        span, least_error = max(self._weight, float(fall) / nudge), math.inf

        def step_of(change: Array) -> Array:
            return np.append(change - change.mean(), change.mean())

        def step_from(unknowns: Array) -> Array:
            nonlocal least_error
            values, rate = unknowns[:-1].reshape(self.values.shape), float(unknowns[-1]) / span
            change = change_of(values, rate)
            if (error := abs(change).max()) < least_error:
                least_error, self.values, self.rate = error, values + change, rate
            if error <= TOLERANCE * abs(rate) * self._weight:
                raise NoConvergence
            return step_of(change)

        start = np.append(self.values, self.rate * span) + step_of(change)
        # An ill-conditioned step only proposes poor values, and those are not kept.
        quiet = warnings.catch_warnings(action="ignore", category=LinAlgWarning)
        with quiet, contextlib.suppress(NoConvergence):
            anderson(step_from, start, alpha=0.9, M=6, maxiter=MAX_SWEEPS, line_search=None)

    def _sweep(self, values: Array, rate: float, plain: bool) -> Array:
        """New values at the anchors. Unless `plain`, each is used as soon as it is known."""
        first, new = self.axes[0], values.copy()
        source, anchors = values if plain else new, first.anchors.tolist()
        stops = [*anchors[1:], len(first.levels)]
        renewed: dict[int, Array] = dict.fromkeys(np.unique(first.targets).tolist(), values[0])
        # Where replacements lead comes first, as the others need it.
        for anchor in [*renewed, *(x for x in reversed(anchors) if x not in renewed)]:
            run, plane = anchors.index(anchor), source[0]
            seen = np.tensordot(first.seen[anchor : stops[run]].astype(values.dtype), source, 1)
            for level in reversed(range(anchor, stops[run])):
                if (after := int(first.following[level])) in anchors:
                    plane = source[anchors.index(after)]
                plane = self._stay(level, (plane, seen[level - anchor]), rate)
                if level in renewed:
                    renewed[level] = plane.copy()
                offers = [*self._replacements(plane, [], 0.0)]
                for at in np.flatnonzero(first.replaceable == level):
                    offers += self._replacements(renewed[first.targets[at]], [0], first.prices[at])
                for where, totals in offers:
                    plane[where] = np.minimum(plane[where], totals)
                if plain:
                    self._largest = max(self._largest, abs(plane).max())
            new[run] = plane
        return new

    def _stay(self, level: int, ahead: Sequence[Array], rate: float) -> Array:
        """The least cost onwards after the action, given planes `ahead` without and with a look."""
        best = np.full_like(ahead[0], BARRED)
        for bit, plane in enumerate(ahead):
            if (own := float(self.axes[0].costs[bit, level])) < BARRED:
                own += self._step_cost - rate * self._weight
                kept = plane if self._keep == 1 else self._keep * plane
                for totals in self._inspections(kept, len(self.axes) - 1, [0] * bit, own):
                    np.minimum(best, totals, out=best)
        return best

    def _inspections(
        self, ahead: Array, slot: int, taken: list[int], own: float
    ) -> Iterator[Array]:
        """Totals for every way to inspect the components from `slot` down to the second."""
        axis, last = self.axes[slot], slot == len(self.axes) - 1
        shaped = ahead.reshape(math.prod(ahead.shape[: slot - 1]), len(axis.levels), -1)
        for bit, costs in enumerate(axis.costs):
            slots, totals = (
                taken + [slot] * bit,
                shaped.take(axis.anchors if bit else axis.following, 1),
            )
            if bit:
                seen = axis.seen.astype(ahead.dtype)
                totals = (totals[..., 0] @ seen.T)[..., None] if last else seen @ totals
            if slot == 1:
                costs = costs + own + self._setup(1, slots)
            totals += costs.astype(ahead.dtype)[:, None]
            if slot == 1:
                yield totals.reshape(ahead.shape)
            else:
                yield from self._inspections(totals.reshape(ahead.shape), slot - 1, slots, own)

    def _replacements(
        self, stay: Array, taken: list[int], price: float
    ) -> Iterator[tuple[tuple[Array, ...], Array]]:
        """For every set of the other components: where it can be replaced, and the totals."""
        others = self.axes[1:]
        for bits in itertools.product((0, 1), repeat=len(others)):
            if slots := taken + [1 + i for i, bit in enumerate(bits) if bit]:
                columns = [
                    (x.replaceable, x.targets, x.prices)
                    if bit
                    else (np.arange(n), np.arange(n), np.zeros(1))
                    for x, bit, n in zip(others, bits, stay.shape, strict=True)
                ]
                where, targets, prices = (np.ix_(*column) for column in zip(*columns, strict=True))
                yield where, stay[targets] + (sum(prices) + price + self._setup(0, slots))

    def _setup(self, task: int, slots: list[int]) -> float:
        pools = {pool for slot in slots for pool in (0, 1 + self.axes[slot].group)}
        return float(sum(self._setups[task, pool] for pool in pools))
