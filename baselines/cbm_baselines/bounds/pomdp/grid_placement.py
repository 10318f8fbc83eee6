"""Where to put the points of the grids: where good policies go, and where their cost bends.

A grid's own best policy seeks out the beliefs whose splitting tells it most. So grids grow in
turns, each time at the beliefs that this policy has split.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache, reduce
from typing import Any

import numpy as np

from cbm_baselines.bounds.pomdp.alpha_vectors import PlanRule, joint_beliefs
from cbm_baselines.bounds.pomdp.grid import Grid
from cbm_baselines.bounds.pomdp.grid_bound import Charge, GridSystem, GridValues, along_axes
from cbm_baselines.bounds.pomdp.refinement import Refinement
from cbm_baselines.bounds.pomdp.sampling import Visits, telling_steps, visit
from cbm_baselines.dp.objective import Objective
from cbm_envs.interface import Array, NoisyModel

TURNS = (1 / 256, 1 / 64, 1 / 16, 1 / 4, 1 / 2, 1)  # shares of the joint points
N_SETTINGS = 100  # of the other components
STRAY = 0.025


def grid_bound(
    model: NoisyModel,
    objective: Objective,
    rule: PlanRule,
    n_points: float,
    tolerance: float,
    steps: int,
) -> GridValues:
    """The lower end on about `n_points` joint points. Simulations of so many `steps` place them."""
    rng = np.random.default_rng(1)
    parts = _refinements(visit(model, objective, rule, 4 * steps, STRAY, rng), rule, rng)
    found: list[GridValues] = []
    for share in TURNS:
        system = GridSystem(model, _grow(parts, share * n_points))
        guess = found[-1].on(system.grids) if found else None
        found.append(system.solve(objective, [Charge(model.penalties)], tolerance, guess))
        if share < 1:
            split = _split_beliefs(system, objective, found[-1].values, steps, rng)
            for part, met in zip(parts, split, strict=True):
                part.aim_at(met)
    return max(found, key=lambda values: values.bound)


def _refinements(met: Visits, rule: PlanRule, rng: np.random.Generator) -> list[Refinement]:
    settings = met.beliefs[rng.choice(len(met.weights), N_SETTINGS, p=met.weights)]
    sizes, found = rule.sizes, []
    for i, size in enumerate(sizes):
        others = joint_beliefs(np.delete(settings, i, axis=1), sizes[:i] + sizes[i + 1 :])
        costs = np.moveaxis(rule.costs.reshape(-1, *sizes), 1 + i, 0)
        planes = costs.reshape(size, len(rule.costs), -1) @ others.T
        found.append(Refinement(Visits(met.beliefs[:, i, :size], met.weights), planes.T))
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
    system: GridSystem, objective: Objective, values: Array, steps: int, rng: np.random.Generator
) -> list[Visits]:
    """Per component, the beliefs that are split under the policy that is greedy for `values`."""
    weights = telling_steps(system.model, objective)
    n_runs = max(8, steps // len(weights))
    greedy = _greedy(system, objective.criterion.discount * values)
    probabilities = [np.tile(grid.spread(laws.start), (n_runs, 1)) for grid, laws in system.parts]
    taken = [np.zeros(moves.shape[:2]) for moves in system.moves]
    for weight in weights:
        points = [(law / rng.exponential(size=law.shape)).argmax(axis=1) for law in probabilities]
        actions = np.transpose([greedy(at) for at in zip(*points, strict=True)])
        for i, at in enumerate(zip(points, actions, strict=True)):
            np.add.at(taken[i], at, weight)
            probabilities[i] = system.moves[i][at]
    found = []
    for (grid, laws), counts in zip(system.parts, taken, strict=True):
        joint = np.einsum("pa,px,azxy->pazy", counts, grid.points, laws.branches)
        joint = joint[joint.any(axis=-1)]
        found.append(Visits(joint / joint.sum(axis=1, keepdims=True), joint.sum(axis=1)))
    return found


def _greedy(system: GridSystem, ahead: Array) -> Callable[[tuple[int, ...]], Any]:
    """From a joint point to its best actions."""
    costs = [grid.points @ laws.costs.T for grid, laws in system.parts]

    @cache
    def greedy(points: tuple[int, ...]) -> Any:
        rows = [moves[point] for moves, point in zip(system.moves, points, strict=True)]
        near = [row.any(axis=0).nonzero()[0] for row in rows]
        rows = [row[:, at] for row, at in zip(rows, near, strict=True)]
        totals = along_axes(ahead[np.ix_(*near)], rows)
        totals += reduce(np.add.outer, [x[at] for x, at in zip(costs, points, strict=True)])
        totals.flat[0] -= system.model.setup_cost
        return np.unravel_index(totals.argmin(), totals.shape)

    return greedy
