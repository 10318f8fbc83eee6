"""Sampling the beliefs that a policy visits."""

from typing import NamedTuple

import numpy as np

from cbm_baselines.dp.objective import Objective
from cbm_baselines.heuristic_policies.belief_policies import BeliefRule
from cbm_envs.interface import NOTHING, Array, NoisyModel, NoisySimulator


class BeliefSample(NamedTuple):
    """Beliefs with their discounted visit frequencies, the most frequent first."""

    beliefs: Array
    weights: Array

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        """Up to `n` beliefs by weight, without replacement: the usual ones, and some rare ones."""
        order = np.argsort(rng.exponential(size=len(self.weights)) / self.weights)
        return np.asarray(self.beliefs[order[:n]])


def do_nothing(beliefs: Array) -> Array:
    return np.full(beliefs.shape[:2], NOTHING)


def sampling_weights(model: NoisyModel, objective: Objective) -> Array:
    """The discount weights of steps, until they are negligible or the start is forgotten."""
    longest = round(6 * model.longest_sojourn)
    weights = objective.criterion.discount ** np.arange(min(objective.horizon or longest, longest))
    return np.asarray(weights[weights > 1e-3])


def sample_beliefs(
    model: NoisyModel,
    objective: Objective,
    rule: BeliefRule,
    steps: int,
    exploration: float,
    rng: np.random.Generator,
) -> BeliefSample:
    """Simulate `rule`. Each component takes another action with probability `exploration`."""
    weights = sampling_weights(model, objective)
    n_runs = max(16, steps // len(weights))
    simulator, sample = NoisySimulator(model), []
    state = simulator.start(n_runs)
    for _ in weights:
        sample.append(simulator.beliefs(state).copy())
        actions = rule(sample[-1])
        other = actions + rng.integers(1, 3, actions.shape)
        actions = np.where(rng.random(actions.shape) < exploration, other % 3, actions)
        simulator.step(state, actions.astype(float, order="C"), rng)
    frequencies = np.repeat(weights / weights.sum() / n_runs, n_runs)
    return merge_similar(np.concatenate(sample), frequencies, 1e-2)


def merge_similar(beliefs: Array, weights: Array, within: float) -> BeliefSample:
    """One of each group of beliefs whose square roots are about equal, with the group's weight."""
    order = np.argsort(-weights, kind="stable")
    coarse = np.rint(np.sqrt(beliefs[order]) / within).astype(np.int64).reshape(len(beliefs), -1)
    keys = coarse @ np.random.default_rng(0).integers(2**40, size=coarse.shape[1])
    _, firsts, groups = np.unique(keys, return_index=True, return_inverse=True)
    totals = np.bincount(groups, weights[order])
    heaviest = np.argsort(-totals, kind="stable")
    return BeliefSample(beliefs[order[firsts[heaviest]]], totals[heaviest])
