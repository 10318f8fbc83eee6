"""A lower bound for many components, by Lagrangian decomposition into small POMDPs.

    optimal cost >= sum over blocks of the block's grid-based bound (`grid_bound.py`).

Each block of components pays its share of the set-up cost when it acts. In place of the penalty it
pays either Lagrange multipliers on its own failure probabilities (`multipliers.py`), or its share
of the least penalty that its own number of failures allows. Either way the blocks together never
pay more than the system does. Readings of other blocks say nothing about a block's own levels, so
it can imitate any policy of the system. The proof is in docs/guarantees.md.

A block keeps to the capacity by itself. With the multipliers it also pays one on each repair, and
is credited that on its part of the capacity at each set-up.

Assumptions: independent components, a set-up cost that is not negative, and a penalty on the number
failed alone, all of which `NoisyModel` checks. The penalty need not be monotone.

Source: Adelman and Mersereau (2008), on weakly coupled dynamic programs.
"""

from collections import Counter
from collections.abc import Callable
from functools import partial

import numpy as np

from cbm_baselines.bounds.pomdp.grid_bound import GridMDP, StepPenalty
from cbm_baselines.bounds.pomdp.lagrangian_policy import LagrangianPolicy
from cbm_baselines.bounds.pomdp.multipliers import (
    Multipliers,
    penalty_intercept,
    propose_multipliers,
)
from cbm_baselines.bounds.pomdp.refinement import Refinement
from cbm_baselines.bounds.pomdp.sampling import BeliefSample, sample_beliefs
from cbm_baselines.dp.objective import Objective
from cbm_envs.interface import Array, NoisyModel

BLOCK = 4  # components
MOST_POINTS = 100  # of one component
StepPenalties = Callable[[int], list[StepPenalty]]  # for a block of a size


def block_bound(
    model: NoisyModel,
    objective: Objective,
    rule: LagrangianPolicy,
    n_points: float,
    tolerance: float,
    size: int = BLOCK,
) -> tuple[float, str]:
    """The best of three bounds, and its stored name, in which "prices" are the multipliers.

    Each bound has `n_points` joint grid points over all its blocks, placed where `rule` goes.
    Single components share the set-up cost worse than blocks do, but can have finer grids.
    """
    n = len(model.sizes)
    sample = sample_beliefs(model, objective, rule, 50_000 // n, 0.05, np.random.default_rng(1))
    refinements = {}
    for kind, at in model.kinds.items():
        own = sample.beliefs[:, at, : kind.n_levels].reshape(-1, kind.n_levels)
        visits = BeliefSample(own, sample.weights.repeat(len(at)))
        refinements[kind] = Refinement(visits, rule.alphas[kind][None])

    def bound(step_penalties: StepPenalties, size: int) -> float:
        blocks = Counter(tuple(model.components[at : at + size]) for at in range(0, n, size))
        total, each = 0.0, min(round((n_points / len(blocks)) ** (1 / size)), MOST_POINTS)
        for block, count in blocks.items():
            share = len(block) / n
            grids = [refinements[kind].grid_of(each) for kind in block]
            mdp = GridMDP(
                NoisyModel(block, share * model.setup_cost, capacity=model.capacity), grids
            )
            solved = mdp.solve(objective, step_penalties(len(block)), share * tolerance)
            total += count * solved.bound
        return total

    coarse = {kind: refinement.grid_of(30) for kind, refinement in refinements.items()}
    relaxed = relaxed_penalty(model, objective, propose_multipliers(model, objective, coarse))
    return max(
        (bound(relaxed, 1), "single components at prices"),
        (bound(relaxed, size), f"blocks of {size} at prices"),
        (bound(partial(shared_penalty, model.penalties), size), f"blocks of {size} on shares"),
    )


def shared_penalty(penalties: Array, size: int) -> list[StepPenalty]:
    """A block's share of the least penalty that is possible, given its own number of failures."""
    n = len(penalties) - 1
    least = np.lib.stride_tricks.sliding_window_view(penalties, n - size + 1).min(axis=1)
    return [StepPenalty(size / n * least)]


def relaxed_penalty(
    model: NoisyModel, objective: Objective, multipliers: list[Multipliers]
) -> StepPenalties:
    """The relaxed penalty. Each step pays that of the next, and the first its own too."""
    discount = objective.criterion.discount
    steps = [
        (
            discount * penalty_intercept(model.penalties, x),
            Multipliers(discount * x.mean, discount * x.variance, x.work),
        )
        for x in multipliers
    ]
    if not objective.is_long_run:
        length = objective.horizon - 1 if objective.horizon else len(steps) + 1
        steps = [steps[min(step, len(steps) - 1)] for step in range(length)]
        if objective.horizon:
            steps.append((0.0, Multipliers()))
        at_start = model.expected_penalty(model.stacked.start[None]).item()
        steps[0] = steps[0][0] + at_start, steps[0][1]
    n, capacity = len(model.sizes), model.capacity or len(model.sizes)
    return lambda size: [
        StepPenalty(np.full(size + 1, fixed * size / n), x, x.work * capacity * size / n)
        for fixed, x in steps
    ]
