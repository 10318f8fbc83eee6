"""One subproblem of the Lagrangian decomposition in `splitting.py`: a few components on their own.

The block chooses its replacements, its inspections and its own copy of the coupling variables (the
*signal*), and pays multipliers for what it shares.

Inequality: its optimum is at least the least residual of one plain backup (Odoni's lower bound),
with the values set to 0 at the start, so that under a discount this is the total from the start.

Assumptions: its shares of set-up costs are not negative, as it may take part in a set-up without
replacing anything. It lumps components only where `is_counted` finds that their wear never heals.
"""

import itertools
from typing import NamedTuple

import numpy as np

from cbm_baselines.bounds.lagrangian.multipliers import DRIFT, NEED, PART, TALLY, Prices, Pricing
from cbm_baselines.bounds.lagrangian.setup_bound import read_needs
from cbm_baselines.bounds.lagrangian.sizing import DIRECT_ALONE, DIRECT_UP_TO, is_counted
from cbm_baselines.bounds.lagrangian.state_spaces import Counts, Product, Space
from cbm_baselines.dp.acceleration import Accelerator
from cbm_baselines.dp.bracket import Bracket, ConvergenceError
from cbm_baselines.dp.operators.base import Criterion
from cbm_envs.interface import Array

LEAK = 1e-8  # a discount per step that lets policy iteration pass through multichain policies
TOLERANCE, MAX_SWEEPS = 5e-5, 120


class Alone(NamedTuple):
    """A block of one, solved."""

    bound: float
    values: Array


class _Offer(NamedTuple):
    """For each state a total and, if asked for, where it leads: `mode * n_states + post`."""

    totals: Array
    leads: Array | None

    @classmethod
    def least_of(cls, totals: Array, choose: bool) -> "_Offer":
        if not choose:
            return cls(totals.min(axis=0), None)
        leads = totals.argmin(axis=0) * totals.shape[1] + np.arange(totals.shape[1])
        return cls(totals.take(leads), leads)

    def at(self, states: Array) -> "_Offer":
        return _Offer(self.totals[states], None if self.leads is None else self.leads[states])

    def plus(self, costs: Array | float) -> "_Offer":
        return _Offer(self.totals + costs, self.leads)

    def or_cheaper(self, other: "_Offer") -> "_Offer":
        if self.leads is None or other.leads is None:
            return _Offer(np.minimum(self.totals, other.totals), None)
        better = other.totals < self.totals
        return _Offer(
            np.minimum(self.totals, other.totals), np.where(better, other.leads, self.leads)
        )


class _Choice(NamedTuple):
    """For each state: the residual of the best action, where that leads, and its mode."""

    residual: Array
    post_states: Array
    modes: Array
    acts: Array  # whether it takes part in a set-up for replacements


