"""An upper bound on a POMDP's optimal cost: the cost of a finite-state controller (Hansen 1998).

Let alpha be any vectors, one per node, T their backup under the controller (`alpha_vectors.py`),
and r the greatest entry of T alpha - alpha. With b the initial belief and g the discount factor,

    average cost <= r,        discounted cost <= min over nodes of b . alpha + r / (1 - g).

This is Odoni's upper bound. The policy that takes, at every step, the action of the node that costs
least at the belief costs no more. Point-based policy iteration (Pineau, Gordon and Thrun 2003) only
proposes the controller. The proof is in docs/guarantees.md.

Assumptions, which `prove` checks: every reading leads to a node, and no action exceeds the
capacity. A policy observes beliefs in single precision, for which the bound is raised.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from cbm_baselines.bounds.pomdp.alpha_vectors import (
    AlphaVectorPolicy,
    JointPOMDP,
    Nodes,
    best_vectors,
    joint_beliefs,
)
from cbm_baselines.bounds.pomdp.controller import build_controller
from cbm_baselines.bounds.pomdp.residuals import DAMPING, ROUNDING, odoni_bound
from cbm_baselines.bounds.pomdp.sampling import do_nothing, sample_beliefs
from cbm_baselines.dp.objective import Objective
from cbm_envs.interface import REPAIR, Array, NoisyModel

OBSERVED_PRECISION = 2.0**-24  # a policy sees beliefs in single precision
MAX_SWEEPS = 2_000
EXPLORATION = 1.5  # random actions per mean stay at a level, while beliefs are sampled


class ControllerBound(NamedTuple):
    """`policy` acts by the alpha-vectors of `nodes`, and costs at most `bound`."""

    bound: float
    nodes: Nodes
    policy: AlphaVectorPolicy


def prove(
    pomdp: JointPOMDP, objective: Objective, nodes: Nodes, guess: Any = 0.0
) -> ControllerBound:
    """Bound any controller's infinite-horizon cost, from a `guess` at its alpha-vectors."""
    closed = np.isin(nodes.successors, range(len(nodes.actions))).all()
    if not closed or len(nodes.successors) != pomdp.n_readings[nodes.actions].sum():
        raise ValueError("every reading at every node must lead to a node of the controller")
    if not pomdp.feasible[nodes.actions].all():
        raise ValueError("a node of the controller repairs more components than the capacity")
    alphas = np.zeros((len(nodes.actions), len(pomdp.start))) + guess
    for sweep in range(MAX_SWEEPS):
        residual = pomdp.backup(nodes, objective.criterion.discount * alphas) - alphas
        most = float(residual.max())
        if np.ptp(residual) <= 1e-8 * np.ptp(alphas) or sweep == MAX_SWEEPS - 1:
            break
        alphas = alphas + (residual - most) * (DAMPING if objective.is_long_run else 1)
    # A rounded belief may pick a node that costs more than the best, by this much at most.
    loss = 1.01 * len(pomdp.model.sizes) * OBSERVED_PRECISION * np.ptp(alphas, axis=0).max()
    most += loss + ROUNDING * (abs(alphas).max() + abs(residual).max())
    bound = odoni_bound(objective, float((alphas @ pomdp.start).min()), most)
    policy = AlphaVectorPolicy(pomdp.model.sizes, nodes.actions, alphas)
    return ControllerBound(float(bound), nodes, policy)


class PointBasedSearch:
    """Point-based policy iteration on growing sets of beliefs. `best` is the best result so far."""

    def __init__(self, model: NoisyModel, objective: Objective) -> None:
        self.pomdp, self._objective = JointPOMDP(model), objective
        self._discount, self._rng = objective.criterion.discount, np.random.default_rng(0)
        repair_all = model.within_capacity(np.full((1, len(model.sizes)), REPAIR))
        first = np.ravel_multi_index(tuple(repair_all.T), self.pomdp.action_sizes)
        self._beliefs = model.stacked.start[None]
        nodes = self.pomdp.link(self._beliefs, first, np.zeros((1, model.n_states)))
        self.best = prove(self.pomdp, objective, nodes)
        self._policy = self.best.policy

    def improve(self, n_beliefs: int) -> None:
        """Sample new beliefs under the current policy, and build a controller from them."""
        pomdp, model, rng = self.pomdp, self.pomdp.model, self._rng
        memory = model.longest_sojourn
        exploration = EXPLORATION / memory / len(model.sizes)
        sample = sample_beliefs(
            model, self._objective, self._policy, 10 * n_beliefs + 2000, exploration, rng
        )
        aged = sample_beliefs(model, self._objective, do_nothing, 2000, 2 / memory, rng)
        drawn = sample.draw(n_beliefs, rng), aged.draw(n_beliefs // 4, rng)
        self._beliefs = beliefs = np.concatenate([self._beliefs[:1], *drawn])
        # Slow wear needs more sweeps, which are best spent while the beliefs are few.
        sweeps = round(math.sqrt(memory))
        for _ in range(max(3, round(3 * math.sqrt(memory * min(1, 128 / n_beliefs))))):
            actions, alphas = self._back_up(self._policy.alphas)
            for _ in range(sweeps):  # with the actions fixed, which is far quicker
                alphas = pomdp.backup(pomdp.link(beliefs, actions, alphas), self._discount * alphas)
            policy = AlphaVectorPolicy(model.sizes, actions, alphas)
            self._policy = policy.only(np.unique(policy.choose(beliefs)))
        nodes, alphas = build_controller(
            pomdp, self._discount, beliefs, actions, self._policy, 2 * sweeps
        )
        found = prove(pomdp, self._objective, nodes, alphas)
        self.best = min(self.best, found, key=lambda result: result.bound)

    def total(self, horizon: int) -> float:
        """A finite-horizon upper bound, by point-based value iteration at the last beliefs."""
        joint = joint_beliefs(self._beliefs, self.pomdp.model.sizes)
        alphas, slack = np.zeros((1, joint.shape[1])), 0.0
        for _ in range(horizon):
            alphas = self._back_up(alphas)[1]
            alphas = alphas[np.unique(best_vectors(joint, alphas))]
            slack += ROUNDING * abs(alphas).max()
        return float((alphas @ self.pomdp.start).min() + slack)

    def _back_up(self, ahead: Array) -> tuple[Array, Array]:
        """The point-based backup of the vectors `ahead`: an action and a vector per belief."""
        pomdp, later = self.pomdp, self._discount * ahead
        actions = pomdp.best_actions(self._beliefs, later)
        return actions, pomdp.backup(pomdp.link(self._beliefs, actions, ahead), later)
