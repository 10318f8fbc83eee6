"""A subproblem of the Lagrangian decomposition: a block of a few components, as an MDP.

The block chooses its maintenance, its inspections and its own copy of the coupling variable. It
pays Lagrange multipliers in place of the costs that it shares with other blocks.

Guarantee (proof in docs/guarantees.md): the subproblem's optimum is at least the least residual of
one Bellman backup. The values are 0 at the start, so under a discount that bounds the total cost.

Assumptions: its shares of set-up costs are non-negative, as it may join a set-up without doing any
maintenance. Symmetry reduction is used only where `is_lumped` finds that wear never decreases.

Source: Odoni (1969).
"""

import itertools
from functools import partial
from typing import NamedTuple

import numpy as np

from cbm_baselines.bounds.lagrangian.multipliers import DRIFT, FRACTION, LOAD, NEED, MultiplierBasis
from cbm_baselines.bounds.lagrangian.options import options_of
from cbm_baselines.bounds.lagrangian.setup_bound import need_feature
from cbm_baselines.bounds.lagrangian.sizing import (
    DIRECT_SINGLE,
    DIRECT_UP_TO,
    block_seconds,
    is_lumped,
)
from cbm_baselines.bounds.lagrangian.state_spaces import Counts, Product, Space
from cbm_baselines.dp.acceleration import Accelerator
from cbm_baselines.dp.bracket import Bracket, ConvergenceError
from cbm_baselines.dp.operators.base import Criterion
from cbm_envs.interface import NOTHING, Array

VANISHING_DISCOUNT = 1e-8  # per step; it lets policy iteration pass through multichain policies
TOLERANCE, MAX_SWEEPS = 5e-5, 120


class SingleSolution(NamedTuple):
    """The lower bound and the values of a subproblem of one component."""

    bound: float
    values: Array


class _Greedy(NamedTuple):
    """The result of a backup. Each array has an entry per state."""

    residual: Array
    options: Array  # [state, slot]: each component's maintenance option
    post_states: Array
    modes: Array
    joins: Array  # whether the block joins a set-up for maintenance


