"""Alpha-vectors as a control variate, which removes most of the variance due to the readings."""

import numpy as np

from cbm_baselines.bounds.pomdp.alpha_vectors import (
    CHUNK_SIZE,
    AlphaVectorPolicy,
    JointPOMDP,
    joint_beliefs,
)
from cbm_baselines.bounds.pomdp.sampling import sample_beliefs
from cbm_baselines.dp.objective import Objective
from cbm_envs.interface import Array

MOST_VECTORS = 128


class AlphaVectorControlVariate:
    """A `ControlVariate`: h(b) is the least b . alpha over the vectors that `policy` uses most."""

    def __init__(self, pomdp: JointPOMDP, objective: Objective, policy: AlphaVectorPolicy) -> None:
        rng = np.random.default_rng(3)
        sample = sample_beliefs(pomdp.model, objective, policy, 5_000, 0.15, rng)
        use = np.bincount(policy.choose(sample.beliefs), sample.weights)
        self._pomdp, self._alphas = pomdp, policy.alphas[np.argsort(-use)[:MOST_VECTORS]]

    def now(self, beliefs: Array) -> Array:
        return self._least(joint_beliefs(beliefs, self._pomdp.model.sizes))

    def ahead(self, beliefs: Array, actions: Array) -> Array:
        pomdp, total = self._pomdp, np.empty(len(beliefs))
        numbers = np.ravel_multi_index(tuple(actions.astype(np.int64).T), pomdp.action_sizes)
        for first in range(0, len(beliefs), 256):
            part = slice(first, first + 256)
            joint = joint_beliefs(beliefs[part], pomdp.model.sizes)
            rows, after = pomdp.following(joint, numbers[part])
            total[part] = np.bincount(rows, self._least(after))
        return total

    def _least(self, joint: Array) -> Array:
        parts = np.array_split(joint, 1 + len(joint) * len(self._alphas) // CHUNK_SIZE)
        return np.concatenate([(self._alphas @ part.T).min(axis=0) for part in parts])
