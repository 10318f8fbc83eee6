"""The Lagrange multipliers: what a subproblem pays in place of all that it shares with others.

A block pays a multiplier on each of a few *features* of its own state and action. The vector of
multipliers is a weighted sum of basis vectors, or *columns*. For any weights that `project`
returns, the blocks together pay no more than the system, in expectation (see docs/guarantees.md).

- A *share* column is a cost that is nowhere above a shared cost. The weights of all columns for one
  shared cost are non-negative, and sum to 1 over the system. A monotone cost is at least its value
  with all other blocks new, a convex one is at least any tangent, and a concave one is split by
  Jensen's inequality.
- A *transfer* column dualises the constraint that all blocks choose the same value of the coupling
  variable. Its weights sum to 0.
- A *slope* column dualises the constraint that the blocks' loads add up to the total that they
  chose. Its weight is free.
- A *hinge* column is a potential-based shaping term, for a convex function of the total load. The
  change that wear causes is bounded along a tangent, so its weight is non-negative.
- A *capacity* column dualises the limit on the work done at a step with a set-up. A block pays for
  its work, and is credited its part of the capacity when it joins. The weight is non-negative.

A state cost that the total load determines needs no share column. At a step without maintenance,
the coupling variable gives that total. A block that joins a set-up also chooses the total before
it, and slope columns dualise both choices.

Assumption: the model is `verified`.
"""

from typing import NamedTuple

import numpy as np

from cbm_baselines.bounds.assumptions import curvature, exchangeable
from cbm_baselines.bounds.lagrangian.coupling import CouplingVariable
from cbm_baselines.bounds.lagrangian.setup_bound import Need
from cbm_baselines.dp.operators.base import Criterion
from cbm_envs.interface import Array, Component, ComponentModel, SharedCost, Sums

# The features of a block's state.
ONE = 0  # the constant 1
FRACTION = 1  # the block's fraction of all components
LOAD = 2
AMONG_NEW = 3  # a monotone shared cost, if all other components were new
CONCAVE = 4  # FRACTION times a concave shared cost, if all other components were like the block's
TERMS = 5  # the block's terms of the sum in a convex shared cost
DRIFT = 6  # the expected change in its load by wear
NEED = 7  # its part of the bound in `setup_bound.py`
N_FEATURES = 8
N_KNOTS, N_TANGENTS, N_HINGES = 9, 17, 16
UNBUDGETED = ("slope", "hinge", "capacity")  # the columns whose weights have no fixed sum


class Multipliers(NamedTuple):
    """Views of a vector of multipliers, or of a supergradient with respect to them."""

    setups: Array  # [maintenance or inspection, the system and then each group]
    before: Array  # [feature], of the state before maintenance
    after: Array  # [feature, value of the coupling variable], of the post-decision state
    idle: Array  # [feature, total load], at a step without a set-up for maintenance
    joining: Array  # [feature, total load before maintenance], at a step with one
    work: Array  # [interval], on the work that exceeds the block's part of the capacity


class _Column(NamedTuple):
    """Each of the `kinds` has its own weight, per component. Without any, all blocks have one."""

    vector: Array
    budget: str  # columns with the same name have one constraint on the sum of their weights
    kinds: list[int]


