"""Placing grid points at the beliefs that good policies visit, and where the value function curves.

The finite MDP's optimal policy seeks out the beliefs whose splitting gives most free information.
So the grids grow in rounds, each time at the beliefs that this policy has had split.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache, reduce
from typing import Any

import numpy as np

from cbm_baselines.bounds.pomdp.alpha_vectors import (
    AlphaVectorPolicy,
    feasible_actions,
    joint_beliefs,
)
from cbm_baselines.bounds.pomdp.grid import Grid
from cbm_baselines.bounds.pomdp.grid_bound import GridMDP, GridValues, StepPenalty, along_axes
from cbm_baselines.bounds.pomdp.refinement import Refinement
from cbm_baselines.bounds.pomdp.sampling import BeliefSample, sample_beliefs, sampling_weights
from cbm_baselines.dp.objective import Objective
from cbm_envs.interface import Array, NoisyModel

ROUNDS = (1 / 256, 1 / 64, 1 / 16, 1 / 4, 1 / 2, 1)  # shares of the joint points
N_CONTEXTS = 100  # sampled beliefs about the other components
EXPLORATION = 0.025


def grid_bound(
    model: NoisyModel,
    objective: Objective,
    policy: AlphaVectorPolicy,
    n_points: float,
    tolerance: float,
    steps: int,
) -> GridValues:
    """The Lovejoy bound on about `n_points` joint points, placed by runs of `steps` steps."""
    rng = np.random.default_rng(1)
    sample = sample_beliefs(model, objective, policy, 4 * steps, EXPLORATION, rng)
    parts = _refinements(sample, policy, rng)
    found: list[GridValues] = []
    for share in ROUNDS:
        mdp = GridMDP(model, _grow(parts, share * n_points))
        guess = found[-1].on(mdp.grids) if found else None
        found.append(mdp.solve(objective, [StepPenalty(model.penalties)], tolerance, guess))
        if share < 1:
            split = _split_beliefs(mdp, objective, found[-1].values, steps, rng)
            for part, sample in zip(parts, split, strict=True):
                part.aim_at(sample)
    return max(found, key=lambda values: values.bound)


def _refinements(
    sample: BeliefSample, policy: AlphaVectorPolicy, rng: np.random.Generator
) -> list[Refinement]:
    """A refinement for each component, guided by the alpha-vectors averaged over the others."""
    contexts = sample.beliefs[rng.choice(len(sample.weights), N_CONTEXTS, p=sample.weights)]
    sizes, found = policy.sizes, []
    for i, size in enumerate(sizes):
        others = joint_beliefs(np.delete(contexts, i, axis=1), sizes[:i] + sizes[i + 1 :])
        alphas = np.moveaxis(policy.alphas.reshape(-1, *sizes), 1 + i, 0)
        marginal = alphas.reshape(size, len(policy.alphas), -1) @ others.T
        own = BeliefSample(sample.beliefs[:, i, :size], sample.weights)
        found.append(Refinement(own, marginal.T))
    return found


def _grow(parts: Sequence[Refinement], n_points: float) -> list[Grid]:
    """Grids with about `n_points` joint points, or fewer if more would not help."""
    while math.prod(len(part.grid) for part in parts) < n_points:
        # A point adds less work to a grid that has many.
        best = max(parts, key=lambda part: part.gain * len(part.grid))
        if not best.gain:
            break
        best.grow()
    return [part.grid for part in parts]


def _split_beliefs(
    mdp: GridMDP, objective: Objective, values: Array, steps: int, rng: np.random.Generator
) -> list[BeliefSample]:
    """Per component, the beliefs that are split under the policy that is greedy for `values`."""
    weights = sampling_weights(mdp.model, objective)
    n_runs = max(8, steps // len(weights))
    greedy = _greedy(mdp, objective.criterion.discount * values)
    probabilities = [np.tile(grid.spread(part.start), (n_runs, 1)) for grid, part in mdp.parts]
    taken = [np.zeros(moves.shape[:2]) for moves in mdp.moves]
    for weight in weights:
        points = [(row / rng.exponential(size=row.shape)).argmax(axis=1) for row in probabilities]
        actions = np.transpose([greedy(at) for at in zip(*points, strict=True)])
        for i, at in enumerate(zip(points, actions, strict=True)):
            np.add.at(taken[i], at, weight)
            probabilities[i] = mdp.moves[i][at]
    found = []
    for (grid, part), counts in zip(mdp.parts, taken, strict=True):
        joint = np.einsum("pa,px,azxy->pazy", counts, grid.points, part.branches)
        joint = joint[joint.any(axis=-1)]
        found.append(BeliefSample(joint / joint.sum(axis=1, keepdims=True), joint.sum(axis=1)))
    return found


def _greedy(mdp: GridMDP, ahead: Array) -> Callable[[tuple[int, ...]], Any]:
    """From a joint point to its best actions."""
    costs = [grid.points @ component.costs.T for grid, component in mdp.parts]
    barred = ~feasible_actions(mdp.model)

    @cache
    def greedy(points: tuple[int, ...]) -> Any:
        rows = [moves[point] for moves, point in zip(mdp.moves, points, strict=True)]
        near = [row.any(axis=0).nonzero()[0] for row in rows]
        rows = [row[:, at] for row, at in zip(rows, near, strict=True)]
        totals = along_axes(ahead[np.ix_(*near)], rows)
        totals += reduce(np.add.outer, [x[at] for x, at in zip(costs, points, strict=True)])
        totals.flat[0] -= mdp.model.setup_cost
        totals[barred] = np.inf
        return np.unravel_index(totals.argmin(), totals.shape)

    return greedy
