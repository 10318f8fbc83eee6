"""A lower bound for any system of components, by Lagrangian decomposition into blocks.

Inequality: for any multipliers that `Pricing.balanced` returns,

    optimum of the system >= sum over blocks of (how often it counts) * (the block's optimum).

Each block is an MDP that has its own copy of the coupling variables (the wait and the total load),
and pays multipliers, here called prices, in place of the costs that it shares. Under any policy of
the system, each block follows a randomised policy with memory, and the blocks together pay no more
than the system in expectation. Each block's optimum is in turn bounded by its least residual.

Assumptions:
- Components wear independently given the coupling variables, as in every `ComponentModel`.
- Set-up costs are not negative, which the model checks.
- Each shared cost is monotone, or convex or concave in sums: see `obstacle` and `verified`.
- Every component counts exactly once among the blocks, which `patterns_of` checks.

Source: Guignard and Kim (1987) for copying the coupling variables; Hawkins (2003) and Adelman and
Mersereau (2008) for weakly coupled MDPs.
"""

import math
from typing import NamedTuple

import numpy as np

from cbm_baselines.bounds.assumptions import undeclared, verified
from cbm_baselines.bounds.lagrangian.block import Alone, Block
from cbm_baselines.bounds.lagrangian.bundle_method import MAX_WEIGHTS, Plane, tune
from cbm_baselines.bounds.lagrangian.coupling import CouplingVariable
from cbm_baselines.bounds.lagrangian.inspected import InspectedBlock
from cbm_baselines.bounds.lagrangian.low_memory import BYTES_PER_STATE, LowMemoryBlock
from cbm_baselines.bounds.lagrangian.multipliers import Pricing
from cbm_baselines.bounds.lagrangian.partitions import Patterns, patterns_of
from cbm_baselines.bounds.lagrangian.setup_bound import need_of
from cbm_baselines.bounds.lagrangian.sizing import MAX_CELLS, block_seconds
from cbm_baselines.dp.operators.base import Criterion
from cbm_envs.interface import Array, ComponentModel
from cbm_envs.runtime.memory import require_memory

FEWEST_ROUNDS, MAX_ROUNDS = 30, 120


class Relaxation(NamedTuple):
    """The bound, the size of the blocks that gave it, and each component's values on its own."""

    bound: float
    size: int
    values: list[Array]


def obstacle(model: ComponentModel) -> str | None:
    """Why the model cannot be split, if it cannot."""
    if names := undeclared(model):
        return f"the {names[0]} cost must be declared monotone, or convex or concave in sums"
    if CouplingVariable(model).count * sum(kind.n_levels for kind in model.kinds) > MAX_CELLS // 8:
        return "its components have too many levels and loads"
    return None


def split(
    model: ComponentModel, discount: float | None, seconds: float, size: int | None = None
) -> Relaxation:
    """A proven bound. It raises if what the shared costs declare is false or cannot be verified."""
    return relax(verified(model), discount, seconds, size)


def relax(
    model: ComponentModel, discount: float | None, seconds: float, size: int | None = None
) -> Relaxation:
    """Tune prices on small blocks, and carry them to the largest that `seconds` allow, or `size`.

    It takes the shared costs at their word, so its bound is proven only for a `verified` model.
    Times are reckoned from sizes and never measured, so a slow machine searches just as far.
    """
    search = _Search(Pricing(model, Criterion.of(discount)))
    if search.pricing.prices_needs:
        search.find_needs()
    costs = search.schedule(seconds, size)
    search.require_memory(max(costs))
    for done, (own, cost) in enumerate(costs.items()):
        left = list(costs.values())[done:]
        spare = max(0.0, seconds - sum(left)) / len(left)
        if own == 1 and seconds:  # without any tuning, prices for the load give nothing
            spare = max(spare, min(FEWEST_ROUNDS * cost, 1.0))
        seconds -= cost * search.run(own, min(MAX_ROUNDS, 1 + int(spare / cost / 1.5)))
    by_position = {
        at: x
        for kind, x in search.single_component_relaxation.items()
        for at in search.pricing.kinds[kind]
    }
    return Relaxation(*search.best, [by_position[at].values for at in range(len(model.components))])


