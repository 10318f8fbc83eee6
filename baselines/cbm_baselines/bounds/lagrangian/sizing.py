"""How a block's states are enumerated, and an estimate from its sizes of the time to solve it."""

import math
from collections import Counter

from cbm_baselines.bounds.lagrangian.multipliers import MultiplierBasis
from cbm_baselines.bounds.lagrangian.options import options_of
from cbm_baselines.bounds.lagrangian.state_spaces import Counts, Product
from cbm_envs.interface import REPLACE

# The most states for policy iteration on dense matrices: of a block, and of a single component.
DIRECT_UP_TO, DIRECT_SINGLE = 600, 2_000
MAX_CELLS = 6 * 10**7  # states times modes
TYPICAL_SWEEPS = 30


def is_lumped(basis: MultiplierBasis, kinds: tuple[int, ...]) -> bool:
    """Whether symmetry reduction is valid for the block, and saves time."""
    model, counts, sizes = basis.model, _counts(basis, kinds), basis.sizes(kinds)
    if model.inspected or len(counts) == len(kinds) or math.prod(sizes) <= DIRECT_UP_TO:
        return False
    for component in set(basis.components(kinds)):
        wear, options = model.wear_of(component), options_of(component)
        renews = not options.targets[REPLACE][options.possible[REPLACE]].any()
        heals = ((wear.jumps < 0) & (wear.probabilities > 0)).any()
        if heals or not (renews and options.never_raises_level):
            return False
    return math.prod(sizes) > MAX_CELLS or Counts.seconds(counts) < Product.seconds(sizes)


def block_seconds(basis: MultiplierBasis, kinds: tuple[int, ...]) -> float:
    """Of one solve; infinite if it would take too much memory."""
    counts, sizes = _counts(basis, kinds), basis.sizes(kinds)
    n_modes = basis.coupling.count * (1 + basis.model.inspected) ** len(kinds)
    if len(kinds) == 1:
        return single_seconds(sizes[0], n_modes)
    lumped = is_lumped(basis, kinds)
    n_states = Counts.n_states(counts) if lumped else math.prod(sizes)
    layers = basis.coupling.n_waits * n_layers(basis.model.capacity, len(kinds))
    # Of all the options of all components, but for doing nothing.
    n_outcomes = sum(x.actions.targets[0, 1:].size for x in basis.components(kinds))
    n_cells = max(n_states, max(sizes) ** 2) * n_modes
    if max(n_cells, n_states * layers, n_states * n_outcomes // 16) > MAX_CELLS:
        return math.inf
    expect = Counts.seconds(counts) if lumped else Product.seconds(sizes)
    replace = layers * (len(kinds) + (n_outcomes - len(kinds)) / 3) * (1e-5 + 3e-9 * n_states)
    sweep: float = n_modes * (expect + 3e-9 * n_states) + replace
    if n_states <= DIRECT_UP_TO:
        return 3e-3 + 4 * sweep + 1e-10 * n_states**3
    return 3e-3 + TYPICAL_SWEEPS * sweep


def n_layers(capacity: int | None, n_components: int) -> int:
    """How many values of the capacity left a block tells apart: one, if it cannot exceed it."""
    return capacity + 1 if capacity and capacity < n_components else 1


def single_seconds(n_levels: int, n_modes: int) -> float:
    return float(2e-3 + 1e-7 * n_modes * n_levels + 1e-10 * min(n_levels, DIRECT_SINGLE) ** 3)


def _counts(basis: MultiplierBasis, kinds: tuple[int, ...]) -> list[tuple[int, int]]:
    """For each kind in the block, its numbers of components and of levels."""
    sizes = basis.model.sizes
    return [(n, sizes[basis.kinds[kind][0]]) for kind, n in Counter(kinds).items()]
