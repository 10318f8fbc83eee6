"""Low-memory blocks of tens of millions of states, for the decomposition in `splitting.py`.

They take one value of the coupling variable (the *signal*) at a time, and tabulate no cost.

Inequality: that of `block.py`, Odoni's lower bound, from one plain backup in double precision.
Single precision only proposes the values.

Assumptions, which the constructor checks: one wait, no inspections, no shared running cost, and a
state cost that the total tally fixes. Each cost is then a sum over the components, or a function of
the block's tally.
"""

import math
from functools import reduce

import numpy as np

from cbm_baselines.bounds.lagrangian.block import Alone
from cbm_baselines.bounds.lagrangian.multipliers import DRIFT, ONE, PART, TALLY, Prices, Pricing
from cbm_baselines.bounds.lagrangian.sizing import MAX_CELLS, is_counted
from cbm_baselines.dp.acceleration import Accelerator
from cbm_baselines.dp.bracket import ROUNDING, Bracket, ConvergenceError
from cbm_envs.interface import Array

TOLERANCE, TYPICAL_SWEEPS, PATIENCE, MAX_SWEEPS = 2e-4, 30, 12, 120
SEARCH_ROUNDING = float(np.finfo(np.float32).eps)
MAX_STATES, BYTES_PER_STATE = 7 * 10**7, 100
JOINED_UP_TO = 40  # levels: one product with a joint matrix is quicker than two with small ones

Precision = type[np.float32] | type[np.float64]


