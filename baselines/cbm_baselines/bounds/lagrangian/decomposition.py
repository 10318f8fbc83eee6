"""A lower bound for any system of components, by Lagrangian decomposition.

The components are divided into blocks. Each block is a subproblem: an MDP that has its own copy of
the coupling variable (the inspection interval and the total load), and that pays Lagrange
multipliers in place of the costs and the capacity that it shares.

Guarantee (proof in docs/guarantees.md): for any weights that `MultiplierBasis.project` returns,

    optimum of the system >= sum over blocks of (multiplicity) * (optimum of the subproblem).

Each subproblem's optimum is in turn bounded by its least Bellman residual.

Assumptions:

- Components wear independently given the coupling variable, as in every `ComponentModel`.
- Set-up costs are non-negative, which the model checks.
- Each shared cost is monotone, or convex or concave in sums: see `obstacle` and `verified`.
- The multiplicities count every component exactly once, which `patterns_of` checks.

Source: Guignard and Kim (1987) for copying the coupling variable; Hawkins (2003) and Adelman and
Mersereau (2008) for weakly coupled MDPs.
"""

import math
from typing import NamedTuple

import numpy as np

from cbm_baselines.bounds.assumptions import undeclared, verified
from cbm_baselines.bounds.lagrangian.block import Block, SingleSolution
from cbm_baselines.bounds.lagrangian.bundle_method import MAX_WEIGHTS, Cut, maximise
from cbm_baselines.bounds.lagrangian.coupling import CouplingVariable
from cbm_baselines.bounds.lagrangian.inspected import InspectedBlock
from cbm_baselines.bounds.lagrangian.low_memory import BYTES_PER_STATE, LowMemoryBlock
from cbm_baselines.bounds.lagrangian.multipliers import MultiplierBasis
from cbm_baselines.bounds.lagrangian.partitions import Patterns, patterns_of
from cbm_baselines.bounds.lagrangian.setup_bound import need_of
from cbm_baselines.bounds.lagrangian.sizing import MAX_CELLS
from cbm_baselines.dp.operators.base import Criterion
from cbm_envs.interface import Array, ComponentModel
from cbm_envs.runtime.memory import require_memory

MIN_ROUNDS, MAX_ROUNDS = 30, 120

Subproblem = Block | InspectedBlock | LowMemoryBlock


class Relaxation(NamedTuple):
    """The bound, the size of the blocks that gave it, and each component's own values."""

    bound: float
    size: int
    values: list[Array]


def obstacle(model: ComponentModel) -> str | None:
    """Why the model cannot be decomposed, if it cannot."""
    if names := undeclared(model):
        return f"the {names[0]} cost must be declared monotone, or convex or concave in sums"
    if CouplingVariable(model).count * sum(kind.n_levels for kind in model.kinds) > MAX_CELLS // 8:
        return "its components have too many levels and loads"
    return None


def lagrangian_bound(
    model: ComponentModel, discount: float | None, seconds: float, size: int | None = None
) -> Relaxation:
    """A proven bound. It raises if what the shared costs declare is false or cannot be verified."""
    return relax(verified(model), discount, seconds, size)


def relax(
    model: ComponentModel, discount: float | None, seconds: float, size: int | None = None
) -> Relaxation:
    """Optimise multipliers on small blocks, then reuse them on larger ones, up to `size`.

    By default that is the largest size that `seconds` allow. Times are estimated from sizes and
    never measured, so the result does not depend on the machine. The shared costs' declarations are
    not checked here, so the bound is proven only for a `verified` model.
    """
    ascent = _DualAscent(MultiplierBasis(model, Criterion.of(discount)))
    if ascent.basis.uses_needs:
        ascent.find_needs()
    costs = ascent.schedule(seconds, size)
    ascent.require_memory(max(costs))
    for done, (own, cost) in enumerate(costs.items()):
        left = list(costs.values())[done:]
        spare = max(0.0, seconds - sum(left)) / len(left)
        if own == 1 and seconds:  # the initial multipliers on the load give nothing
            spare = max(spare, min(MIN_ROUNDS * cost, 1.0))
        seconds -= cost * ascent.run(own, min(MAX_ROUNDS, 1 + int(spare / cost / 1.5)))
    kinds = ascent.basis.kinds
    by_position = {at: x for kind, x in ascent.singles.items() for at in kinds[kind]}
    return Relaxation(*ascent.best, [by_position[at].values for at in range(len(model.components))])


