"""How a block's states are listed, and about how long it takes to solve, from its sizes alone."""

import math
from collections import Counter

from cbm_baselines.bounds.lagrangian.multipliers import Pricing
from cbm_baselines.bounds.lagrangian.state_spaces import Counts, Product

# States, for policy iteration on dense matrices. Every bound needs the components on their own.
DIRECT_UP_TO, DIRECT_ALONE = 600, 2_000
MAX_CELLS = 6 * 10**7  # states times modes
TYPICAL_SWEEPS = 30


def is_counted(pricing: Pricing, kinds: tuple[int, ...]) -> bool:
    """Whether counting its components is possible, and pays."""
    model, groups, sizes = pricing.model, _groups(pricing, kinds), _sizes(pricing, kinds)
    if model.inspected or len(groups) == len(kinds) or math.prod(sizes) <= DIRECT_UP_TO:
        return False
    for part in {model.components[position] for position in pricing.positions(kinds)}:
        wear = model.wear_of(part)
        if part.replaced_to.any() or ((wear.jumps < 0) & (wear.probabilities > 0)).any():
            return False
    return math.prod(sizes) > MAX_CELLS or Counts.seconds(groups) < Product.seconds(sizes)


def block_seconds(pricing: Pricing, kinds: tuple[int, ...]) -> float:
    """Of one solve; infinite if it would take too much memory."""
    groups, sizes = _groups(pricing, kinds), _sizes(pricing, kinds)
    n_modes = pricing.coupling.count * (1 + pricing.model.inspected) ** len(kinds)
    if len(kinds) == 1:
        return alone_seconds(sizes[0], n_modes)
    counted = is_counted(pricing, kinds)
    n_states = Counts.n_states(groups) if counted else math.prod(sizes)
    if max(n_states, max(sizes) ** 2) * n_modes > MAX_CELLS:
        return math.inf
    expect = Counts.seconds(groups) if counted else Product.seconds(sizes)
    replace = pricing.coupling.n_waits * len(kinds) * (1e-5 + 3e-9 * n_states)
    sweep: float = n_modes * (expect + 3e-9 * n_states) + replace
    if n_states <= DIRECT_UP_TO:
        return 3e-3 + 4 * sweep + 1e-10 * n_states**3
    return 3e-3 + TYPICAL_SWEEPS * sweep


def alone_seconds(n_levels: int, n_modes: int) -> float:
    return float(2e-3 + 1e-7 * n_modes * n_levels + 1e-10 * min(n_levels, DIRECT_ALONE) ** 3)


def _sizes(pricing: Pricing, kinds: tuple[int, ...]) -> list[int]:
    return [pricing.model.sizes[position] for position in pricing.positions(kinds)]


def _groups(pricing: Pricing, kinds: tuple[int, ...]) -> list[tuple[int, int]]:
    sizes = pricing.model.sizes
    return [(n, sizes[pricing.kinds[kind][0]]) for kind, n in Counter(kinds).items()]
