"""Tabular policies for small systems with hidden wear. They are heuristics, without a guarantee."""

from typing import Any

import numpy as np

from cbm_baselines.bounds.continuous.increments import BeliefLevels, optimistic_model
from cbm_baselines.bounds.direct import solve_directly
from cbm_baselines.dp.operators.base import Criterion
from cbm_baselines.dp.plan import plan
from cbm_envs.interface import Array, System
from cbm_envs.processes.hidden_wear import CoupledDrift, IndependentIncrements

CELLS_PER_BIN = 8
BEYOND_LIMIT = 1.25  # how far the grid extends, as unobserved wear can pass its limit
N_BACKUPS = 8


class TablePolicy:
    """Maps observations, one or a batch, to `actions[*observation]`."""

    raw = True

    def __init__(self, system: System, actions: Array) -> None:
        self.system, self.actions = system, actions

    def __call__(self, observations: Any) -> Array:
        rows, single = self.system.cached_simulator.check_observations(observations)
        return self.system.cached_simulator.show_actions(self.actions[*rows.T], single)


def for_uniform_wear(
    wear: IndependentIncrements, discount: float | None, seconds: float
) -> dict[str, Array]:
    """The optimistic model's optimal actions, at the belief that wear is uniform in its bin.

    The discretised model puts wear at the midpoint of its bin, which understates the risk.
    """
    model = optimistic_model(wear, CELLS_PER_BIN)
    if plan(model, quick=True).seconds() > seconds:
        return {}
    solved = solve_directly(model, discount, 1e-5)
    levels = np.ix_(*(BeliefLevels(x, CELLS_PER_BIN).of_bins() for x in wear.processes))
    beliefs = np.stack(np.broadcast_arrays(*levels), axis=-1).reshape(-1, len(levels))
    operator = solved.operator
    actions = operator.actions(beliefs, solved.best_decisions()[operator.index(beliefs)])
    table = actions.reshape(*wear.model.sizes, -1).astype(np.int16)
    return {"optimal for even wear in each bin": table}


def with_planned_inspections(
    wear: CoupledDrift, discount: float | None, seconds: float
) -> dict[str, Array]:
    """At each inspection, choose what to replace and the next inspection interval.

    That is a semi-Markov decision process. It gets a few Bellman backups, starting from the optimal
    values of the fully observed model.
    """
    if not wear.inspection_cost:
        return {}
    model = wear.fully_observed(BEYOND_LIMIT)
    if plan(model, quick=True).seconds() > seconds:
        return {}
    solved, n = solve_directly(model, discount, 1e-4), len(model.components)
    operator, criterion, values = solved.operator, Criterion.of(discount), solved.values
    states = np.arange(operator.n_states)
    levels, transitions = operator.observations(states), operator.rows(states)
    losses = wear.loss(levels * wear.grid_step) - solved.bracket.lower * criterion.weight(1.0)

    # Each subset of replacements has a post-decision state and a cost, `[subset, state]`.
    failed, subsets = levels >= np.array(wear.model.sizes) - 1, np.indices([2] * n).reshape(n, -1).T
    left = np.rint(np.where(failed, wear.residuals[1], wear.residuals[0]) / wear.grid_step)
    left = np.minimum(levels, left).astype(int)
    own_costs = np.where(failed, wear.costs[1], wear.costs[0])
    replaced = failed | (subsets[:, None] > 0)
    post_states = np.array([operator.index(np.where(x, left, levels)) for x in replaced])
    costs = (replaced * own_costs).sum(axis=2) + wear.model.setup_cost * replaced.any(axis=2)
    costs[(replaced & ~failed).sum(axis=2) > (model.capacity or n)] = np.inf

    for _ in range(N_BACKUPS):
        ahead, skipped, onwards = values, np.zeros_like(states), np.full(len(states), np.inf)
        for steps in range(wear.max_interval):  # without an inspection
            ahead = losses + criterion.discount * (transitions @ ahead)
            ahead += wear.inspection_cost * (steps == 0)
            skipped[ahead < onwards] = steps
            np.minimum(onwards, ahead, out=onwards)
        totals = costs + onwards[post_states]
        values = totals.min(axis=0)

    observed = operator.index(np.indices(wear.model.sizes).reshape(n, -1).T)
    best = totals.argmin(axis=0)[observed]
    actions = np.zeros((len(observed), wear.max_interval, n + 1), np.int8)
    actions[:, 0, :n] = subsets[best]
    actions[:, :, n] = np.arange(wear.max_interval) >= skipped[observed, None]
    actions[:, 0, n] = skipped[post_states[best, observed]] == 0
    return {"planned inspections": actions.reshape(*wear.model.sizes, wear.max_interval, -1)}
