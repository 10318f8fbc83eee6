"""A subproblem for large blocks of components whose levels are deterministic between inspections.

Only a few levels of the first component, its *anchors*, can follow an inspection or maintenance.
Values are stored for these alone. At every other level they are defined by the Bellman equation,
backwards along the deterministic path, so the residual there is exactly the trial average cost.
Three components of 400 levels then need 3 million values instead of 64 million, and a sweep spans
many steps.

Guarantee: that of `block.py`, for the values so defined. The least residual is the trial average
cost, less the greatest decrease of an anchor's value in one Jacobi sweep in double precision.

Assumptions, which the constructor checks: an uninspected component moves deterministically, only
set-up costs and a capacity are shared, and no cost exceeds `LARGEST_COST`. Maintenance has a
certain outcome, never raises a level, and never leads to one at which a replacement is forced.
"""

import contextlib
import itertools
import math
import warnings
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cbm_baselines.bounds.assumptions import shared_costs
from cbm_baselines.bounds.lagrangian.block import SingleSolution
from cbm_baselines.bounds.lagrangian.multipliers import MultiplierBasis
from cbm_baselines.bounds.lagrangian.options import options_of
from cbm_baselines.bounds.lagrangian.sizing import DIRECT_UP_TO, MAX_CELLS
from cbm_baselines.dp.bracket import ROUNDING
from cbm_envs.interface import Array, Component

TOLERANCE, TYPICAL_SWEEPS, MAX_SWEEPS = 5e-5, 16, 60
INFEASIBLE = 1e30  # an infinite cost would not survive a product with a probability of 0
LARGEST_COST = 1e18  # so that no true value comes near `INFEASIBLE`


class _Option(NamedTuple):
    """A maintenance option: the `levels` at which it is allowed, and what it does at each."""

    levels: Array
    targets: Array
    costs: Array
    work: Array


class _Axis(NamedTuple):
    """One component, on the `levels` that it can reach. All other arrays index into these."""

    group: int
    levels: Array
    following: Array  # [level]: the next level without an inspection
    anchors: Array
    seen: Array  # [level, anchor]: the probabilities of what an inspection finds
    costs: Array  # [inspected or not, post-decision level]
    options: list[_Option]  # without that of doing nothing


def _axis(basis: MultiplierBasis, component: Component) -> _Axis | None:
    """None if the component does not meet the module's assumptions."""
    from scipy.sparse import csgraph, csr_array

    idle, seen = (basis.coupling.wear(component, bit) for bit in (0, 1))
    if (np.diff(idle.indptr) != 1).any():
        return None
    table = options_of(component)
    targets, costs, work = table.targets[1:, :, 0], table.costs[1:], table.work[1:]
    allowed, may_stay = np.isfinite(costs), ~table.forced
    if not (table.is_certain and table.never_raises_level and may_stay[targets[allowed]].all()):
        return None
    may_idle = may_stay & ~component.must_inspect
    moves = csr_array(idle * may_idle[:, None] + seen * may_stay[:, None])
    edges = allowed.nonzero()[1], targets[allowed]
    moves += csr_array((np.ones(allowed.sum()), edges), moves.shape)
    moves.eliminate_zeros()
    levels = np.sort(csgraph.breadth_first_order(moves, 0, return_predecessors=False))
    following = levels.searchsorted(idle.indices * may_idle)[levels]
    seen = seen[levels][:, levels].toarray()
    options, anchors = [], [0, *seen.nonzero()[1]]
    for option in range(len(costs)):
        at = np.flatnonzero(allowed[option, levels])
        reached = levels.searchsorted(targets[option, levels[at]])
        options.append(_Option(at, reached, costs[option, levels[at]], work[option, levels[at]]))
        anchors += [*at, *reached]
    distinct = np.unique([*anchors, *following[following != np.arange(len(levels)) + 1]])
    running = component.running_cost + np.array([[0], [component.inspection_cost]])
    running = np.where([may_idle, may_stay], running, INFEASIBLE)[:, levels]
    return _Axis(component.group, levels, following, distinct, seen[:, distinct], running, options)


