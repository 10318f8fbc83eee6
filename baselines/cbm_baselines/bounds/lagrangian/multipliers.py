"""The Lagrange multipliers, or prices: what a block pays for all that it shares with the others.

A block pays a price for each of a few *readings* of its own state and action. Prices are made of
*columns*, so that whatever the columns' weights, the blocks together never pay more than the
system does:

- A *share* column is a cost that is never above the true one. The weights of those that stand for
  one cost are not negative, and sum to 1 over the system.
- A *transfer* column moves money between blocks, at certain signals. Its weights sum to 0.
- A *slope* column charges a block for its tally, and pays it its part of the total. Over all blocks
  that cancels, at any weight.

A state cost that the total tally fixes needs no column. Where nothing is replaced the signal tells
it. For a set-up, a block chooses the total before it too, and slopes price both choices.

- A *hinge* column then charges the change in a convex function of the total, which is no cost in
  the long run. Wear's part of that change is taken along a tangent, so its weight is not negative.

A monotone cost is at least its value with all other blocks new. A convex one is at least any
tangent. A concave one is split by Jensen's inequality. All three assume a `verified` model, and
`balanced` enforces the signs and sums of the weights.
"""

from typing import NamedTuple

import numpy as np

from cbm_baselines.bounds.assumptions import curvature, exchangeable
from cbm_baselines.bounds.lagrangian.coupling import CouplingVariable
from cbm_baselines.bounds.lagrangian.setup_bound import Need
from cbm_baselines.dp.operators.base import Criterion
from cbm_envs.interface import Array, ComponentModel, SharedCost, Sums

# The readings: 1; the block's part of all components; its tally; a shared cost with all others new;
# a concave cost were all others like the block, times its part; its terms of a convex cost's sum;
# the expected change in its tally by wear; its part of the need for a set-up.
ONE, PART, TALLY, AMONG_NEW, CONCAVE, TERMS, DRIFT, NEED = range(N_READINGS := 8)
N_KNOTS, N_TANGENTS, N_HINGES = 9, 17, 16


class Prices(NamedTuple):
    """Views of one vector: prices, or how much of each thing a block uses per unit of time."""

    setups: Array  # [replace or inspect, the system and then each group]
    before: Array  # [reading], of the state before the action
    after: Array  # [reading, signal]
    idle: Array  # [reading, total tally], at a step without a set-up for replacements
    acting: Array  # [reading, total tally before the action], at a step with one


class _Column(NamedTuple):
    """`kinds` each have a weight of their own, per component. Without any, there is one for all."""

    prices: Array
    budget: str
    kinds: list[int]


