"""A subproblem of the Lagrangian decomposition: a block of a few components, as an MDP.

The block chooses its maintenance, its inspections and its own copy of the coupling variable. It
pays Lagrange multipliers in place of the costs that it shares with other blocks.

Guarantee (proof in docs/guarantees.md): the subproblem's optimum is at least the least residual of
one Bellman backup. The values are 0 at the start, so under a discount that bounds the total cost.

It keeps within the system's capacity by itself. It chooses the total load and its inspections after
it has seen how its repairs turned out, which can only lower its optimum.

Assumptions: its shares of the groups' set-up costs are non-negative. Symmetry reduction is used
only where `is_lumped` finds that wear never lowers a level, and maintenance never raises one.

Source: Odoni (1969).
"""

import itertools
import math
from functools import partial
from typing import NamedTuple

import numpy as np

from cbm_baselines.bounds.lagrangian.maintenance import Maintenance, Outcomes, expect
from cbm_baselines.bounds.lagrangian.multipliers import DRIFT, FRACTION, LOAD, NEED, MultiplierBasis
from cbm_baselines.bounds.lagrangian.setup_bound import need_feature
from cbm_baselines.bounds.lagrangian.sizing import (
    DIRECT_SINGLE,
    DIRECT_UP_TO,
    MAX_CELLS,
    block_seconds,
    is_lumped,
)
from cbm_baselines.bounds.lagrangian.state_spaces import Counts, Product, Space
from cbm_baselines.dp.acceleration import Accelerator
from cbm_baselines.dp.bracket import Bracket, ConvergenceError
from cbm_baselines.dp.operators.base import Criterion
from cbm_envs.interface import Array

VANISHING_DISCOUNT = 1e-8  # per step; it lets policy iteration pass through multichain policies
TOLERANCE, MAX_SWEEPS = 5e-5, 120


class SingleSolution(NamedTuple):
    """The lower bound and the values of a subproblem of one component."""

    bound: float
    values: Array


class _Backup(NamedTuple):
    """The result of a backup. Each array has an entry per state."""

    residual: Array
    intervals: Array


class _Greedy(NamedTuple):
    """The same, with the rest of the policy that attains it."""

    residual: Array
    intervals: Array
    joins: Array  # whether the block joins a set-up for maintenance
    outcomes: Outcomes
    modes: Array  # for each end of the outcomes


