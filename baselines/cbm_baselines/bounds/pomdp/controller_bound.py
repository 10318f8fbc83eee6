"""The upper end: a finite-state controller, and a proof of what it costs (Hansen 1998).

Its nodes are *plans* that lead only to each other, and a plan's costs from each state are its
alpha-vector. Point-based policy iteration (Pineau, Gordon and Thrun 2003) proposes them.

Inequality: for any vectors, the controller costs at most the greatest residual of their plain
backup (Odoni's upper bound), plus the least vector's mean at the start under a discount. Taking, at
every step, the first action of the plan that is cheapest at the belief then costs no more.

Assumptions: every reading leads to one of the plans, which `prove` checks. A policy sees beliefs in
single precision, for which the bound is raised.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from cbm_baselines.bounds.pomdp.alpha_vectors import (
    Planner,
    PlanRule,
    Plans,
    cheapest,
    joint_beliefs,
)
from cbm_baselines.bounds.pomdp.controller import close
from cbm_baselines.bounds.pomdp.residuals import DAMPING, ROUNDING, bound_from
from cbm_baselines.bounds.pomdp.sampling import idle, visit
from cbm_baselines.dp.objective import Objective
from cbm_envs.interface import REPAIR, Array, NoisyModel

SHOWN_PRECISION = 2.0**-24  # a policy sees beliefs in single precision
MAX_SWEEPS = 2_000
STRAYS = 1.5  # stray actions in the time that a level lasts, while beliefs are gathered


class Proven(NamedTuple):
    """`rule` chooses among `plans`, and costs at most `bound`."""

    bound: float
    plans: Plans
    rule: PlanRule


def prove(planner: Planner, objective: Objective, plans: Plans, guess: Any = 0.0) -> Proven:
    """Holds for any plans whatever. The objective has no horizon."""
    closed = np.isin(plans.successors, range(len(plans.actions))).all()
    if not closed or len(plans.successors) != planner.n_readings[plans.actions].sum():
        raise ValueError("every reading of every plan must lead to one of the plans")
    costs = np.zeros((len(plans.actions), len(planner.start))) + guess
    for sweep in range(MAX_SWEEPS):
        residual = planner.costs(plans, objective.criterion.discount * costs) - costs
        most = float(residual.max())
        if np.ptp(residual) <= 1e-8 * np.ptp(costs) or sweep == MAX_SWEEPS - 1:
            break
        costs = costs + (residual - most) * (DAMPING if objective.is_long_run else 1)
    # A rounded belief may pick a plan that is dearer than the best, by this much at most.
    misled = 1.01 * len(planner.model.sizes) * SHOWN_PRECISION * np.ptp(costs, axis=0).max()
    most += misled + ROUNDING * (abs(costs).max() + abs(residual).max())
    bound = bound_from(objective, float((costs @ planner.start).min()), most)
    return Proven(float(bound), plans, PlanRule(planner.model.sizes, plans.actions, costs))


class PlanSearch:
    """Improves plans at ever more of the beliefs that they meet. `best` is the best so far."""

    def __init__(self, model: NoisyModel, objective: Objective) -> None:
        self.planner, self._objective = Planner(model), objective
        self._discount, self._rng = objective.criterion.discount, np.random.default_rng(0)
        everything = np.ravel_multi_index([[REPAIR]] * len(model.sizes), self.planner.action_sizes)
        self._beliefs = model.stacked.start[None]
        plans = self.planner.link(self._beliefs, everything, np.zeros((1, model.n_states)))
        self.best = prove(self.planner, objective, plans)
        self._rule = self.best.rule

    def improve(self, n_beliefs: int) -> None:
        """Draw new beliefs, and make a plan for each."""
        planner, model, rng = self.planner, self.planner.model, self._rng
        memory = model.memory
        stray = STRAYS / memory / len(model.sizes)
        met = visit(model, self._objective, self._rule, 10 * n_beliefs + 2000, stray, rng)
        aged = visit(model, self._objective, idle, 2000, 2 / memory, rng)
        drawn = met.draw(n_beliefs, rng), aged.draw(n_beliefs // 4, rng)
        self._beliefs = beliefs = np.concatenate([self._beliefs[:1], *drawn])
        # Slow wear needs more sweeps, which are best spent while the beliefs are few.
        sweeps = round(math.sqrt(memory))
        for _ in range(max(3, round(3 * math.sqrt(memory * min(1, 128 / n_beliefs))))):
            actions, costs = self._back_up(self._rule.costs)
            for _ in range(sweeps):  # with the actions kept, which is far quicker
                costs = planner.costs(planner.link(beliefs, actions, costs), self._discount * costs)
            rule = PlanRule(model.sizes, actions, costs)
            self._rule = rule.only(np.unique(rule.choose(beliefs)))
        plans, costs = close(planner, self._discount, beliefs, actions, self._rule, 2 * sweeps)
        found = prove(planner, self._objective, plans, costs)
        self.best = min(self.best, found, key=lambda proven: proven.bound)

    def total(self, horizon: int) -> float:
        """The cost of a plan for so many steps, built backwards at the last beliefs drawn."""
        joint = joint_beliefs(self._beliefs, self.planner.model.sizes)
        costs, slack = np.zeros((1, joint.shape[1])), 0.0
        for _ in range(horizon):
            costs = self._back_up(costs)[1]
            costs = costs[np.unique(cheapest(joint, costs))]
            slack += ROUNDING * abs(costs).max()
        return float((costs @ self.planner.start).min() + slack)

    def _back_up(self, ahead: Array) -> tuple[Array, Array]:
        """The actions and costs of each belief's best plan, of those that go on with `ahead`."""
        planner, later = self.planner, self._discount * ahead
        actions = planner.best_actions(self._beliefs, later)
        return actions, planner.costs(planner.link(self._beliefs, actions, ahead), later)