class _Search:
    def __init__(self, pricing: Pricing) -> None:
        self.pricing, self.criterion = pricing, pricing.criterion
        self.weights = pricing.first_weights()
        self.best = -math.inf, 0
        self.single_component_relaxation: dict[int, Alone] = {}

    def find_needs(self) -> None:
        self.run(1, 1)
        pricing = self.pricing
        for kind, at in enumerate(pricing.kinds):
            part, (rate, values) = (
                pricing.model.components[at[0]],
                self.single_component_relaxation[kind],
            )
            pricing.needs.append(need_of(part, pricing.coupling, self.criterion, values, rate))

    def schedule(self, seconds: float, size: int | None) -> dict[int, float]:
        """The sizes to go through, each with the time that it takes to solve all its blocks."""
        costs = {1: self._seconds(1)}
        for own in range(2, 1 + min(size or 64, len(self.pricing.model.components))):
            if self._patterns(own) == self._patterns(own - 1):
                continue
            cost = self._seconds(own)
            # Prices for the load are worth tuning again at the last size.
            again = self.pricing.coupling.most and self._has_gradients(own)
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
            if self._special(kinds) is LowMemoryBlock:
                n_bytes = BYTES_PER_STATE * LowMemoryBlock.n_states(self.pricing, kinds)
                require_memory(n_bytes, f"a bound from blocks of {size}", "Lower the effort")

    def run(self, size: int, rounds: int) -> int:
        """Solve the blocks of one size for up to so many sets of prices; returns how many."""
        pricing, patterns, done = self.pricing, self._patterns(size), 0
        blocks = {kinds: self._block(kinds) for kinds in patterns}
        columns = {kinds: pricing.of_block(kinds) for kinds in patterns}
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
                    self.single_component_relaxation = {
                        x[0]: Alone(bounds[x], blocks[x].values.copy()) for x in blocks
                    }
            last = {key: bounds}
            return bounds

        def planes_at(weights: Array) -> list[Plane]:
            planes = []
            for kinds, bound in solve(weights).items():
                block, (at, each), times = blocks[kinds], columns[kinds], patterns[kinds]
                assert isinstance(block, Block)
                planes.append(Plane(times * bound, at, times * (each @ block.usage())))
            return planes

        solve(start := self.weights)
        if rounds > 1 and self._is_tuned(size):
            rate = self._spending()
            units = pricing.units(rate * self.criterion.weight(pricing.model.durations).mean())
            tune(pricing, planes_at, start, units, rate, rounds, 0.05 if size == 1 else 0.003)
        return done

    def _spending(self) -> float:
        """Roughly what the system spends, leaving out any constant: the scale of the prices."""
        model, coupling = self.pricing.model, self.pricing.coupling
        middle, spent = coupling.count // 2, 0.0
        for part, at in model.kinds.items():
            levels = np.arange(part.n_levels)
            rise = coupling.wear(part, 0)[[middle * part.n_levels]] @ levels / part.shape[0]
            price = np.median(part.replacement_cost) + model.setup_cost / len(model.components)
            spent += len(at) * price * rise.item()
        rate = spent / self.criterion.weight(model.durations[coupling.waits[middle]])
        return float(rate or abs(self.best[0]) or 1.0)

    def _is_tuned(self, size: int) -> bool:
        choices = self.pricing.has_choices(len(self._patterns(size)))
        return choices and len(self.weights) <= MAX_WEIGHTS and self._has_gradients(size)

    def _has_gradients(self, size: int) -> bool:
        return not any(self._special(kinds) for kinds in self._patterns(size))

    def _special(self, kinds: tuple[int, ...]) -> type[InspectedBlock | LowMemoryBlock] | None:
        """The kind of block that takes the place of a plain one, if any does."""
        if InspectedBlock.suits(self.pricing, kinds):
            return InspectedBlock
        return LowMemoryBlock if LowMemoryBlock.suits(self.pricing, kinds) else None

    def _block(self, kinds: tuple[int, ...]) -> Block | InspectedBlock | LowMemoryBlock:
        block = (self._special(kinds) or Block)(self.pricing, kinds)
        if self.single_component_relaxation:
            block.start_from([self.single_component_relaxation[kind] for kind in kinds])
        return block

    def _seconds(self, size: int) -> float:
        total = 0.0
        for kinds in self._patterns(size):
            special = self._special(kinds)
            total += (special.seconds if special else block_seconds)(self.pricing, kinds)
        return total

    def _patterns(self, size: int) -> Patterns:
        return patterns_of(self.pricing, size)
