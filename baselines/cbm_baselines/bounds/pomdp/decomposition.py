"""The lower end for many components: a Lagrangian decomposition into small POMDPs.

Inequality: the optimum is at least the sum of the blocks' grid-based bounds (`lower.py`). Each
block pays its share of the set-up cost when it acts. In place of the penalty it pays either
multipliers on its own risks (`prices.py`), or its share of the least penalty that its own number
failed allows. Either way the blocks together never pay more than the system does. What a block
would learn of the others tells it nothing of its own levels, so it can imitate any policy.

Assumptions: independent components, a set-up cost that is not negative, and a penalty on the number
failed alone, all of which `NoisyModel` checks. The penalty need not be monotone.

Source: Adelman and Mersereau (2008), on weakly coupled dynamic programs.
"""

from collections import Counter
from collections.abc import Callable
from functools import partial

import numpy as np

from cbm_baselines.bounds.pomdp.grid_bound import Charge, GridSystem
from cbm_baselines.bounds.pomdp.lagrangian_policy import PricedRule
from cbm_baselines.bounds.pomdp.multipliers import Prices, floor_of, propose
from cbm_baselines.bounds.pomdp.refinement import Refinement
from cbm_baselines.bounds.pomdp.sampling import Visits, visit
from cbm_baselines.dp.objective import Objective
from cbm_envs.interface import Array, NoisyModel, expected_penalty

BLOCK = 4  # components
MOST_POINTS = 100  # of one component
Charges = Callable[[int], list[Charge]]  # for a block of a size


def block_bound(
    model: NoisyModel,
    objective: Objective,
    rule: PricedRule,
    n_points: float,
    tolerance: float,
    size: int = BLOCK,
) -> tuple[float, str]:
    """The best of three bounds, and its name. Each has `n_points` joint points, in all its blocks.

    Single components share the set-up worse than blocks do, but can have finer grids.
    """
    n = len(model.sizes)
    met = visit(model, objective, rule, 50_000 // n, 0.05, np.random.default_rng(1))
    growing = {}
    for kind, at in model.kinds.items():
        own = met.beliefs[:, at, : kind.n_levels].reshape(-1, kind.n_levels)
        visits = Visits(own, met.weights.repeat(len(at)))
        growing[kind] = Refinement(visits, rule.plans[kind][None])

    def bound(charges: Charges, size: int) -> float:
        blocks = Counter(tuple(model.components[at : at + size]) for at in range(0, n, size))
        total, each = 0.0, min(round((n_points / len(blocks)) ** (1 / size)), MOST_POINTS)
        for block, count in blocks.items():
            share = len(block) / n
            grids = [growing[kind].grid_of(each) for kind in block]
            system = GridSystem(NoisyModel(block, share * model.setup_cost), grids)
            total += count * system.solve(objective, charges(len(block)), share * tolerance).bound
        return total

    prices = propose(model, objective, {kind: x.grid_of(30) for kind, x in growing.items()})
    priced = by_prices(model, objective, prices)
    return max(
        (bound(priced, 1), "single components at prices"),
        (bound(priced, size), f"blocks of {size} at prices"),
        (bound(partial(by_shares, model.penalties), size), f"blocks of {size} on shares"),
    )


def by_shares(penalties: Array, size: int) -> list[Charge]:
    n = len(penalties) - 1
    least = np.lib.stride_tricks.sliding_window_view(penalties, n - size + 1).min(axis=1)
    return [Charge(size / n * least)]


def by_prices(model: NoisyModel, objective: Objective, prices: list[Prices]) -> Charges:
    """Each step pays for the next one's penalty, and the first for its own too."""
    discount = objective.criterion.discount
    steps = [
        (discount * floor_of(model.penalties, x), Prices(*discount * np.array(x))) for x in prices
    ]
    if not objective.is_long_run:
        length = objective.horizon - 1 if objective.horizon else len(steps) + 1
        steps = [steps[min(step, len(steps) - 1)] for step in range(length)]
        if objective.horizon:
            steps.append((0.0, Prices()))
        at_start = expected_penalty(model, model.stacked.start[None]).item()
        steps[0] = steps[0][0] + at_start, steps[0][1]
    n = len(model.sizes)
    return lambda size: [Charge(np.full(size + 1, fixed * size / n), x) for fixed, x in steps]
