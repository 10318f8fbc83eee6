"""The lower end for many components: the sum of the bounds of small blocks.

Each block pays its share of the set-up cost when it acts. In place of the penalty it pays either
the prices of its own risks, or its share of the least penalty that its own number failed allows.
Either way the blocks together never pay more than the system does.
"""

from collections import Counter
from collections.abc import Callable
from functools import cache, partial

import numpy as np

from cbm_baselines.bounds.beliefs.lower import Charge, GridSystem
from cbm_baselines.bounds.beliefs.placing import Refinement
from cbm_baselines.bounds.beliefs.priced import PricedRule
from cbm_baselines.bounds.beliefs.prices import Prices, floor_of, propose
from cbm_baselines.bounds.beliefs.sampling import Visits, visit
from cbm_baselines.solving.objective import Objective
from cbm_envs.interface import Array, NoisyModel, expected_penalty

BLOCK = 4  # components
TRIAL_POINTS = 10_000


def block_bound(
    model: NoisyModel,
    objective: Objective,
    rule: PricedRule,
    n_points: float,
    tolerance: float,
    size: int = BLOCK,
) -> float:
    """`n_points` joint points are shared among the distinct blocks. `rule` guides the grids."""
    n = len(model.sizes)
    met = visit(model, objective, rule, 200_000 // n, 0.05, np.random.default_rng(1))
    growing = {}
    for kind, at in model.kinds.items():
        own = met.beliefs[:, at, : kind.n_levels].reshape(-1, kind.n_levels)
        visits = Visits(own, met.weights.repeat(len(at)))
        growing[kind] = Refinement(visits, rule.plans[kind][None])
    blocks = Counter(tuple(model.components[at : at + size]) for at in range(0, n, size))

    def bound(charges: Callable[[int], list[Charge]], n_points: float) -> float:
        total, each = 0.0, round(n_points ** (1 / BLOCK))
        for block, count in blocks.items():
            share = len(block) / n
            grids = [growing[kind].grid_of(each) for kind in block]
            system = GridSystem(NoisyModel(block, share * model.setup_cost), grids)
            total += count * system.solve(objective, charges(len(block)), share * tolerance).bound
        return total

    prices = propose(model, objective, {kind: x.grid_of(40) for kind, x in growing.items()})
    ways = [
        cache(partial(by_prices, model, objective, prices)),
        partial(by_shares, model.penalties),
    ]
    best = max(ways, key=lambda charges: bound(charges, TRIAL_POINTS))
    return bound(best, max(TRIAL_POINTS, n_points / len(blocks)))


def by_shares(penalties: Array, size: int) -> list[Charge]:
    n = len(penalties) - 1
    least = np.lib.stride_tricks.sliding_window_view(penalties, n - size + 1).min(axis=1)
    return [Charge(size / n * least)]


def by_prices(
    model: NoisyModel, objective: Objective, prices: list[Prices], size: int
) -> list[Charge]:
    """Each step pays for the next one's penalty, and the first for its own too."""
    share, discount = np.full(size + 1, size / len(model.sizes)), objective.criterion.discount
    charges = [
        Charge(share * discount * floor_of(model.penalties, x), Prices(*discount * np.array(x)))
        for x in prices
    ]
    if objective.is_long_run:
        return charges
    length = objective.horizon - 1 if objective.horizon else len(charges) + 1
    charges = [charges[min(step, len(charges) - 1)] for step in range(length)]
    if objective.horizon:
        charges.append(Charge(0 * share))
    at_start = share * expected_penalty(model, model.stacked.start[None])
    return [charges[0]._replace(penalties=charges[0].penalties + at_start), *charges[1:]]
