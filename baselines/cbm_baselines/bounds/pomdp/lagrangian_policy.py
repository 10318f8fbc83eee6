"""A policy for many components, from a Lagrangian relaxation. Its cost is simulated, not proven.

Each component looks after itself at a multiplier (price) on failure, by its own alpha-vectors, and
the system looks one step ahead to choose how many to repair.
"""

from typing import NamedTuple

import numpy as np

from cbm_baselines.bounds.pomdp.residuals import DAMPING
from cbm_baselines.bounds.pomdp.sampling import idle, merge, visit
from cbm_baselines.dp.objective import Objective
from cbm_baselines.heuristic_policies.belief_policies import OnBeliefs
from cbm_baselines.heuristic_policies.thresholds import descend
from cbm_baselines.simulation.belief_rollouts import rule_cost
from cbm_envs.interface import (
    INSPECT,
    NOTHING,
    REPAIR,
    Array,
    ComponentPOMDP,
    NoisyModel,
    expected_penalty,
)
from cbm_envs.runtime.compiler import compiled, inlined

N_BELIEFS = 60  # at which a single component is planned for
N_PRICES = 48  # each a factor of 2 ** (1 / 3) below the last


class Outlook(NamedTuple):
    """What each action of each component leads to, `[n, component, action]`."""

    costs: Array  # of this step
    values: Array  # from the next step on, but for that step's own price
    risks: Array  # the chance of being failed at the next step


class PricedRule:
    """`price` is what a component reckons to pay for each step that it starts failed.

    The values of beliefs are the components' own, with the true penalty in place of the first
    step's price. The rule is greedy for them, and they serve as a control.
    """

    def __init__(self, model: NoisyModel, objective: Objective, price: float) -> None:
        self.model, self.price, self._discount = model, price, objective.criterion.discount
        rng, self.plans = np.random.default_rng(2), {}
        alone = NoisyModel(list(model.kinds))
        met = visit(alone, objective, idle, 4_000, 0.3, rng)
        sweeps = round(8 * model.memory)
        for i, (kind, laws) in enumerate(zip(model.kinds, alone.parts, strict=True)):
            own = merge(met.beliefs[:, i, : kind.n_levels], met.weights, 0.03)
            beliefs = np.vstack([np.eye(kind.n_levels), own.draw(N_BELIEFS, rng)])
            costs = _plan_alone(laws, beliefs, price, self._discount, sweeps)
            self.plans[kind] = costs - price * laws.failed

    def __call__(self, beliefs: Array) -> Array:
        costs, values, risks = self._outlook(beliefs)
        model, actions = self.model, np.empty(costs.shape[:2], np.int64)
        penalties = self._discount * model.penalties[: model.worst_count + 1]
        _decide(costs + self._discount * values, risks, penalties, float(model.setup_cost), actions)
        return actions

    def now(self, beliefs: Array) -> Array:
        total = expected_penalty(self.model, beliefs)
        for kind, at in self.model.kinds.items():
            own = beliefs[:, at, : kind.n_levels].reshape(-1, kind.n_levels)
            total += (self.plans[kind] @ own.T).min(axis=0).reshape(-1, len(at)).sum(axis=1)
        return total

    def ahead(self, beliefs: Array, actions: Array) -> Array:
        taken = actions.astype(np.int64)
        values = np.take_along_axis(self._outlook(beliefs).values, taken[..., None], axis=2)
        moves = self.model.stacked.moves[np.arange(taken.shape[1]), taken]
        # The penalty is linear in each belief, so its expectation is that at the mean beliefs.
        penalty = expected_penalty(self.model, np.einsum("nix,nixy->niy", beliefs, moves))
        return np.asarray(values.sum(axis=(1, 2)) + penalty)

    def _outlook(self, beliefs: Array) -> Outlook:
        found = Outlook(*np.zeros((3, *beliefs.shape[:2], 3)))
        for kind, at in self.model.kinds.items():
            laws, own = self.model.parts[at[0]], beliefs[:, at, : kind.n_levels]
            found.costs[:, at] = own @ laws.costs.T
            found.risks[:, at] = own @ laws.risks.T
            for action, reading in np.argwhere(laws.readings.any(axis=1)):
                planes = self.plans[kind] @ laws.branches[action, reading].T
                least = (planes @ own.reshape(-1, kind.n_levels).T).min(axis=0)
                found.values[:, at, action] += least.reshape(-1, len(at))
        return found