class Block:
    """The subproblem for components of these `kinds`. A component's place in it is its *slot*.

    An action is a maintenance option per slot and a *mode*, which selects the transition matrix. A
    mode is a value of the coupling variable and, if components are inspected, the set that is.
    """

    seconds = staticmethod(block_seconds)

    def __init__(self, basis: MultiplierBasis, kinds: tuple[int, ...]) -> None:
        from scipy.sparse import vstack

        self.basis, self.criterion = basis, basis.criterion
        model, coupling, positions = basis.model, basis.coupling, basis.positions(kinds)
        self.components = components = basis.components(kinds)
        sets = np.array(list(itertools.product(range(1 + model.inspected), repeat=len(kinds))))
        self._inspects = sets.repeat(coupling.count, axis=0)  # these three are by mode
        self._couplings = np.tile(np.arange(coupling.count), len(sets))
        self._intervals = coupling.waits[self._couplings]
        wears = [
            vstack([coupling.wear(component, bit) for bit in bits.tolist()], format="csr")
            for component, bits in zip(components, sets.T, strict=True)
        ]
        self.space: Space = Counts(wears, kinds) if is_lumped(basis, kinds) else Product(wears)
        self.levels = levels = self.space.levels
        state_cost = None if coupling.determines_state_cost else model.state_cost
        self._before = basis.features(state_cost, positions, levels, 1)
        self._after = basis.features(model.running_cost, positions, levels, coupling.n_waits)
        # [slot, set-up]: whether the component shares the system's set-up, and each group's.
        setups = np.arange(1 + len(model.group_setup_cost))
        self._shares = np.array([(setups == 0) | (setups == 1 + x.group) for x in components])
        self._maintenance = Maintenance(components, self.space, model.capacity)
        self._fraction = len(kinds) / len(model.components)
        self._capacity_share = basis.capacity_share(kinds)
        if basis.needs:
            needs, factors = (
                [basis.needs[x] for x in kinds],
                self.criterion.discount_factor(model.durations),
            )
            self._after[NEED] = need_feature(needs, levels, self._fraction, factors)
        loads = self._after[LOAD][0]
        self._infeasible = partial(coupling.infeasible, positions, loads)  # too large to store
        self._own_costs = self._tabulate_own_costs()
        self._drifts = self.space.expect(loads) - loads if coupling.determines_state_cost else None
        limit = DIRECT_UP_TO if len(kinds) > 1 else DIRECT_SINGLE
        if not self._maintenance.is_certain:  # each interval may then need a matrix of its own
            limit = min(limit, math.isqrt(MAX_CELLS // 4 // coupling.n_waits))
        self._is_direct = isinstance(self.space, Product) and len(levels) <= limit
        self.values = np.zeros(len(levels))
        self._start = int(self.space.cells(0 * levels[:1])[0])
        self._distribution = 1.0 * (np.arange(len(levels)) == self._start)

    def start_from(self, singles: list[SingleSolution]) -> None:
        """Begin with the sum of the components' own values."""
        pairs = zip(singles, self.levels.T, strict=True)
        self.values = np.sum([single.values[levels] for single, levels in pairs], axis=0)

    def solve(self, vector: Array) -> float:
        """A proven lower bound on the optimum at this vector of multipliers."""
        self._set_multipliers(vector)
        weights = self.criterion.weight(self.basis.model.durations)
        if self._is_direct:
            self._iterate_policies()
        else:
            self._iterate_values(weights)
        self.values -= self.values[self._start]
        self.greedy = self._greedy(self.criterion)
        if not np.isfinite(self.greedy.residual).all():
            raise ConvergenceError("the values overflowed: scale the costs down")
        # Multipliers may cancel within a cost, so the largest counts towards rounding error too.
        sizes = np.append(self.values, self._largest_cost)
        residual = np.append(self.greedy.residual, self.greedy.residual[0])
        return Bracket.of(residual, sizes, float(weights.min())).lower

    def supergradient(self) -> Array:
        """Of the optimum in the multipliers: each feature's mean under the last greedy policy."""
        (_, intervals, joins, outcomes, modes), coupling = self.greedy, self.basis.coupling
        vector, occupancy, couplings = self.basis.zeros(), self._occupancy(), self._couplings[modes]
        means, at_ends = self.basis.view(vector), outcomes.push(occupancy)
        post_states = outcomes.post_states
        means.setups[0] = occupancy @ outcomes.setups
        means.setups[0, 0] = occupancy @ joins
        means.setups[1] = at_ends @ ((self._inspects[modes] > 0) @ self._shares)
        excess = outcomes.work - self._capacity_share * joins
        means.work[:] = np.bincount(intervals, occupancy * excess, coupling.n_waits)
        # Without a set-up, the post-decision state is the state itself.
        idle = at_ends * ~outcomes.joins, post_states, coupling.totals[couplings]
        joining = occupancy * joins, np.arange(len(joins)), self._totals_before
        for out, (mass, states, totals) in ((means.idle, idle), (means.joining, joining)):
            for feature in (FRACTION, LOAD):
                amounts = mass * np.broadcast_to(self._before[feature][0], len(joins))[states]
                out[feature] = np.bincount(totals, amounts, out.shape[1])
        if self._drifts is not None:
            amounts = at_ends * self._drifts[modes, post_states]
            means.after[DRIFT] = np.bincount(couplings, amounts, coupling.count)
        for feature, table in self._before.items():
            means.before[feature] = (occupancy * table[0]).sum()
        for feature, table in self._after.items():
            by_interval = np.broadcast_to(table, (coupling.n_waits, len(occupancy)))
            amounts = at_ends * by_interval[outcomes.intervals, post_states]
            means.after[feature] = np.bincount(couplings, amounts, coupling.count)
        return vector

    def _tabulate_own_costs(self) -> Array:
        """`[mode, post-decision state]`, infinite where the pair is infeasible."""
        model, totals = self.basis.model, self.basis.coupling.totals[self._couplings]
        costs = self._infeasible()[totals] + self._fraction * model.step_cost
        for slot, component in enumerate(self.components):
            levels = self.levels[:, slot]
            costs += component.running_cost[levels]
            if model.inspected:
                skipping = np.where(component.must_inspect[levels], np.inf, 0)
                costs += np.where(self._inspects[:, [slot]], component.inspection_cost, skipping)
        return costs

    def _set_multipliers(self, vector: Array) -> None:
        basis, multipliers = self.basis, self.basis.view(vector)
        self._setups, self._on_work = multipliers.setups[0], multipliers.work
        self._state_costs = sum(multipliers.before[i] * x[0] for i, x in self._before.items())
        self._joining_costs, self._totals_before = self._setups[0], 0 * self.levels[:, 0]
        if (
            basis.coupling.determines_state_cost
        ):  # it then chooses the total load before maintenance too
            loads = self._before[LOAD][0]
            self._idle_costs = basis.state_costs(multipliers.idle, self._fraction, loads)
            costs = basis.state_costs(multipliers.joining, self._fraction, loads)
            costs += self._infeasible()
            self._joining_costs = self._setups[0] + costs.min(axis=0)
            self._totals_before = costs.argmin(axis=0)
        inspecting = ((self._inspects > 0) @ self._shares) @ multipliers.setups[1]
        self._costs = self._own_costs + inspecting[:, None]
        self._largest_cost = abs(vector).max() * (1 + self._after[LOAD].max())
        self._largest_cost += self._on_work.max() * len(self.components)
        for feature, table in self._after.items():
            if (multiplier := multipliers.after[feature]).any():
                by_mode = table[self._intervals] if len(table) > 1 else table
                self._costs += multiplier[self._couplings, None] * by_mode
                self._largest_cost += abs(multiplier).max() * abs(table).max()
        if self._drifts is not None:
            self._costs += multipliers.after[DRIFT, self._couplings, None] * self._drifts

    def _backup(self, criterion: Criterion) -> _Backup:
        """One Bellman backup."""
        q = self._post_decision_costs(criterion)
        after = q.min(axis=1)
        maintained, _ = self._maintenance.minimise(after, self._setups, self._on_work, False)
        if self.basis.coupling.determines_state_cost:
            after = self._with_state_costs(q).min(axis=1)
        return self._finish(criterion, np.minimum(*self._idle_and_joining(after, maintained)))

    def _greedy(self, criterion: Criterion) -> _Greedy:
        """One Bellman backup, and the policy that attains it."""
        q = self._post_decision_costs(criterion)
        after, modes = idle, idle_modes = _minimum(q)
        maintained, minima = self._maintenance.minimise(after, self._setups, self._on_work, True)
        if self.basis.coupling.determines_state_cost:
            idle, idle_modes = _minimum(self._with_state_costs(q))
        idle, joining = self._idle_and_joining(idle, maintained)
        residual, intervals = self._finish(criterion, np.minimum(idle, joining))
        joins = (joining < idle)[intervals, np.arange(len(intervals))]
        outcomes = self._maintenance.follow(minima, intervals, joins, len(self._setups))
        at = outcomes.intervals, outcomes.post_states
        chosen = np.where(outcomes.joins, modes[at], idle_modes[at])
        return _Greedy(residual, intervals, joins, outcomes, at[0] * q.shape[1] + chosen)

    def _post_decision_costs(self, criterion: Criterion) -> Array:
        """`[interval, mode with that interval, post-decision state]`: the cost-to-go."""
        durations, q = self.basis.model.durations, self.space.expect(self.values)
        if criterion.discount < 1:
            q *= criterion.discount_factor(durations)[self._intervals, None]
        q += self._costs
        return q.reshape(len(durations), -1, q.shape[1])

    def _with_state_costs(self, q: Array) -> Array:
        """Add in place the state cost of a step without a set-up, which the mode determines."""
        by_total = q.reshape(-1, *self._idle_costs.shape)
        by_total += self._idle_costs
        return q

    def _idle_and_joining(self, idle: Array, maintained: Array) -> tuple[Array, Array]:
        """`[interval, state]`: the cost-to-go without a set-up, and with one."""
        credits = self._capacity_share * self._on_work[:, None]
        return idle + self._maintenance.idle_costs, maintained + self._joining_costs - credits

    def _finish(self, criterion: Criterion, totals: Array) -> _Backup:
        weights = criterion.weight(self.basis.model.durations)[:, None]
        residuals = (self._state_costs + totals - self.values) / weights
        if len(residuals) == 1:
            return _Backup(residuals[0], np.zeros(len(self.values), np.int64))
        return _Backup(residuals.min(axis=0), residuals.argmin(axis=0))

    def _iterate_values(self, weights: Array) -> None:
        accelerator = Accelerator(len(self.values), weights)
        unequal = np.ptp(weights) > 0
        for _ in range(MAX_SWEEPS):
            residual, intervals = self._backup(self.criterion)
            bracket = Bracket.of(residual, self.values, float(weights.min()))
            if bracket.is_closed(TOLERANCE) or bracket.is_all_rounding:
                return
            chosen = weights[intervals] if unequal else None
            accelerator.step(self.values, residual, bracket, chosen)

    def _iterate_policies(self) -> None:
        criterion = self._discounted()
        for _ in range(40):
            greedy = self._greedy(criterion)
            if np.ptp(greedy.residual) <= 1e-9 * abs(greedy.residual).max():
                return
            # The values change by those of a Markov chain whose costs are the residuals.
            weight = criterion.weight(self.basis.model.durations)[greedy.intervals]
            change = np.linalg.solve(self._equations(greedy), weight * greedy.residual)
            self.values += change - change[self._start]
            if np.ptp(change) <= 1e-12 * np.ptp(self.values):
                return

    def _discounted(self) -> Criterion:
        """The criterion, with a vanishing discount in place of the average cost."""
        if not self.criterion.per_time:
            return self.criterion
        return Criterion((1 - VANISHING_DISCOUNT) ** (1 / self.basis.model.durations.max()))

    def _equations(self, greedy: _Greedy) -> Array:
        """`I - discount factor * P`, with each step's weight added to the start's column."""
        assert isinstance(self.space, Product)
        durations, criterion = self.basis.model.durations[greedy.intervals], self._discounted()
        rows = self.space.rows(greedy.modes, greedy.outcomes.post_states)
        matrix = expect(greedy.outcomes.factors, rows)
        matrix *= -criterion.discount_factor(durations)[:, None]
        matrix[np.diag_indices(len(matrix))] += 1
        matrix[:, self._start] += criterion.weight(durations)
        return matrix

    def _occupancy(self) -> Array:
        """The greedy policy's visits to each state: per unit of time, or discounted in total."""
        outcomes, modes, n = self.greedy.outcomes, self.greedy.modes, len(self.values)
        durations, mass = self.basis.model.durations[self.greedy.intervals], self._distribution
        if self._is_direct:
            mass = np.linalg.solve(self._equations(self.greedy).T, np.arange(n) == self._start)
            scale = 1 if self.criterion.per_time else mass @ self.criterion.weight(durations)
            return np.asarray(mass / scale)
        for _ in range(MAX_SWEEPS):
            discounted = outcomes.push(mass * self.criterion.discount_factor(durations))
            moved = np.zeros(n)
            for mode in np.flatnonzero(np.bincount(modes, discounted) > 1e-7).tolist():
                at = modes == mode
                after = np.bincount(outcomes.post_states[at], discounted[at], n)
                moved += self.space.push(after, mode)
            moved[self._start] += 1 - moved.sum()
            change = moved - mass
            mass += 0.7 * change
            if abs(change).sum() < 1e-3:
                break
        return np.asarray(mass / (mass @ self.criterion.weight(durations)))


def _minimum(q: Array) -> tuple[Array, Array]:
    """The minimum over the middle axis, and where it is attained."""
    rows = q.argmin(axis=1)
    return np.take_along_axis(q, rows[:, None], axis=1)[:, 0], rows