class Pricing:
    """A model's columns. Their weights are one vector, whose entries have these properties."""

    def __init__(self, model: ComponentModel, criterion: Criterion) -> None:
        self.criterion = criterion
        self.model, self.coupling, self.kinds = model, CouplingVariable(model), exchangeable(model)
        n_setups, coupling = 2 * (1 + len(model.group_setup_cost)), self.coupling
        lengths = np.array([1, coupling.count, coupling.most + 1, coupling.most + 1])
        self._ends = np.cumsum([n_setups, *N_READINGS * lengths])
        self.prices_needs = bool(model.setup_cost) and not (model.inspected or coupling.most)
        self.needs: list[Need] = []  # by kind, once they are known
        self._everyone = list(range(len(self.kinds)))
        self._columns: list[_Column] = []
        self._add_setups()
        self._add_shared_costs()
        self._add_signals()
        entries = [(i, kind) for i, x in enumerate(self._columns) for kind in x.kinds or [-1]]
        self._column, self._kind = np.array(entries, np.int64).reshape(-1, 2).T
        names = [self._columns[i].budget for i in self._column]
        self.counts = np.array([*map(len, self.kinds), 1])[self._kind]
        self.is_share = np.array([name.startswith("share") for name in names], bool)
        self.is_slope = np.array([name in ("slope", "hinge") for name in names], bool)
        self.is_positive = self.is_share | np.array([name == "hinge" for name in names], bool)
        self.budgets = [
            np.flatnonzero([name == budget for name in names])
            for budget in dict.fromkeys(names)
            if budget not in ("slope", "hinge")
        ]

    def new(self) -> Array:
        return np.zeros(self._ends[-1])

    def view(self, vector: Array) -> Prices:
        setups, before, *tables = np.split(vector, self._ends[:-1])
        return Prices(setups.reshape(2, -1), before, *(x.reshape(N_READINGS, -1) for x in tables))

    def first_weights(self) -> Array:
        """Each cost's first column bears all of it, in equal shares."""
        weights = np.zeros(len(self._column))
        for at in self.budgets:
            weights[at] = self.is_share[at] & (self._column[at] == self._column[at[0]])
        return self.balanced(weights)

    def balanced(self, weights: Array) -> Array:
        """Weights near these that keep every budget. A bound is valid for no others."""
        weights = np.where(self.is_positive, np.maximum(weights, 0), weights)
        for at in self.budgets:
            total = self.counts[at] @ weights[at]
            if self.is_share[at[0]]:
                weights[at] /= total
            else:
                weights[at] -= total / self.counts[at].sum()
        return weights

    def units(self, step_cost: float) -> Array:
        """A natural step in each weight, for a system that spends `step_cost` a step."""
        n = len(self.model.components)
        shares = np.where(self._kind < 0, 1, 1 / n)
        others = np.where(self.is_slope, 1 / max(1, self.coupling.most), 1 / n)
        return np.where(self.is_share, shares, others * step_cost)

    def has_choices(self, n_patterns: int) -> bool:
        """Whether weights make any difference to blocks of so many different patterns."""
        if n_patterns > 1:
            return bool(len(self._column))
        rivals = any(len(set(self._column[at])) > 1 for at in self.budgets)
        return rivals or bool(self.is_slope.any())

    def of_block(self, kinds: tuple[int, ...]) -> tuple[Array, Array]:
        """The weights that bear on a block of these kinds, and their prices `[weight, price]`."""
        times = np.append(np.bincount(kinds, minlength=len(self.kinds)), 1)[self._kind]
        at = np.flatnonzero(times)
        columns = [self._columns[i].prices for i in self._column[at]]
        return at, times[at, None] * np.array(columns).reshape(len(at), len(self.new()))

    def positions(self, kinds: tuple[int, ...]) -> list[int]:
        """Components that can stand for a block of these kinds."""
        return [self.kinds[kind][kinds[:slot].count(kind)] for slot, kind in enumerate(kinds)]

    def readings(
        self, cost: SharedCost | None, positions: list[int], levels: Array, n_waits: int
    ) -> dict[int, Array]:
        """Those that a cost's columns price, `[wait, state]`, for a block at `levels`."""
        n = len(self.model.components)
        part = len(positions) / n
        tally = sum(self.coupling.tallies[at][x] for at, x in zip(positions, levels.T, strict=True))
        found = {ONE: np.ones((1, 1)), PART: np.full((1, 1), part), TALLY: np.array([tally], float)}
        if cost is None:
            return found

        def read(own: Array, waits: Array) -> Array:
            if cost.sums is None or not curvature(cost):
                everyone = np.zeros((len(own), n), np.int64)
                everyone[:, positions] = own
                return cost(everyone, waits)
            sums = cost.sums.totals(positions, own, waits)
            return (
                sums[:, 0] if curvature(cost) == "convex" else part * cost.sums(sums / part, waits)
            )

        pieces = np.array_split(levels, 1 + len(levels) * n // 2**19)
        table = [
            np.concatenate([read(own, np.full(len(own), wait)) for own in pieces])
            for wait in range(n_waits)
        ]
        reading = {"convex": TERMS, "concave": CONCAVE, None: AMONG_NEW}[curvature(cost)]
        return found | {reading: np.array(table)}

    def _add(self, budget: str, kinds: list[int] | None = None) -> Prices:
        self._columns.append(_Column(self.new(), budget, kinds or []))
        return self.view(self._columns[-1].prices)

    def _add_setups(self) -> None:
        model = self.model
        groups = [model.components[at[0]].group for at in self.kinds]
        costs = np.column_stack(
            [[model.setup_cost, model.inspection_setup_cost], model.group_setups]
        )
        for task, pool in np.argwhere(costs).tolist():
            if kinds := [kind for kind, group in enumerate(groups) if pool in (0, 1 + group)]:
                self._add(f"share of set-up {task} {pool}", kinds).setups[task, pool] = costs[
                    task, pool
                ]
        if self.prices_needs:
            self._add("share of set-up 0 0").after[NEED] = model.setup_cost

    def _add_shared_costs(self) -> None:
        coupling, state, running = self.coupling, self.model.state_cost, self.model.running_cost
        if coupling.fix_state_cost:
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
                waits = coupling.waits if when == "after" else np.zeros(1, np.int64)
                for place in sorted(np.linspace(0, 1, N_TANGENTS), key=lambda x: abs(x - 0.4)):
                    tangent = self._tangent(cost.sums, waits, place)
                    prices = getattr(self._add(budget), when).reshape(N_READINGS, -1)
                    prices[PART], prices[TERMS] = tangent.height, tangent.slope
            else:
                getattr(self._add(budget, self._everyone), when)[AMONG_NEW] = 1

    def _add_totals_before(self) -> None:
        coupling, totals = self.coupling, np.arange(self.coupling.most + 1)
        costs, ranks = np.unique(coupling.state_costs, return_inverse=True)
        for when, hats in (("idle", _hats(totals)), ("acting", _hats(totals) + _hats(ranks))):
            for hat in hats:
                prices = getattr(self._add("slope"), when)
                prices[TALLY], prices[PART] = hat, -hat * totals
        keeps = self.criterion.keep(self.model.durations)[coupling.waits]
        start = sum(tally[0] for tally in coupling.tallies)
        cheapest = totals[coupling.state_costs == costs[0]]
        places = np.linspace(0, 1, N_HINGES) ** 1.5 * np.ptp(cheapest)
        for bend in np.unique(cheapest[0] + places.round()):
            hinge = np.maximum(bend - totals, 0) - max(bend - start, 0)
            prices = self._add("hinge")
            prices.idle[PART] = prices.acting[PART] = -hinge
            prices.after[PART] = keeps * hinge[coupling.totals]
            prices.after[DRIFT] = -keeps * (coupling.totals <= bend)

    def _add_moving_tangent(self, sums: Sums) -> None:
        """The tangent where the total tally suggests that the sum lies."""
        coupling = self.coupling
        tangent = self._tangent(sums, coupling.waits, coupling.totals / coupling.most)
        # A slope column on top leaves a block nothing to gain by choosing a far tangent.
        slope = -tangent.slope * tangent.span / coupling.most
        prices = self._add("share after").after
        prices[TERMS], prices[TALLY] = tangent.slope, slope
        prices[PART] = tangent.height - slope * coupling.totals

    def _tangent(self, sums: Sums, waits: Array, place: Array | float) -> "_Tangent":
        """A line under a convex cost, touching it at a `place` from 0 to 1 in its sum's range."""
        tables = [sums.table(position)[..., 0] for position in range(len(self.model.components))]
        low = sum(table.min() for table in tables)
        span = sum(table.max() for table in tables) - low or 1.0
        step = 1e-4 * span
        point = low + span * np.clip(place, 1e-4, 1 - 1e-4) + np.zeros(len(waits))
        left, middle, right = (sums((point + i * step)[:, None], waits) for i in (-1, 0, 1))
        # A chord lies above a convex function only between its ends, by less than this.
        excess = abs(left - 2 * middle + right) + 1e-10 * abs(middle)
        slope = (right - left) / (2 * step)
        return _Tangent((left + right) / 2 - excess - slope * point, slope, span)

    def _add_signals(self) -> None:
        coupling = self.coupling
        for which in (coupling.waits, coupling.totals):
            for hat in _hats(which):
                if len(self.kinds) > 1:
                    self._add(f"transfer {len(self._columns)}", self._everyone).after[ONE] = hat
                if which is coupling.totals:
                    prices = self._add("slope").after
                    prices[TALLY], prices[PART] = hat, -hat * coupling.totals


def _hats(numbers: Array) -> list[Array]:
    """A basis of broken lines over whole `numbers` from 0. It is empty if they are all 0."""
    knots = np.linspace(0, numbers.max(), min(N_KNOTS, numbers.max() + 1))
    return [np.interp(numbers, knots, peak) for peak in np.eye(len(knots)) if len(knots) > 1]


class _Tangent(NamedTuple):
    height: Array  # at a sum of 0
    slope: Array
    span: float  # of the sum