def best_price(model: NoisyModel, objective: Objective, steps: int) -> float:
    """On a ladder below the steepest penalty, by `steps` each, with common random numbers."""
    n, steepest = len(model.sizes), float(np.diff(model.penalties).max(initial=0))
    prices = np.r_[steepest * 2 ** (-np.arange(N_PRICES - 1) / 3), 0]

    def cost(rung: tuple[int, ...]) -> float:
        rule = PricedRule(model, objective, prices[rung[0]])
        return rule_cost(model, objective, OnBeliefs(rule), steps, seed=1, tuning=True).mean

    first = min(round(3 * np.log2(3 * n)), N_PRICES - 1)
    return float(prices[descend(cost, [first], [range(N_PRICES)])[0]])


def _plan_alone(
    laws: ComponentPOMDP, beliefs: Array, price: float, discount: float, sweeps: int
) -> Array:
    """`[plan, level]`, by point-based value iteration."""
    costs, branches, each = np.zeros(beliefs.shape), laws.branches, np.arange(len(beliefs))
    for _ in range(sweeps):
        later = costs @ branches.swapaxes(-1, -2)  # [action, reading, plan, level]
        chosen = (beliefs @ later.swapaxes(-1, -2)).argmin(axis=-1)[..., None]
        options = np.take_along_axis(later, chosen, axis=2).sum(axis=1)
        options = laws.costs[:, None] + price * laws.failed + discount * options
        best = options[(options * beliefs).sum(axis=-1).argmin(axis=0), each]
        costs = best if discount < 1 else costs + DAMPING * (best - best[0, 0] - costs)
    return np.asarray(costs[np.unique((beliefs @ costs.T).argmin(axis=1))])


@compiled
def _decide(
    totals: Array, risks: Array, penalties: Array, setup_cost: float, actions: Array
) -> None:
    """Repairs go in the order of their cost per risk removed, as far as is cheapest."""
    n, width = totals.shape[1], len(penalties)
    extras, ratios, law = np.empty(n), np.empty(n), np.empty(width)
    # `rest[j, c]`: the expected penalty if c of the first j fail, and no others are repaired.
    rest = np.empty((n + 1, width))
    for env in range(len(totals)):
        total, risk, action = totals[env], risks[env], actions[env]
        waiting = cost = 0.0
        for i in range(n):
            action[i] = INSPECT if total[i, INSPECT] < total[i, NOTHING] else NOTHING
            waiting += total[i, NOTHING]
            cost += total[i, action[i]]
            extras[i] = total[i, REPAIR] - total[i, action[i]]
            ratios[i] = extras[i] / max(risk[i, action[i]] - risk[i, REPAIR], 1e-12)
        order = np.argsort(ratios)
        rest[n] = penalties
        for j in range(n - 1, -1, -1):
            _look_back(risk[order[j], action[order[j]]], rest[j + 1], rest[j])
        # Doing nothing at all spares the set-up.
        waiting += rest[0, 0]
        law[:] = 0
        law[0] = 1
        least, n_repairs = cost + rest[0, 0], 0
        for j in range(n):
            cost += extras[order[j]]
            _look_forward(risk[order[j], REPAIR], law)
            whole = cost
            for count in range(width):
                whole += law[count] * rest[j + 1, count]
            if whole < least:
                least, n_repairs = whole, j + 1
        for j in range(n_repairs):
            action[order[j]] = REPAIR
        if waiting <= least + setup_cost:
            action[:] = NOTHING


@inlined
def _look_back(risk: float, after: Array, before: Array) -> None:
    for count in range(len(after) - 1):
        before[count] = after[count] + risk * (after[count + 1] - after[count])
    before[-1] = after[-1]


@inlined
def _look_forward(risk: float, law: Array) -> None:
    """One more component joins the law of the number failed, whose last entry takes any more."""
    for count in range(len(law) - 2, -1, -1):
        moved = risk * law[count]
        law[count] -= moved
        law[count + 1] += moved