class Block:
    """A mode is a signal and, if components are inspected, the set of those that are."""

    def __init__(self, pricing: Pricing, kinds: tuple[int, ...]) -> None:
        from scipy.sparse import vstack

        self.pricing, self.criterion = pricing, pricing.criterion
        model, coupling, positions = pricing.model, pricing.coupling, pricing.positions(kinds)
        self.parts = parts = [model.components[position] for position in positions]
        sets = np.array(list(itertools.product(range(1 + model.inspected), repeat=len(parts))))
        self._inspects = sets.repeat(coupling.count, axis=0)
        self._signals = np.tile(np.arange(coupling.count), len(sets))
        self._waits = coupling.waits[self._signals]
        wears = [
            vstack([coupling.wear(part, bit) for bit in bits.tolist()], format="csr")
            for part, bits in zip(parts, sets.T, strict=True)
        ]
        self.space: Space = Counts(wears, kinds) if is_counted(pricing, kinds) else Product(wears)
        self.levels = levels = self.space.levels
        state_cost = None if coupling.fix_state_cost else model.state_cost
        self._before = pricing.readings(state_cost, positions, levels, 1)
        self._after = pricing.readings(model.running_cost, positions, levels, coupling.n_waits)
        # pools[slot]: whether it is in the system, and in each group.
        pools = np.arange(1 + len(model.group_setup_cost))
        self._pools = np.array([(pools == 0) | (pools == 1 + part.group) for part in parts])
        self._replacements = [self._replacement(slot) for slot in range(len(parts))]
        self._part = len(parts) / len(model.components)
        if pricing.needs:
            needs, keeps = [pricing.needs[x] for x in kinds], self.criterion.keep(model.durations)
            self._after[NEED] = read_needs(needs, levels, self._part, keeps)
        self._others_most = coupling.most - sum(coupling.tallies[at].max() for at in positions)
        self._own_costs = self._tabulate_own_costs()
        tally = self._after[TALLY][0]
        self._drifts = self.space.expect(tally) - tally if coupling.fix_state_cost else None
        most = DIRECT_UP_TO if len(parts) > 1 else DIRECT_ALONE
        self._is_direct = isinstance(self.space, Product) and len(levels) <= most
        self.values = np.zeros(len(levels))
        self._start = int(self.space.cells(0 * levels[:1])[0])
        self._mass = 1.0 * (np.arange(len(levels)) == self._start)

    def start_from(self, single_component_relaxation: list[Alone]) -> None:
        """Begin with the sum of the components' own values."""
        pairs = zip(single_component_relaxation, self.levels.T, strict=True)
        self.values = np.sum([x.values[own] for x, own in pairs], axis=0)

    def solve(self, vector: Array) -> float:
        """A proven lower bound on its optimum at these prices, from the last plain backup."""
        self._set_prices(vector)
        weights = self.criterion.weight(self.pricing.model.durations)
        if self._is_direct:
            self._iterate_policies()
        else:
            self._iterate_values(weights)
        self.values -= self.values[self._start]
        self._choice = self._backup(self.criterion, choose=True)
        if not np.isfinite(self._choice.residual).all():
            raise ConvergenceError("the values overflowed: scale the costs down")
        # Prices may cancel within a cost, so rounding is judged by the largest of them too.
        sizes = np.append(self.values, self._largest_cost)
        residual = np.append(self._choice.residual, self._choice.residual[0])
        return Bracket.of(residual, sizes, float(weights.min())).lower

    def usage(self) -> Array:
        """How much of each priced thing the last solve's policy uses: the bound's gradient."""
        (_, post_states, modes, acts), vector = self._choice, self.pricing.new()
        mass, used = self._occupancy(), self.pricing.view(vector)
        replaced = self.levels != self.levels[post_states]
        for task, taken in enumerate((replaced, self._inspects[modes] > 0)):
            used.setups[task] = mass @ (taken @ self._pools)
        used.setups[0, 0] = mass @ acts
        coupling = self._signals[modes]
        ways = (
            (used.idle, ~acts, self.pricing.coupling.totals[coupling]),
            (used.acting, acts, self._totals_before),
        )
        for out, taken, totals in ways:
            for reading in (PART, TALLY):
                amounts = mass * taken * self._before[reading][0]
                out[reading] = np.bincount(totals, amounts, out.shape[1])
        if self._drifts is not None:
            amounts = mass * self._drifts[modes, post_states]
            used.after[DRIFT] = np.bincount(coupling, amounts, used.after.shape[1])
        for reading, table in self._before.items():
            used.before[reading] = (mass * table[0]).sum()
        for reading, table in self._after.items():
            read = np.broadcast_to(table, (self.pricing.coupling.n_waits, len(mass)))
            amounts = mass * read[self._waits[modes], post_states]
            used.after[reading] = np.bincount(coupling, amounts, used.after.shape[1])
        return vector

    def _replacement(self, slot: int) -> tuple[Array, Array]:
        """Where replacing one component leads from each state, and its price."""
        part, after = self.parts[slot], self.levels.copy()
        own = self.levels[:, slot]
        after[:, slot] = part.replaced_to[own]
        prices = np.where(part.replaceable, part.replacement_cost, np.inf)
        return self.space.cells(after), prices[own]

    def _barred(self, totals: Array) -> Array:
        """`[total, state]`: infinite where the other components cannot make up that total tally."""
        others = totals[:, None] - self._after[TALLY]
        return np.where((others < 0) | (others > self._others_most), np.inf, 0)

    def _tabulate_own_costs(self) -> Array:
        """`[mode, post]`, infinite where a rule forbids it."""
        model, coupling = self.pricing.model, self.pricing.coupling
        costs = self._barred(coupling.totals[self._signals]) + self._part * model.step_cost
        for part, own, bits in zip(self.parts, self.levels.T, self._inspects.T, strict=True):
            costs += np.where(part.forced, np.inf, part.running_cost)[own]
            if model.inspected:
                idle = np.where(part.must_inspect[own], np.inf, 0)
                costs += np.where(bits[:, None], part.inspection_cost, idle)
        return costs

    def _set_prices(self, vector: Array) -> None:
        prices = self.pricing.view(vector)
        self._setups = prices.setups[0]
        self._state_costs = sum(prices.before[i] * table[0] for i, table in self._before.items())
        self._set_costs_of_totals(prices)
        inspecting = ((self._inspects > 0) @ self._pools) @ prices.setups[1]
        self._costs = self._own_costs + inspecting[:, None]
        self._largest_cost = abs(vector).max() * (1 + self._after[TALLY].max())
        for reading, table in self._after.items():
            if (price := prices.after[reading]).any():
                read = table[self._waits] if len(table) > 1 else table
                self._costs += price[self._signals, None] * read
                self._largest_cost += abs(price).max() * abs(table).max()
        if self._drifts is not None:
            self._costs += prices.after[DRIFT, self._signals, None] * self._drifts

    def _set_costs_of_totals(self, prices: Prices) -> None:
        """What a step costs with a set-up and without one, for the total tally before it."""
        coupling = self.pricing.coupling

        def at_totals(price: Array) -> Array:
            fixed = self._part * (coupling.state_costs + price[PART])
            return np.asarray(fixed[:, None] + price[TALLY, :, None] * self._before[TALLY])

        self._acting_costs, self._totals_before = self._setups[0], 0 * self.levels[:, 0]
        if coupling.fix_state_cost:
            costs = at_totals(prices.acting) + self._barred(np.arange(coupling.most + 1))
            self._acting_costs = self._setups[0] + costs.min(axis=0)
            self._totals_before, self._idle_costs = costs.argmin(axis=0), at_totals(prices.idle)

    def _backup(self, criterion: Criterion, choose: bool) -> _Choice:
        """One plain Bellman backup. Unless asked to `choose`, only the residual is filled in."""
        coupling, durations = self.pricing.coupling, self.pricing.model.durations
        totals, states = self.space.expect(self.values), np.arange(len(self.values))
        if criterion.discount < 1:
            totals *= criterion.keep(durations)[self._waits, None]
        totals += self._costs
        best = _Choice(np.full(len(states), np.inf), 0 * states, 0 * states, states < 0)
        for wait, own in enumerate(np.split(totals, len(durations))):
            stay = _Offer.least_of(own, choose)
            act = self._replace(stay)
            if coupling.fix_state_cost:
                by_total = own.reshape(-1, *self._idle_costs.shape)
                by_total += self._idle_costs
                stay = _Offer.least_of(own, choose)
            least = stay.or_cheaper(act.plus(self._acting_costs))
            weight = criterion.weight(durations[wait])
            residual = (self._state_costs + least.totals - self.values) / weight
            if least.leads is not None:
                better = residual < best.residual
                leads = least.leads[better] + wait * own.size
                best.modes[better], best.post_states[better] = np.divmod(leads, len(states))
                best.acts[better] = (least.totals < stay.totals)[better]
            np.minimum(best.residual, residual, out=best.residual)
        return best

    def _replace(self, stay: _Offer) -> _Offer:
        """The minimum over all sets of replacements, one component at a time."""
        for pool in np.flatnonzero(self._pools[:, 1:].any(axis=0)) + 1:
            within = stay
            # A replacement sorts counted components anew, which moves only the earlier slots.
            for slot in np.flatnonzero(self._pools[:, pool])[::-1]:
                targets, prices = self._replacements[slot]
                within = within.or_cheaper(within.at(targets).plus(prices))
            stay = stay.or_cheaper(within.plus(self._setups[pool]))
        return stay

    def _iterate_values(self, weights: Array) -> None:
        accelerator = Accelerator(len(self.values), weights)
        several = np.ptp(weights) > 0
        for _ in range(MAX_SWEEPS):
            residual, _, modes, _ = self._backup(self.criterion, choose=several)
            bracket = Bracket.of(residual, self.values, float(weights.min()))
            if bracket.is_closed(TOLERANCE) or bracket.is_all_rounding:
                return
            pace = weights[self._waits[modes]] if several else None
            accelerator.step(self.values, residual, bracket, pace)

    def _iterate_policies(self) -> None:
        leaky = self._leaky()
        for _ in range(40):
            choice = self._backup(leaky, choose=True)
            if np.ptp(choice.residual) <= 1e-9 * abs(choice.residual).max():
                return
            # The values change by those of a chain whose costs are the residuals.
            weight = leaky.weight(self.pricing.model.durations)[self._waits[choice.modes]]
            change = np.linalg.solve(self._equations(choice), weight * choice.residual)
            self.values += change - change[self._start]
            if np.ptp(change) <= 1e-12 * np.ptp(self.values):
                return

    def _leaky(self) -> Criterion:
        if not self.criterion.per_time:
            return self.criterion
        return Criterion((1 - LEAK) ** (1 / self.pricing.model.durations.max()))

    def _equations(self, choice: _Choice) -> Array:
        """`I - keep * P`, with each step's weight added to the start's column."""
        assert isinstance(self.space, Product)
        durations, leaky = self.pricing.model.durations[self._waits[choice.modes]], self._leaky()
        matrix = self.space.rows(choice.modes, choice.post_states)
        matrix *= -leaky.keep(durations)[:, None]
        matrix[np.diag_indices(len(matrix))] += 1
        matrix[:, self._start] += leaky.weight(durations)
        return matrix

    def _occupancy(self) -> Array:
        """Visits to each state, per unit of time or discounted in all."""
        (_, post_states, modes, _), n = self._choice, len(self.values)
        if self._is_direct:
            return np.linalg.solve(self._equations(self._choice).T, np.arange(n) == self._start)
        durations, mass = self.pricing.model.durations[self._waits[modes]], self._mass
        for _ in range(MAX_SWEEPS):
            kept, moved = mass * self.criterion.keep(durations), np.zeros(n)
            for mode in np.flatnonzero(np.bincount(modes, kept) > 1e-7):
                at = modes == mode
                moved += self.space.push(np.bincount(post_states[at], kept[at], n), int(mode))
            moved[self._start] += 1 - moved.sum()
            change = moved - mass
            mass += 0.7 * change
            if abs(change).sum() < 1e-3:
                break
        return np.asarray(mass / (mass @ self.criterion.weight(durations)))