class LowMemoryBlock:
    """It answers as a `Block` does, but has no gradient.

    States are `[row, column]`: the first half of the components make the row.
    """

    def __init__(self, pricing: Pricing, kinds: tuple[int, ...]) -> None:
        if not self.applies(pricing, kinds):
            raise ValueError("a low-memory block needs one wait, and only a state cost that counts")
        model, coupling, positions = pricing.model, pricing.coupling, pricing.positions(kinds)
        self.pricing, self.parts = pricing, [model.components[at] for at in positions]
        self._keep = float(pricing.criterion.keep(model.durations)[0])
        self._weight = float(pricing.criterion.weight(model.durations)[0])
        self._part = len(kinds) / len(model.components)
        self._wears = [
            coupling.wear(part, 0).toarray().reshape(coupling.count, part.n_levels, -1)
            for part in self.parts
        ]
        self._tallies = [coupling.tallies[at] for at in positions]
        self._row_tallies, self._column_tallies = self._halves(self._tallies)
        self._most = sum(int(tally.max()) for tally in self._tallies)
        self.values = np.zeros((len(self._row_tallies), len(self._column_tallies)))

    @staticmethod
    def applies(pricing: Pricing, kinds: tuple[int, ...]) -> bool:
        model, coupling = pricing.model, pricing.coupling
        if model.inspected or model.running_cost or coupling.n_waits > 1 or len(kinds) < 2:
            return False
        return coupling.fix_state_cost

    @staticmethod
    def suits(pricing: Pricing, kinds: tuple[int, ...]) -> bool:
        large = LowMemoryBlock.n_states(pricing, kinds) * pricing.coupling.count > MAX_CELLS
        return large and LowMemoryBlock.applies(pricing, kinds) and not is_counted(pricing, kinds)

    @staticmethod
    def n_states(pricing: Pricing, kinds: tuple[int, ...]) -> int:
        return math.prod(pricing.model.sizes[at] for at in pricing.positions(kinds))

    @staticmethod
    def seconds(pricing: Pricing, kinds: tuple[int, ...]) -> float:
        if (n_states := LowMemoryBlock.n_states(pricing, kinds)) > MAX_STATES:
            return math.inf
        n_levels = sum(pricing.model.sizes[at] for at in pricing.positions(kinds))
        per_signal = n_states * (1e-9 * len(kinds) + 5e-11 * n_levels)
        return TYPICAL_SWEEPS * pricing.coupling.count * per_signal

    def start_from(self, single_component_relaxation: list[Alone]) -> None:
        self.values = np.add.outer(
            *self._halves([single.values for single in single_component_relaxation])
        )

    def solve(self, vector: Array) -> float:
        """A proven lower bound on its optimum at these prices, from one plain backup."""
        prices = self.pricing.view(vector)
        self._search(prices)
        # Joint matrices make for longer sums, and prices may cancel within a cost.
        rounding = JOINED_UP_TO * ROUNDING
        residual = self._residual(prices, np.float64)
        bracket = Bracket.of(residual, self.values.ravel(), self._weight, rounding)
        if not math.isfinite(bracket.mean):
            raise ConvergenceError("the values overflowed: scale the costs down")
        largest_cost = abs(vector).max() * (1 + self._most)
        return float(bracket.lower - rounding * largest_cost / self._weight)

    def _search(self, prices: Prices) -> None:
        """Find values whose least residual is high. Single precision is twice as quick.

        The greatest residual may stall for hundreds of sweeps, long after the least has settled.
        """
        values, best = self.values.reshape(-1), self.values.copy()
        accelerator = Accelerator(len(values), np.array([self._weight]), low_memory=True)
        lower, upper, last_gain = -math.inf, math.inf, 0
        for sweep in range(MAX_SWEEPS):
            residual = self._residual(prices, np.float32)
            bracket = Bracket.of(residual, values, self._weight, SEARCH_ROUNDING)
            if not math.isfinite(bracket.mean):
                break
            if max(bracket.lower - lower, upper - bracket.upper) > TOLERANCE * abs(bracket.lower):
                last_gain = sweep
            if bracket.lower > lower:
                best[:] = self.values
            lower, upper = max(lower, bracket.lower), min(upper, bracket.upper)
            if bracket.is_closed(TOLERANCE) or sweep >= last_gain + PATIENCE:
                break
            accelerator.step(values, residual, bracket)
        self.values = best

    def _residual(self, prices: Prices, precision: Precision) -> Array:
        """One plain Bellman backup."""
        self.values -= self.values[0, 0]  # so that, with a discount, it bounds the start's total
        acting, idle = self._least_over_signals(prices, self.values.astype(precision, copy=False))
        self._replace(acting, prices.setups[0])
        before = self._state_costs(prices.acting) + self._barred()
        joining = self._by_row_tally(prices.setups[0, 0] + before.min(axis=0))
        for row, tally in enumerate(self._row_tallies):
            np.minimum(idle[row], acting[row] + joining[tally], out=idle[row])
        return np.asarray((idle - self.values) / self._weight).ravel()

    def _least_over_signals(self, prices: Prices, values: Array) -> tuple[Array, Array]:
        """What is to come after a set-up, and the whole total of a step without one."""
        acting, idle, *buffers = (np.full_like(values, np.inf) for _ in range(4))
        after = prices.after[:, :, None]
        step = after[ONE] + self._part * (after[PART] + self.pricing.model.step_cost)
        step = step + after[TALLY] * np.arange(self._most + 1) + self._barred()
        state = self._state_costs(prices.idle)
        for signal in range(self.pricing.coupling.count):
            ahead = self._expect(values, signal, buffers)
            of_rows, of_columns = self._own_costs(signal, prices.after[DRIFT, signal])
            step_costs = (self._by_row_tally(step[signal]) + of_columns).astype(values.dtype)
            state_costs = self._by_row_tally(state[signal]).astype(values.dtype)
            for row, tally in enumerate(self._row_tallies):
                totals = self._keep * ahead[row] + step_costs[tally] + float(of_rows[row])
                np.minimum(acting[row], totals, out=acting[row])
                np.minimum(idle[row], totals + state_costs[tally], out=idle[row])
        return acting, idle

    def _expect(self, values: Array, signal: int, buffers: list[Array]) -> Array:
        """The expected values after wear, in one of two buffers."""
        matrices = [np.ones((1, 1))]
        for wear in self._wears:
            joins = len(matrices[-1]) * len(wear[signal]) <= JOINED_UP_TO
            matrices.append(np.kron(matrices.pop(), wear[signal]) if joins else wear[signal])
        found = values
        # Each product takes the last axis and puts it first, so all end up in their order.
        for turn, matrix in enumerate(reversed(matrices)):
            out = buffers[turn % 2].reshape(len(matrix), -1)
            found = np.matmul(matrix.astype(out.dtype), found.reshape(-1, len(matrix)).T, out=out)
        return found.reshape(values.shape)

    def _replace(self, totals: Array, setups: Array) -> None:
        """Lower `totals` to the minimum over all sets of replacements, a component at a time."""
        sizes = [part.n_levels for part in self.parts]
        for group in {part.group for part in self.parts}:
            within = totals + float(setups[1 + group])
            for slot, part in enumerate(self.parts):
                if part.group == group:
                    axis = within.reshape(math.prod(sizes[:slot]), sizes[slot], -1)
                    replaced = axis.take(part.replaced_to, axis=1)
                    replaced += np.where(part.replaceable, part.replacement_cost, np.inf)[:, None]
                    np.minimum(axis, replaced, out=axis)
            np.minimum(totals, within, out=totals)

    def _own_costs(self, signal: int, drift_price: float) -> tuple[Array, Array]:
        """The costs that add up over components, after the action, for rows and for columns."""
        costs = [
            np.where(part.forced, np.inf, part.running_cost)
            + drift_price * (wear[signal] @ tally - tally)
            for part, wear, tally in zip(self.parts, self._wears, self._tallies, strict=True)
        ]
        return self._halves(costs)

    def _state_costs(self, price: Array) -> Array:
        """`[total, tally]`: its part of the state cost, and the price of choosing that total."""
        fixed = self._part * (self.pricing.coupling.state_costs + price[PART])
        return np.asarray(fixed[:, None] + price[TALLY, :, None] * np.arange(self._most + 1))

    def _barred(self) -> Array:
        """`[total, tally]`: infinite where the other components cannot make up that total."""
        most = self.pricing.coupling.most
        others = np.arange(most + 1)[:, None] - np.arange(self._most + 1)
        return np.where((others < 0) | (others > most - self._most), np.inf, 0)

    def _by_row_tally(self, table: Array) -> Array:
        """A function of the block's tally, as `[tally of the row, column]`."""
        of_rows = np.arange(self._row_tallies.max() + 1)
        return np.asarray(table[of_rows[:, None] + self._column_tallies])

    def _halves(self, terms: list[Array]) -> tuple[Array, Array]:
        """The sum of each component's terms, for every row and for every column."""
        half = len(terms) // 2
        rows, columns = (reduce(np.add.outer, own).ravel() for own in (terms[:half], terms[half:]))
        return rows, columns