class _GroupMinimum(NamedTuple):
    """The minimisers within one group of components, from which the options are traced back."""

    pays: Array  # [state]: whether to pay the group's set-up cost
    options: dict[int, Array]  # by slot, `[state]`, if that cost is paid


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
        self._options = [self._options_by_state(slot) for slot in range(len(kinds))]
        self._fraction = len(kinds) / len(model.components)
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
        self.greedy = self._backup(self.criterion, choose=True)
        if not np.isfinite(self.greedy.residual).all():
            raise ConvergenceError("the values overflowed: scale the costs down")
        # Multipliers may cancel within a cost, so the largest counts towards rounding error too.
        sizes = np.append(self.values, self._largest_cost)
        residual = np.append(self.greedy.residual, self.greedy.residual[0])
        return Bracket.of(residual, sizes, float(weights.min())).lower

    def supergradient(self) -> Array:
        """Of the optimum in the multipliers: each feature's mean under the last greedy policy."""
        (_, options, post_states, modes, joins), coupling = self.greedy, self.basis.coupling
        vector, occupancy, couplings = self.basis.zeros(), self._occupancy(), self._couplings[modes]
        means = self.basis.view(vector)
        for task, done in enumerate((options != NOTHING, self._inspects[modes] > 0)):
            means.setups[task] = occupancy @ (done @ self._shares)
        means.setups[0, 0] = occupancy @ joins
        idle, joining = (~joins, coupling.totals[couplings]), (joins, self._totals_before)
        for out, (where, totals) in ((means.idle, idle), (means.joining, joining)):
            for feature in (FRACTION, LOAD):
                amounts = occupancy * where * self._before[feature][0]
                out[feature] = np.bincount(totals, amounts, out.shape[1])
        if self._drifts is not None:
            amounts = occupancy * self._drifts[modes, post_states]
            means.after[DRIFT] = np.bincount(couplings, amounts, coupling.count)
        for feature, table in self._before.items():
            means.before[feature] = (occupancy * table[0]).sum()
        for feature, table in self._after.items():
            by_interval = np.broadcast_to(table, (coupling.n_waits, len(occupancy)))
            amounts = occupancy * by_interval[self._intervals[modes], post_states]
            means.after[feature] = np.bincount(couplings, amounts, coupling.count)
        return vector

    def _options_by_state(self, slot: int) -> tuple[Array, Array]:
        """One component's `Options.targets` and `costs`, for states of the block."""
        targets, costs, _ = options_of(self.components[slot])
        own, after, states = self.levels[:, slot], self.levels.copy(), []
        for levels in targets:
            after[:, slot] = levels[own]
            states.append(self.space.cells(after))
        return np.array(states), costs[:, own]

    def _tabulate_own_costs(self) -> Array:
        """`[mode, post-decision state]`, infinite where the pair is infeasible."""
        model, totals = self.basis.model, self.basis.coupling.totals[self._couplings]
        costs = self._infeasible()[totals] + self._fraction * model.step_cost
        for slot, component in enumerate(self.components):
            levels = self.levels[:, slot]
            costs += options_of(component).staying[levels]
            if model.inspected:
                skipping = np.where(component.must_inspect[levels], np.inf, 0)
                costs += np.where(self._inspects[:, [slot]], component.inspection_cost, skipping)
        return costs

    def _set_multipliers(self, vector: Array) -> None:
        basis, multipliers = self.basis, self.basis.view(vector)
        self._setups = multipliers.setups[0]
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
        for feature, table in self._after.items():
            if (multiplier := multipliers.after[feature]).any():
                by_mode = table[self._intervals] if len(table) > 1 else table
                self._costs += multiplier[self._couplings, None] * by_mode
                self._largest_cost += abs(multiplier).max() * abs(table).max()
        if self._drifts is not None:
            self._costs += multipliers.after[DRIFT, self._couplings, None] * self._drifts

    def _backup(self, criterion: Criterion, choose: bool) -> _Greedy:
        """One Bellman backup. Unless asked to `choose` actions, only the residual is filled in."""
        durations, (n, n_slots) = self.basis.model.durations, self.levels.shape
        q = self.space.expect(self.values)  # [mode, post-decision state]
        if criterion.discount < 1:
            q *= criterion.discount_factor(durations)[self._intervals, None]
        q += self._costs
        options, states = np.zeros((n, n_slots), np.int8), np.arange(n)
        best = _Greedy(np.full(n, np.inf), options, 0 * states, 0 * states, states < 0)
        for interval, own in enumerate(np.split(q, len(durations))):
            idle, modes = _minimum(own, choose)
            maintained, minima = self._minimise_maintenance(idle, choose)
            joining, idle_modes = maintained + self._joining_costs, modes
            if self.basis.coupling.determines_state_cost:
                by_total = own.reshape(-1, *self._idle_costs.shape)
                by_total += self._idle_costs
                idle, idle_modes = _minimum(own, choose)
            weight = criterion.weight(durations[interval])
            residual = (self._state_costs + np.minimum(idle, joining) - self.values) / weight
            if choose and len(at := np.flatnonzero(residual < best.residual)):
                best.joins[at] = joins = joining[at] < idle[at]
                options[at], best.post_states[at] = self._trace_options(minima, at, joins)
                mode = np.where(joins, modes[best.post_states[at]], idle_modes[at])
                best.modes[at] = interval * len(own) + mode
            np.minimum(best.residual, residual, out=best.residual)
        return best

    def _minimise_maintenance(self, q: Array, choose: bool) -> tuple[Array, list[_GroupMinimum]]:
        """The minimum of cost plus `q[post-decision state]` over all options, a slot at a time."""
        minima = []
        for setup in np.flatnonzero(self._shares[:, 1:].any(axis=0)) + 1:
            within, chosen = q, {}
            # Maintenance sorts lumped components anew, which moves only the earlier slots.
            for slot in np.flatnonzero(self._shares[:, setup])[::-1].tolist():
                (targets, costs), chosen[slot] = self._options[slot], np.zeros(len(q), np.int8)
                for option, candidate in enumerate(within[targets] + costs, start=1):
                    if choose:
                        chosen[slot][candidate < within] = option
                    within = np.minimum(within, candidate)
            within = within + self._setups[setup]
            if choose:
                minima.append(_GroupMinimum(within < q, chosen))
            q = np.minimum(q, within)
        return q, minima

    def _trace_options(
        self, minima: list[_GroupMinimum], states: Array, joins: Array
    ) -> tuple[Array, Array]:
        """The minimising options `[state, slot]`, and the post-decision states that they give."""
        options = np.zeros((len(states), len(self.components)), np.int8)
        for group in reversed(minima):
            pays = joins & group.pays[states]
            for slot, chosen in reversed(group.options.items()):
                options[:, slot] = option = chosen[states] * pays
                targets, _ = self._options[slot]
                states = np.where(option == NOTHING, states, targets[option - 1, states])
        return options, states

    def _iterate_values(self, weights: Array) -> None:
        accelerator = Accelerator(len(self.values), weights)
        unequal = np.ptp(weights) > 0
        for _ in range(MAX_SWEEPS):
            greedy = self._backup(self.criterion, choose=unequal)
            bracket = Bracket.of(greedy.residual, self.values, float(weights.min()))
            if bracket.is_closed(TOLERANCE) or bracket.is_all_rounding:
                return
            chosen = weights[self._intervals[greedy.modes]] if unequal else None
            accelerator.step(self.values, greedy.residual, bracket, chosen)

    def _iterate_policies(self) -> None:
        criterion = self._discounted()
        for _ in range(40):
            greedy = self._backup(criterion, choose=True)
            if np.ptp(greedy.residual) <= 1e-9 * abs(greedy.residual).max():
                return
            # The values change by those of a Markov chain whose costs are the residuals.
            weight = criterion.weight(self.basis.model.durations)[self._intervals[greedy.modes]]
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
        durations = self.basis.model.durations[self._intervals[greedy.modes]]
        matrix, criterion = self.space.rows(greedy.modes, greedy.post_states), self._discounted()
        matrix *= -criterion.discount_factor(durations)[:, None]
        matrix[np.diag_indices(len(matrix))] += 1
        matrix[:, self._start] += criterion.weight(durations)
        return matrix

    def _occupancy(self) -> Array:
        """The greedy policy's visits to each state: per unit of time, or discounted in total."""
        post_states, modes, n = self.greedy.post_states, self.greedy.modes, len(self.values)
        durations, mass = self.basis.model.durations[self._intervals[modes]], self._distribution
        if self._is_direct:
            mass = np.linalg.solve(self._equations(self.greedy).T, np.arange(n) == self._start)
            scale = 1 if self.criterion.per_time else mass @ self.criterion.weight(durations)
            return np.asarray(mass / scale)
        for _ in range(MAX_SWEEPS):
            discounted, moved = mass * self.criterion.discount_factor(durations), np.zeros(n)
            for mode in np.flatnonzero(np.bincount(modes, discounted) > 1e-7).tolist():
                at = modes == mode
                moved += self.space.push(np.bincount(post_states[at], discounted[at], n), mode)
            moved[self._start] += 1 - moved.sum()
            change = moved - mass
            mass += 0.7 * change
            if abs(change).sum() < 1e-3:
                break
        return np.asarray(mass / (mass @ self.criterion.weight(durations)))


def _minimum(q: Array, choose: bool) -> tuple[Array, Array]:
    """The minimum of each column and, if asked to `choose`, the row at which it is attained."""
    if not choose:
        return q.min(axis=0), np.empty(0, np.int64)
    rows = q.argmin(axis=0)
    return q.take(rows * q.shape[1] + np.arange(q.shape[1])), rows