def _axes(basis: MultiplierBasis, kinds: tuple[int, ...]) -> list[_Axis]:
    return [axis for component in basis.components(kinds) if (axis := _axis(basis, component))]


class InspectedBlock:
    """It has the interface of a `Block`, without the supergradient.

    A *plane* holds the values of all states in which the first component is at one level.
    """

    def __init__(self, basis: MultiplierBasis, kinds: tuple[int, ...]) -> None:
        if not self.applies(basis, kinds):
            raise ValueError("this block needs no shared cost, and fixed paths between inspections")
        criterion = basis.criterion
        self.basis, self.axes = basis, _axes(basis, kinds)
        self._discount, self._weight = (
            float(criterion.discount_factor(1.0)),
            float(criterion.weight(1.0)),
        )
        self._step_cost = basis.model.step_cost * len(kinds) / len(basis.model.components)
        self.values = np.zeros((len(self.axes[0].anchors), *(len(x.levels) for x in self.axes[1:])))
        self._capacity_share = basis.capacity_share(kinds)
        self.rate = self._largest = 0.0

    @staticmethod
    def applies(basis: MultiplierBasis, kinds: tuple[int, ...]) -> bool:
        model = basis.model
        if not model.inspected or basis.coupling.most or shared_costs(model) or len(kinds) < 2:
            return False
        costs: list[Array | float] = [model.setup_cost, model.inspection_setup_cost]
        costs += [model.step_cost, model.group_setups]
        for component in model.kinds:
            costs += [component.actions.costs, component.running_cost, component.inspection_cost]
        in_range = max(np.abs(cost).max() for cost in costs) <= LARGEST_COST
        return bool(in_range) and len(_axes(basis, kinds)) == len(kinds)

    @staticmethod
    def suits(basis: MultiplierBasis, kinds: tuple[int, ...]) -> bool:
        return math.prod(basis.sizes(kinds)) > DIRECT_UP_TO and InspectedBlock.applies(basis, kinds)

    @staticmethod
    def seconds(basis: MultiplierBasis, kinds: tuple[int, ...]) -> float:
        first, *others = _axes(basis, kinds)
        plane = math.prod(len(axis.levels) for axis in others)
        if plane * len(first.anchors) > MAX_CELLS // 4:
            return math.inf
        per_mode = len(first.levels) * (3e-5 + plane * (0.8e-9 + 3e-11 * len(first.anchors)))
        return float(TYPICAL_SWEEPS * 2 ** len(kinds) * per_mode)

    def start_from(self, singles: list[SingleSolution]) -> None:
        own = [single.values[axis.levels] for single, axis in zip(singles, self.axes, strict=True)]
        self.values[:] = sum(np.ix_(own[0][self.axes[0].anchors], *own[1:]))
        self.rate = sum(single.bound for single in singles)

    def solve(self, vector: Array) -> float:
        """A proven lower bound on the optimum at this vector of multipliers."""
        multipliers = self.basis.view(vector)
        self._setups, self._on_work = multipliers.setups.copy(), float(multipliers.work[0])
        # If the credit for the capacity exceeds its share of the set-up, it joins at every step.
        joining = self._setups[0, 0] - self._capacity_share * self._on_work
        self._setups[0, 0], self._credit = max(joining, 0), max(-float(joining), 0)
        self._search()
        change = self._sweep(self.values, self.rate, jacobi=True) - self.values
        size = max(abs(self.values).max(), self._largest) + abs(self.rate)
        size += self._on_work * len(self.axes)
        least = min(change.min(), 0) - ROUNDING * len(self.axes) * size
        return float(self.rate + least / self._weight + self.values.flat[0] * (self._discount < 1))

    def _search(self) -> None:
        """Move the values and the rate towards a fixed point, in single precision."""
        from scipy.linalg import LinAlgWarning
        from scipy.optimize import NoConvergence, anderson

        def change_of(values: Array, rate: float) -> Array:
            return self._sweep(values.astype(np.float32), rate, jacobi=False) - values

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

    def _sweep(self, values: Array, rate: float, jacobi: bool) -> Array:
        """New values at the anchors. Unless `jacobi`, each is used at once (Gauss-Seidel)."""
        first, new = self.axes[0], values.copy()
        source, anchors = values if jacobi else new, first.anchors.tolist()
        stops = [*anchors[1:], len(first.levels)]
        targets = np.unique(np.concatenate([option.targets for option in first.options]))
        renewed: dict[int, Array] = dict.fromkeys(targets.tolist(), values[0])
        # The levels to which maintenance leads come first, as the others need their planes.
        for anchor in [*renewed, *(x for x in reversed(anchors) if x not in renewed)]:
            run, plane = anchors.index(anchor), source[0]
            seen = np.tensordot(first.seen[anchor : stops[run]].astype(values.dtype), source, 1)
            for level in reversed(range(anchor, stops[run])):
                if (following := int(first.following[level])) in anchors:
                    plane = source[anchors.index(following)]
                plane = self._stay(level, (plane, seen[level - anchor]), rate)
                if level in renewed:
                    renewed[level] = plane.copy()
                candidates = [*self._maintenance(plane, [], 0.0, 0)]
                for option in first.options:
                    for at in np.flatnonzero(option.levels == level):
                        after = renewed[option.targets[at]]
                        candidates += self._maintenance(
                            after, [0], option.costs[at], option.work[at]
                        )
                for where, totals in candidates:
                    plane[where] = np.minimum(plane[where], totals)
                if jacobi:
                    self._largest = max(self._largest, abs(plane).max())
            new[run] = plane
        return new

    def _stay(self, level: int, ahead: Sequence[Array], rate: float) -> Array:
        """The post-decision values, from the planes `ahead` without and with an inspection."""
        best = np.full_like(ahead[0], INFEASIBLE)
        for bit, plane in enumerate(ahead):
            if (own := float(self.axes[0].costs[bit, level])) < INFEASIBLE:
                own += self._step_cost - self._credit - rate * self._weight
                discounted = plane if self._discount == 1 else self._discount * plane
                for totals in self._inspections(discounted, len(self.axes) - 1, [0] * bit, own):
                    np.minimum(best, totals, out=best)
        return best

    def _inspections(
        self, ahead: Array, slot: int, taken: list[int], own: float
    ) -> Iterator[Array]:
        """Totals for every way to inspect the components from `slot` down to the second."""
        axis, last = self.axes[slot], slot == len(self.axes) - 1
        shaped = ahead.reshape(math.prod(ahead.shape[: slot - 1]), len(axis.levels), -1)
        for bit, costs in enumerate(axis.costs):
            slots = taken + [slot] * bit
            totals = shaped.take(axis.anchors if bit else axis.following, 1)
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

    def _maintenance(
        self, stay: Array, taken: list[int], cost: float, work: int
    ) -> Iterator[tuple[tuple[Array, ...], Array]]:
        """For each combination of the other components' options: where it is allowed, and totals.

        `taken` has slot 0 if the first component is maintained too, at this `cost` and `work`.
        """
        capacity = self.basis.model.capacity
        nothing = [_Option(np.arange(n), np.arange(n), *np.zeros((2, 1))) for n in stay.shape]
        options = [[x, *axis.options] for x, axis in zip(nothing, self.axes[1:], strict=True)]
        for chosen in itertools.product(*options):
            if slots := taken + [1 + i for i, x in enumerate(chosen) if x is not nothing[i]]:
                where, targets, costs, works = (np.ix_(*x) for x in zip(*chosen, strict=True))
                totals = sum(costs) + cost + self._setup(0, slots)
                if capacity:
                    used = sum(works) + work
                    totals = np.where(used > capacity, INFEASIBLE, totals + self._on_work * used)
                yield where, stay[targets] + totals

    def _setup(self, task: int, slots: list[int]) -> float:
        """The block's shares of the set-ups for maintaining (0) or inspecting (1) these slots."""
        setups = {setup for slot in slots for setup in (0, 1 + self.axes[slot].group)}
        return float(sum(self._setups[task, setup] for setup in setups))