class MultiplierBasis:
    """A model's columns, and the constraints on their weights.

    Attributes:
        kinds: The positions of each set of exchangeable components.
        counts: For each weight, how many times it counts in its budget.
        is_share, is_slope, is_positive: For each weight, its type and whether its sign is fixed.
        budgets: Sets of weights whose sum is fixed, at 1 for shares and at 0 for transfers.
    """

    def __init__(self, model: ComponentModel, criterion: Criterion) -> None:
        self.criterion = criterion
        self.model, self.coupling, self.kinds = model, CouplingVariable(model), exchangeable(model)
        n_setups, coupling = 2 * (1 + len(model.group_setup_cost)), self.coupling
        lengths = np.array([1, coupling.count, coupling.most + 1, coupling.most + 1])
        self._ends = np.cumsum([n_setups, *N_FEATURES * lengths, coupling.n_waits])
        self.uses_needs = bool(model.setup_cost) and not (model.inspected or coupling.most)
        self.needs: list[Need] = []  # by kind, once they are known
        self._everyone = list(range(len(self.kinds)))
        self._columns: list[_Column] = []
        self._add_setups()
        self._add_shared_costs()
        self._add_coupling()
        self._add_capacity()
        entries = [(i, kind) for i, x in enumerate(self._columns) for kind in x.kinds or [-1]]
        self._column, self._kind = np.array(entries, np.int64).reshape(-1, 2).T
        names = [self._columns[i].budget for i in self._column]
        self.counts = np.array([*map(len, self.kinds), 1])[self._kind]
        self.is_share = np.array([name.startswith("share") for name in names], bool)
        self.is_slope = np.isin(names, UNBUDGETED)
        self.is_positive = self.is_share | np.isin(names, ["hinge", "capacity"])
        self._is_capacity = np.isin(names, ["capacity"])
        self.budgets = [
            np.flatnonzero([name == budget for name in names])
            for budget in dict.fromkeys(names)
            if budget not in UNBUDGETED
        ]

    def zeros(self) -> Array:
        return np.zeros(self._ends[-1])

    def view(self, vector: Array) -> Multipliers:
        setups, before, *tables, work = np.split(vector, self._ends[:-1])
        after, idle, joining = (table.reshape(N_FEATURES, -1) for table in tables)
        return Multipliers(setups.reshape(2, -1), before, after, idle, joining, work)

    def first_weights(self) -> Array:
        """Each cost's first column bears all of it, in equal shares."""
        weights = np.zeros(len(self._column))
        for at in self.budgets:
            weights[at] = self.is_share[at] & (self._column[at] == self._column[at[0]])
        return self.project(weights)

    def project(self, weights: Array) -> Array:
        """Nearby weights that meet every constraint. The bound is valid only for such weights."""
        weights = np.where(self.is_positive, np.maximum(weights, 0), weights)
        for at in self.budgets:
            total = self.counts[at] @ weights[at]
            if self.is_share[at[0]]:
                weights[at] /= total
            else:
                weights[at] -= total / self.counts[at].sum()
        return weights

    def units(self, step_cost: float) -> Array:
        """The scale of each weight, for a system that spends `step_cost` a step."""
        n = len(self.model.components)
        shares = np.where(self._kind < 0, 1, 1 / n)
        others = np.where(self.is_slope, 1 / max(1, self.coupling.most), 1 / n)
        others[self._is_capacity] = 1 / (self.model.capacity or n)
        return np.where(self.is_share, shares, others * step_cost)

    def has_choices(self, n_patterns: int) -> bool:
        """Whether weights make any difference to blocks of so many different patterns."""
        if n_patterns > 1:
            return bool(len(self._column))
        rivals = any(len(set(self._column[at])) > 1 for at in self.budgets)
        return rivals or bool(self.is_slope.any())

    def of_block(self, kinds: tuple[int, ...]) -> tuple[Array, Array]:
        """The weights that affect a block of these kinds, and its multipliers per unit of each."""
        times = np.append(np.bincount(kinds, minlength=len(self.kinds)), 1)[self._kind]
        at = np.flatnonzero(times)
        columns = [self._columns[i].vector for i in self._column[at]]
        return at, times[at, None] * np.array(columns).reshape(len(at), len(self.zeros()))

    def positions(self, kinds: tuple[int, ...]) -> list[int]:
        """The positions of components that represent a block of these kinds."""
        return [self.kinds[kind][kinds[:slot].count(kind)] for slot, kind in enumerate(kinds)]

    def components(self, kinds: tuple[int, ...]) -> list[Component]:
        return [self.model.components[position] for position in self.positions(kinds)]

    def sizes(self, kinds: tuple[int, ...]) -> list[int]:
        return [component.n_levels for component in self.components(kinds)]

    def capacity_share(self, kinds: tuple[int, ...]) -> float:
        """The block's part of the capacity."""
        n = len(self.model.components)
        return min(self.model.capacity or n, n) * len(kinds) / n

    def state_costs(self, multipliers: Array, fraction: float, loads: Array) -> Array:
        """`[total, load]`: a block's part of the state cost, and its multipliers on that total."""
        fixed = fraction * (self.coupling.state_costs + multipliers[FRACTION])
        return np.asarray(fixed[:, None] + multipliers[LOAD, :, None] * loads)

    def features(
        self, cost: SharedCost | None, positions: list[int], levels: Array, n_intervals: int
    ) -> dict[int, Array]:
        """The features for a cost's columns, as `[interval, state]`, for a block at `levels`."""
        n = len(self.model.components)
        fraction, loads = len(positions) / n, self.coupling.contributions
        load = np.sum([loads[at][own] for at, own in zip(positions, levels.T, strict=True)], axis=0)
        found = {ONE: np.ones((1, 1)), FRACTION: np.array([[fraction]]), LOAD: 1.0 * load[None]}
        if cost is None:
            return found
        feature = {"convex": TERMS, "concave": CONCAVE, None: AMONG_NEW}[curvature(cost)]

        def evaluate(own: Array, interval: int) -> Array:
            intervals = np.full(len(own), interval)
            if cost.sums is None or feature == AMONG_NEW:
                everyone = np.zeros((len(own), n), np.int64)
                everyone[:, positions] = own
                return cost(everyone, intervals)
            sums = cost.sums.totals(positions, own, intervals)
            if feature == TERMS:
                return sums[:, 0]
            return fraction * cost.sums(sums / fraction, intervals)

        batches = np.array_split(levels, 1 + len(levels) * n // 2**19)
        table = [np.concatenate([evaluate(x, i) for x in batches]) for i in range(n_intervals)]
        return found | {feature: np.array(table)}

    def _add(self, budget: str, kinds: list[int] | None = None) -> Multipliers:
        self._columns.append(_Column(self.zeros(), budget, kinds or []))
        return self.view(self._columns[-1].vector)

    def _add_setups(self) -> None:
        model = self.model
        groups = [model.components[at[0]].group for at in self.kinds]
        of_system = [model.setup_cost, model.inspection_setup_cost]
        costs = np.column_stack([of_system, model.group_setups])
        for task, setup in np.argwhere(costs).tolist():
            if kinds := [kind for kind, group in enumerate(groups) if setup in (0, 1 + group)]:
                column = self._add(f"share of set-up {task} {setup}", kinds)
                column.setups[task, setup] = costs[task, setup]
        if self.uses_needs:
            self._add("share of set-up 0 0").after[NEED] = model.setup_cost

    def _add_shared_costs(self) -> None:
        coupling, state, running = self.coupling, self.model.state_cost, self.model.running_cost
        if coupling.determines_state_cost:
            self._add_totals_before()
            state = None
        if running and running.sums and curvature(running) == "convex" and coupling.most:
            self._add_moving_tangent(running.sums)
        for cost, when in ((state, "before"), (running, "after")):
            if cost is None:
                continue
            budget = f"share {when}"
            if curvature(cost) == "concave":
                getattr(self._add(budget), when)[CONCAVE] = 1
            elif cost.sums and curvature(cost) == "convex":
                intervals = coupling.waits if when == "after" else np.zeros(1, np.int64)
                for place in sorted(np.linspace(0, 1, N_TANGENTS), key=lambda x: abs(x - 0.4)):
                    tangent = self._tangent(cost.sums, intervals, place)
                    column = getattr(self._add(budget), when).reshape(N_FEATURES, -1)
                    column[FRACTION], column[TERMS] = tangent.height, tangent.slope
            else:
                getattr(self._add(budget, self._everyone), when)[AMONG_NEW] = 1

    def _add_totals_before(self) -> None:
        coupling, totals = self.coupling, np.arange(self.coupling.most + 1)
        costs, ranks = np.unique(coupling.state_costs, return_inverse=True)
        for when, hats in (("idle", _hats(totals)), ("joining", _hats(totals) + _hats(ranks))):
            for hat in hats:
                column = getattr(self._add("slope"), when)
                column[LOAD], column[FRACTION] = hat, -hat * totals
        factors = self.criterion.discount_factor(self.model.durations)[coupling.waits]
        start = sum(loads[0] for loads in coupling.contributions)
        cheapest = totals[coupling.state_costs == costs[0]]
        places = np.linspace(0, 1, N_HINGES) ** 1.5 * np.ptp(cheapest)
        for knot in np.unique(cheapest[0] + places.round()):
            hinge = np.maximum(knot - totals, 0) - max(knot - start, 0)
            column = self._add("hinge")
            column.idle[FRACTION] = column.joining[FRACTION] = -hinge
            column.after[FRACTION] = factors * hinge[coupling.totals]
            column.after[DRIFT] = -factors * (coupling.totals <= knot)

    def _add_moving_tangent(self, sums: Sums) -> None:
        """The tangent where the total load suggests that the sum lies."""
        coupling = self.coupling
        tangent = self._tangent(sums, coupling.waits, coupling.totals / coupling.most)
        # A slope column on top leaves a block nothing to gain by choosing a far tangent.
        slope = -tangent.slope * tangent.span / coupling.most
        column = self._add("share after").after
        column[TERMS], column[LOAD] = tangent.slope, slope
        column[FRACTION] = tangent.height - slope * coupling.totals

    def _tangent(self, sums: Sums, intervals: Array, place: Array | float) -> "_Tangent":
        """A line under a convex cost, touching it at a `place` from 0 to 1 in its sum's range."""
        tables = [sums.table(position)[..., 0] for position in range(len(self.model.components))]
        low = sum(table.min() for table in tables)
        span = sum(table.max() for table in tables) - low or 1.0
        step = 1e-4 * span
        point = low + span * np.clip(place, 1e-4, 1 - 1e-4) + np.zeros(len(intervals))
        left, middle, right = (sums((point + i * step)[:, None], intervals) for i in (-1, 0, 1))
        # A chord lies above a convex function only between its ends, by less than this.
        excess = abs(left - 2 * middle + right) + 1e-10 * abs(middle)
        slope = (right - left) / (2 * step)
        return _Tangent((left + right) / 2 - excess - slope * point, slope, span)

    def _add_coupling(self) -> None:
        coupling = self.coupling
        for which in (coupling.waits, coupling.totals):
            for hat in _hats(which):
                if len(self.kinds) > 1:
                    self._add(f"transfer {len(self._columns)}", self._everyone).after[ONE] = hat
                if which is coupling.totals:
                    column = self._add("slope").after
                    column[LOAD], column[FRACTION] = hat, -hat * coupling.totals

    def _add_capacity(self) -> None:
        if self.model.capacity_binds:
            for hat in _hats(np.arange(self.coupling.n_waits)) or [np.ones(1)]:
                self._add("capacity").work[:] = hat


def _hats(numbers: Array) -> list[Array]:
    """The piecewise linear hat basis, at integers from 0. It is empty if they are all 0."""
    knots = np.linspace(0, numbers.max(), min(N_KNOTS, numbers.max() + 1))
    return [np.interp(numbers, knots, peak) for peak in np.eye(len(knots)) if len(knots) > 1]


class _Tangent(NamedTuple):
    height: Array  # at a sum of 0
    slope: Array
    span: float  # of the sum
