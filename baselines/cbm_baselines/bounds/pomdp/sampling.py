"""The beliefs that a rule meets."""

from typing import NamedTuple

import numpy as np

from cbm_baselines.dp.objective import Objective
from cbm_baselines.heuristic_policies.belief_policies import BeliefRule
from cbm_envs.interface import NOTHING, Array, NoisyModel, NoisySimulator


class Visits(NamedTuple):
    """Beliefs, and the share of the weighted steps that each takes. The heaviest come first."""

    beliefs: Array
    weights: Array

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        """Up to `n` beliefs by weight, without replacement: the usual ones, and some rare ones."""
        order = np.argsort(rng.exponential(size=len(self.weights)) / self.weights)
        return np.asarray(self.beliefs[order[:n]])


def idle(beliefs: Array) -> Array:
    return np.full(beliefs.shape[:2], NOTHING)


def telling_steps(model: NoisyModel, objective: Objective) -> Array:
    """The weights of the first steps, as far as they matter or bring anything new."""
    longest = round(6 * model.memory)
    weights = objective.criterion.discount ** np.arange(min(objective.horizon or longest, longest))
    return np.asarray(weights[weights > 1e-3])


def visit(
    model: NoisyModel,
    objective: Objective,
    rule: BeliefRule,
    steps: int,
    stray: float,
    rng: np.random.Generator,
) -> Visits:
    """Beliefs `[n, component, level]`. With the chance `stray`, a component's action is another."""
    weights = telling_steps(model, objective)
    n_runs = max(16, steps // len(weights))
    simulator, met = NoisySimulator(model), []
    state = simulator.start(n_runs)
    for _ in weights:
        met.append(simulator.beliefs(state).copy())
        actions = rule(met[-1])
        other = actions + rng.integers(1, 3, actions.shape)
        actions = np.where(rng.random(actions.shape) < stray, other % 3, actions)
        simulator.step(state, actions.astype(float, order="C"), rng)
    return merge(np.concatenate(met), np.repeat(weights / weights.sum() / n_runs, n_runs), 1e-2)


def merge(beliefs: Array, weights: Array, within: float) -> Visits:
    """One of each group of beliefs whose roots are about equal."""
    order = np.argsort(-weights, kind="stable")
    coarse = np.rint(np.sqrt(beliefs[order]) / within).astype(np.int64).reshape(len(beliefs), -1)
    keys = coarse @ np.random.default_rng(0).integers(2**40, size=coarse.shape[1])
    _, firsts, groups = np.unique(keys, return_index=True, return_inverse=True)
    totals = np.bincount(groups, weights[order])
    heaviest = np.argsort(-totals, kind="stable")
    return Visits(beliefs[order[firsts[heaviest]]], totals[heaviest])
