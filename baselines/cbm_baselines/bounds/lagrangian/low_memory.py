"""A subproblem of the Lagrangian decomposition for blocks of tens of millions of states.

It takes one value z of the coupling variable at a time, and tabulates no cost over all states.

Guarantee: that of `block.py`, from one Bellman backup in double precision. Single precision only
proposes the values. It pays the multiplier on a capacity, but may exceed the capacity by itself.
Options are chosen one component at a time, as in `maintenance.py`.

Assumptions, which the constructor checks: one inspection interval, no inspect bits, no shared
running cost, and a state cost that the total load determines. Each cost is then a sum over the
components, or a function of the block's load.
"""

import math
from functools import reduce

import numpy as np

from cbm_baselines.bounds.lagrangian.block import SingleSolution
from cbm_baselines.bounds.lagrangian.multipliers import (
    DRIFT,
    FRACTION,
    LOAD,
    ONE,
    MultiplierBasis,
    Multipliers,
)
from cbm_baselines.bounds.lagrangian.options import options_of
from cbm_baselines.bounds.lagrangian.sizing import MAX_CELLS, is_lumped
from cbm_baselines.dp.acceleration import Accelerator
from cbm_baselines.dp.bracket import ROUNDING, Bracket, ConvergenceError
from cbm_envs.interface import FIRST_REPAIR, REPLACE, Array

TOLERANCE, TYPICAL_SWEEPS, PATIENCE, MAX_SWEEPS = 2e-4, 30, 12, 120
SEARCH_ROUNDING = float(np.finfo(np.float32).eps)
MAX_STATES, BYTES_PER_STATE = 7 * 10**7, 100
JOINED_UP_TO = 40  # levels: one product with a joint matrix is quicker than two with small ones

Precision = type[np.float32] | type[np.float64]