class _DualAscent:
    """The best bound so far with its size of block, and the weights that gave it."""

    def __init__(self, basis: MultiplierBasis) -> None:
        self.basis, self.criterion = basis, basis.criterion
        self.weights = basis.first_weights()
        self.best = -math.inf, 0
        self.singles: dict[int, SingleSolution] = {}

    def find_needs(self) -> None:
        """Derive each kind's need for a set-up from its values at the initial multipliers."""
        self.run(1, 1)
        for kind in range(len(self.basis.kinds)):
            (component,), (rate, values) = self.basis.components((kind,)), self.singles[kind]
            need = need_of(component, self.basis.coupling, self.criterion, values, rate)
            self.basis.needs.append(need)

    def schedule(self, seconds: float, size: int | None) -> dict[int, float]:
        """The sizes to go through, each with the time that it takes to solve all its blocks."""
        costs = {1: self._seconds(1)}
        for own in range(2, 1 + min(size or 64, len(self.basis.model.components))):
            if self._patterns(own) == self._patterns(own - 1):
                continue
            cost = self._seconds(own)
            # Multipliers on the load or the capacity are worth optimising again at the last size.
            coupled = self.basis.coupling.most or self.basis.model.capacity_binds
            again = coupled and self._has_gradients(own)
            if not size and cost * (8 if again else 1.2) > seconds:
                break
            costs[own] = cost
        kept = [max(costs)]
        for own in sorted(costs, reverse=True)[1:]:
            if own == 1 or 6 * costs[own] < costs[kept[-1]]:
                kept.append(own)
        return {own: costs[own] for own in reversed(kept)}

    def require_memory(self, size: int) -> None:
        for kinds in self._patterns(size):
            if self._type_of(kinds) is LowMemoryBlock:
                n_bytes = BYTES_PER_STATE * math.prod(self.basis.sizes(kinds))
                require_memory(n_bytes, f"a bound from blocks of {size}", "Lower the effort")

    def run(self, size: int, rounds: int) -> int:
        """Solve the blocks of one size at up to `rounds` trial weights, and return how many."""
        basis, patterns, done = self.basis, self._patterns(size), 0
        blocks = {kinds: self._block(kinds) for kinds in patterns}
        columns = {kinds: basis.of_block(kinds) for kinds in patterns}
        last: dict[bytes, dict[tuple[int, ...], float]] = {}

        def solve(weights: Array) -> dict[tuple[int, ...], float]:
            nonlocal done, last
            if (key := weights.tobytes()) in last:
                return last[key]
            done += 1
            bounds = {x: blocks[x].solve(weights[at] @ each) for x, (at, each) in columns.items()}
            total = sum(patterns[kinds] * bound for kinds, bound in bounds.items())
            if (total := total - 1e-12 * abs(total)) > self.best[0]:
                self.best, self.weights = (total, size), weights
                if size == 1:
                    self.singles = {
                        x[0]: SingleSolution(bounds[x], blocks[x].values.copy()) for x in blocks
                    }
            last = {key: bounds}
            return bounds

        def cuts_at(weights: Array) -> list[Cut]:
            cuts = []
            for kinds, bound in solve(weights).items():
                block, (at, each), times = blocks[kinds], columns[kinds], patterns[kinds]
                assert isinstance(block, Block)
                cuts.append(Cut(times * bound, at, times * (each @ block.supergradient())))
            return cuts

        solve(start := self.weights)
        if rounds > 1 and self._can_optimise(size):
            rate = self._spending()
            units = basis.units(rate * self.criterion.weight(basis.model.durations).mean())
            maximise(basis, cuts_at, start, units, rate, rounds, 0.05 if size == 1 else 0.003)
        return done

    def _spending(self) -> float:
        """Roughly the system's cost without any constant part: the scale of the multipliers."""
        model, coupling = self.basis.model, self.basis.coupling
        middle, spent = coupling.count // 2, 0.0
        for component, at in model.kinds.items():
            levels = np.arange(component.n_levels)
            from_new = coupling.wear(component, 0)[[middle * component.n_levels]]
            rise = from_new @ levels / component.shape[0]
            cost = np.median(component.replacement_cost) + model.setup_cost / len(model.components)
            spent += len(at) * cost * rise.item()
        rate = spent / self.criterion.weight(model.durations[coupling.waits[middle]])
        return float(rate or abs(self.best[0]) or 1.0)

    def _can_optimise(self, size: int) -> bool:
        choices = self.basis.has_choices(len(self._patterns(size)))
        return choices and len(self.weights) <= MAX_WEIGHTS and self._has_gradients(size)

    def _has_gradients(self, size: int) -> bool:
        return all(self._type_of(kinds) is Block for kinds in self._patterns(size))

    def _type_of(self, kinds: tuple[int, ...]) -> type[Subproblem]:
        if InspectedBlock.suits(self.basis, kinds):
            return InspectedBlock
        return LowMemoryBlock if LowMemoryBlock.suits(self.basis, kinds) else Block

    def _block(self, kinds: tuple[int, ...]) -> Subproblem:
        block = self._type_of(kinds)(self.basis, kinds)
        if self.singles:
            block.start_from([self.singles[kind] for kind in kinds])
        return block

    def _seconds(self, size: int) -> float:
        return sum(self._type_of(x).seconds(self.basis, x) for x in self._patterns(size))

    def _patterns(self, size: int) -> Patterns:
        return patterns_of(self.basis, size)
