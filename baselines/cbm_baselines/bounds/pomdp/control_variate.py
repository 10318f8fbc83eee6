"""The costs of plans as a control variate: they take the luck of the readings out of a run."""

import numpy as np

from cbm_baselines.bounds.pomdp.alpha_vectors import CACHED, Planner, PlanRule, joint_beliefs
from cbm_baselines.bounds.pomdp.sampling import visit
from cbm_baselines.dp.objective import Objective
from cbm_envs.interface import Array

MOST_PLANS = 128


class PlanControl:
    """A belief's value is the cost of the cheapest of the plans that `rule` uses most."""

    def __init__(self, planner: Planner, objective: Objective, rule: PlanRule) -> None:
        met = visit(planner.model, objective, rule, 5_000, 0.15, np.random.default_rng(3))
        use = np.bincount(rule.choose(met.beliefs), met.weights)
        self._planner, self._costs = planner, rule.costs[np.argsort(-use)[:MOST_PLANS]]

    def now(self, beliefs: Array) -> Array:
        return self._least(joint_beliefs(beliefs, self._planner.model.sizes))

    def ahead(self, beliefs: Array, actions: Array) -> Array:
        planner, total = self._planner, np.empty(len(beliefs))
        numbers = np.ravel_multi_index(tuple(actions.astype(np.int64).T), planner.action_sizes)
        for first in range(0, len(beliefs), 256):
            part = slice(first, first + 256)
            joint = joint_beliefs(beliefs[part], planner.model.sizes)
            owners, after = planner.following(joint, numbers[part])
            total[part] = np.bincount(owners, self._least(after))
        return total

    def _least(self, joint: Array) -> Array:
        parts = np.array_split(joint, 1 + len(joint) * len(self._costs) // CACHED)
        return np.concatenate([(self._costs @ part.T).min(axis=0) for part in parts])