class LowMemoryBlock:
    """It has the interface of a `Block`, without the supergradient.

    States are `[row, column]`: the first half of the components make the row.
    """

    def __init__(self, basis: MultiplierBasis, kinds: tuple[int, ...]) -> None:
        if not self.applies(basis, kinds):
            raise ValueError("a low-memory block needs one interval, and a state cost that counts")
        model, coupling, positions = basis.model, basis.coupling, basis.positions(kinds)
        self.basis, self.components = basis, basis.components(kinds)
        self._options = list(map(options_of, self.components))
        self._discount = float(basis.criterion.discount_factor(model.durations)[0])
        self._weight = float(basis.criterion.weight(model.durations)[0])
        self._fraction = len(kinds) / len(model.components)
        self._capacity_share = basis.capacity_share(kinds)
        wears = (coupling.wear(component, 0).toarray() for component in self.components)
        self._wears = [wear.reshape(coupling.count, -1, wear.shape[1]) for wear in wears]
        self._loads = [coupling.contributions[at] for at in positions]
        self._row_loads, self._column_loads = self._halves(self._loads)
        self._range = np.arange(1 + sum(loads.max() for loads in self._loads))  # of its load
        self._infeasible = coupling.infeasible(positions, self._range)
        self.values = np.zeros((len(self._row_loads), len(self._column_loads)))

    @staticmethod
    def applies(basis: MultiplierBasis, kinds: tuple[int, ...]) -> bool:
        model, coupling = basis.model, basis.coupling
        if model.inspected or model.running_cost or coupling.n_waits > 1 or len(kinds) < 2:
            return False
        return coupling.determines_state_cost

    @staticmethod
    def suits(basis: MultiplierBasis, kinds: tuple[int, ...]) -> bool:
        large = math.prod(basis.sizes(kinds)) * basis.coupling.count > MAX_CELLS
        return large and LowMemoryBlock.applies(basis, kinds) and not is_lumped(basis, kinds)

    @staticmethod
    def seconds(basis: MultiplierBasis, kinds: tuple[int, ...]) -> float:
        if (n_states := math.prod(basis.sizes(kinds))) > MAX_STATES:
            return math.inf
        per_value = n_states * (1e-9 * len(kinds) + 5e-11 * sum(basis.sizes(kinds)))
        return TYPICAL_SWEEPS * basis.coupling.count * per_value

    def start_from(self, singles: list[SingleSolution]) -> None:
        self.values = np.add.outer(*self._halves([single.values for single in singles]))

    def solve(self, vector: Array) -> float:
        """A proven lower bound on the optimum at this vector of multipliers."""
        multipliers = self.basis.view(vector)
        self._search(multipliers)
        # Joint matrices make for longer sums, and multipliers may cancel within a cost.
        rounding = JOINED_UP_TO * ROUNDING
        residual = self._residual(multipliers, np.float64)
        bracket = Bracket.of(residual, self.values.ravel(), self._weight, rounding)
        if not math.isfinite(bracket.mean):
            raise ConvergenceError("the values overflowed: scale the costs down")
        largest_cost = abs(vector).max() * len(self._range)
        largest_cost += multipliers.work[0] * len(self.components)
        return float(bracket.lower - rounding * largest_cost / self._weight)

    def _search(self, multipliers: Multipliers) -> None:
        """Find values whose least residual is high. Single precision is twice as quick.

        The greatest residual may stall for hundreds of sweeps, long after the least has settled.
        """
        values, best = self.values.reshape(-1), self.values.copy()
        accelerator = Accelerator(len(values), np.array([self._weight]), low_memory=True)
        lower, upper, last_gain = -math.inf, math.inf, 0
        for sweep in range(MAX_SWEEPS):
            residual = self._residual(multipliers, np.float32)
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

    def _residual(self, multipliers: Multipliers, precision: Precision) -> Array:
        """One Bellman backup."""
        self.values -= self.values[0, 0]  # so that, with a discount, it bounds the start's total
        values = self.values.astype(precision, copy=False)
        maintained, idle = self._minimise_coupling(multipliers, values)
        del values
        self._minimise_maintenance(maintained, multipliers)
        for slot, options in enumerate(self._options):
            self._along(idle, slot)[:, options.forced] = np.inf
        before = self.basis.state_costs(multipliers.joining, self._fraction, self._range)
        before += self._infeasible
        setup = multipliers.setups[0, 0] - self._capacity_share * multipliers.work[0]
        joining = self._by_row_load(setup + before.min(axis=0))
        for row, load in enumerate(self._row_loads):
            np.minimum(idle[row], maintained[row] + joining[load], out=idle[row])
        return np.asarray((idle - self.values) / self._weight).ravel()

    def _minimise_coupling(self, multipliers: Multipliers, values: Array) -> tuple[Array, Array]:
        """The cost-to-go from each post-decision state after a set-up, and without one."""
        maintained, idle, *buffers = (np.full_like(values, np.inf) for _ in range(4))
        after = multipliers.after[:, :, None]
        step = after[ONE] + self._fraction * (after[FRACTION] + self.basis.model.step_cost)
        step = step + after[LOAD] * self._range + self._infeasible
        state = self.basis.state_costs(multipliers.idle, self._fraction, self._range)
        for z in range(self.basis.coupling.count):
            ahead = self._expect(values, z, buffers)
            of_rows, of_columns = self._own_costs(z, multipliers.after[DRIFT, z])
            step_costs = (self._by_row_load(step[z]) + of_columns).astype(values.dtype)
            state_costs = self._by_row_load(state[z]).astype(values.dtype)
            for row, load in enumerate(self._row_loads):
                totals = self._discount * ahead[row] + step_costs[load] + float(of_rows[row])
                np.minimum(maintained[row], totals, out=maintained[row])
                np.minimum(idle[row], totals + state_costs[load], out=idle[row])
        return maintained, idle

    def _expect(self, values: Array, z: int, buffers: list[Array]) -> Array:
        """The expected values after wear, in one of two buffers."""
        matrices = [np.ones((1, 1))]
        for wear in self._wears:
            joins = len(matrices[-1]) * len(wear[z]) <= JOINED_UP_TO
            matrices.append(np.kron(matrices.pop(), wear[z]) if joins else wear[z])
        found = values
        # Each product takes the last axis and puts it first, so all end up in their order.
        for turn, matrix in enumerate(reversed(matrices)):
            out = buffers[turn % 2].reshape(len(matrix), -1)
            found = np.matmul(matrix.astype(out.dtype), found.reshape(-1, len(matrix)).T, out=out)
        return found.reshape(values.shape)

    def _minimise_maintenance(self, q: Array, multipliers: Multipliers) -> None:
        """Lower `q` in place to the minimum over all options, one component at a time."""
        for group in {component.group for component in self.components}:
            within = q + float(multipliers.setups[0, 1 + group])
            for slot, options in enumerate(self._options):
                if self.components[slot].group == group:
                    self._minimise_slot(within, slot, multipliers.work[0])
                    self._along(q, slot)[:, options.forced] = np.inf
            np.minimum(q, within, out=q)

    def _minimise_slot(self, q: Array, slot: int, on_work: float) -> None:
        options, axis = self._options[slot], self._along(q, slot)
        costs = options.costs + on_work * options.work
        table = self.components[slot].actions
        # `axis` changes only at the end, so that no option is applied on top of another.
        least = axis.take(table.next_levels[:, REPLACE], axis=1)
        least += costs[REPLACE, :, None]
        for option in range(FIRST_REPAIR, len(costs)):
            repaired = table.matrix(option).astype(q.dtype) @ axis
            repaired += costs[option, :, None]
            np.minimum(least, repaired, out=least)
        axis[:, options.forced] = np.inf
        np.minimum(axis, least, out=axis)

    def _along(self, table: Array, slot: int) -> Array:
        """A view whose middle axis is the level of one component."""
        sizes = [component.n_levels for component in self.components]
        return table.reshape(math.prod(sizes[:slot]), sizes[slot], -1)

    def _own_costs(self, z: int, on_drift: float) -> tuple[Array, Array]:
        """The post-decision costs that add up over the components, for rows and for columns."""
        each = zip(self.components, self._wears, self._loads, strict=True)
        return self._halves(
            [x.running_cost + on_drift * (p[z] @ load - load) for x, p, load in each]
        )

    def _by_row_load(self, table: Array) -> Array:
        """A function of the block's load, as `[load of the row, column]`."""
        of_rows = np.arange(self._row_loads.max() + 1)
        return np.asarray(table[of_rows[:, None] + self._column_loads])

    def _halves(self, terms: list[Array]) -> tuple[Array, Array]:
        """The sum of each component's terms, for every row and for every column."""
        half = len(terms) // 2
        rows, columns = (reduce(np.add.outer, own).ravel() for own in (terms[:half], terms[half:]))
        return rows, columns
