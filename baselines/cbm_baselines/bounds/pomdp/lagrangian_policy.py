"""A policy for many components, from a Lagrangian relaxation. Its cost is simulated, not proven.

The relaxation replaces the system's penalty by a multiplier m, which a component pays for each step
that it starts failed. Point-based value iteration then gives each component a value function V_i.
The policy looks one step ahead, with the approximate value function

    h(b) = E penalty(b) + sum over components of (V_i(b_i) - m P(component i has failed)).
"""

from typing import NamedTuple

import numpy as np

from cbm_baselines.bounds.pomdp.residuals import DAMPING
from cbm_baselines.bounds.pomdp.sampling import do_nothing, merge_similar, sample_beliefs
from cbm_baselines.dp.objective import Objective
from cbm_baselines.heuristic_policies.belief_policies import OnBeliefs
from cbm_baselines.heuristic_policies.local_search import coordinate_descent
from cbm_baselines.simulation.belief_rollouts import simulate_on_beliefs
from cbm_envs.interface import (
    INSPECT,
    NOTHING,
    REPAIR,
    Array,
    ComponentPOMDP,
    NoisyModel,
)
from cbm_envs.runtime.compiler import compiled, inlined

N_BELIEFS = 60  # at which a single component's alpha-vectors are backed up
N_MULTIPLIERS = 48  # each a factor of 2 ** (1 / 3) below the last


class Lookahead(NamedTuple):
    """What each action of each component leads to, `[n, component, action]`."""

    costs: Array  # of this step
    values: Array  # from the next step on, without that step's multiplier
    risks: Array  # the probability of being failed at the next step


class LagrangianPolicy:
    """The Lagrangian policy for one `multiplier`. Its h also makes it a `ControlVariate`."""

    def __init__(self, model: NoisyModel, objective: Objective, multiplier: float) -> None:
        self.model, self._discount = model, objective.criterion.discount
        rng, self.alphas = np.random.default_rng(2), {}
        alone = NoisyModel(list(model.kinds))
        sample = sample_beliefs(alone, objective, do_nothing, 4_000, 0.3, rng)
        sweeps = round(8 * model.longest_sojourn)
        for i, (kind, part) in enumerate(zip(model.kinds, alone.parts, strict=True)):
            own = merge_similar(sample.beliefs[:, i, : kind.n_levels], sample.weights, 0.03)
            beliefs = np.vstack([np.eye(kind.n_levels), own.draw(N_BELIEFS, rng)])
            alphas = _single_component_alphas(part, beliefs, multiplier, self._discount, sweeps)
            self.alphas[kind] = alphas - multiplier * part.failed

    def __call__(self, beliefs: Array) -> Array:
        costs, values, risks = self._lookahead(beliefs)
        model, actions = self.model, np.empty(costs.shape[:2], np.int64)
        penalties = self._discount * model.penalties[: model.worst_count + 1]
        totals, capacity = costs + self._discount * values, model.capacity or len(model.sizes)
        _decide(totals, risks, penalties, float(model.setup_cost), capacity, actions)
        return actions

    def now(self, beliefs: Array) -> Array:
        total = self.model.expected_penalty(beliefs)
        for kind, at in self.model.kinds.items():
            own = beliefs[:, at, : kind.n_levels].reshape(-1, kind.n_levels)
            total += (self.alphas[kind] @ own.T).min(axis=0).reshape(-1, len(at)).sum(axis=1)
        return total

    def ahead(self, beliefs: Array, actions: Array) -> Array:
        taken = actions.astype(np.int64)
        values = np.take_along_axis(self._lookahead(beliefs).values, taken[..., None], axis=2)
        moves = self.model.stacked.transitions[np.arange(taken.shape[1]), taken]
        # The penalty is linear in each belief, so its expectation is that at the mean beliefs.
        penalty = self.model.expected_penalty(np.einsum("nix,nixy->niy", beliefs, moves))
        return np.asarray(values.sum(axis=(1, 2)) + penalty)

    def _lookahead(self, beliefs: Array) -> Lookahead:
        found = Lookahead(*np.zeros((3, *beliefs.shape[:2], 3)))
        for kind, at in self.model.kinds.items():
            part, own = self.model.parts[at[0]], beliefs[:, at, : kind.n_levels]
            found.costs[:, at] = own @ part.costs.T
            found.risks[:, at] = own @ part.risks.T
            for action, reading in np.argwhere(part.readings.any(axis=1)):
                projected = self.alphas[kind] @ part.branches[action, reading].T
                least = (projected @ own.reshape(-1, kind.n_levels).T).min(axis=0)
                found.values[:, at, action] += least.reshape(-1, len(at))
        return found


def tune_multiplier(model: NoisyModel, objective: Objective, steps: int) -> float:
    """Search a geometric sequence of multipliers, from the steepest rise of the penalty down.

    Each candidate is simulated for `steps` steps, with common random numbers.
    """
    n, steepest = len(model.sizes), float(np.diff(model.penalties).max(initial=0))
    multipliers = np.r_[steepest * 2 ** (-np.arange(N_MULTIPLIERS - 1) / 3), 0]

    def cost(index: tuple[int, ...]) -> float:
        rule = LagrangianPolicy(model, objective, multipliers[index[0]])
        return simulate_on_beliefs(
            model, objective, OnBeliefs(rule), steps, seed=1, tuning=True
        ).mean

    first = min(round(3 * np.log2(3 * n)), N_MULTIPLIERS - 1)
    return float(multipliers[coordinate_descent(cost, [first], [range(N_MULTIPLIERS)])[0]])


def _single_component_alphas(
    component: ComponentPOMDP, beliefs: Array, multiplier: float, discount: float, sweeps: int
) -> Array:
    """One component's alpha-vectors `[vector, level]`, by point-based value iteration."""
    alphas, branches, each = np.zeros(beliefs.shape), component.branches, np.arange(len(beliefs))
    for _ in range(sweeps):
        later = alphas @ branches.swapaxes(-1, -2)  # [action, reading, vector, level]
        chosen = (beliefs @ later.swapaxes(-1, -2)).argmin(axis=-1)[..., None]
        options = np.take_along_axis(later, chosen, axis=2).sum(axis=1)
        options = component.costs[:, None] + multiplier * component.failed + discount * options
        best = options[(options * beliefs).sum(axis=-1).argmin(axis=0), each]
        alphas = best if discount < 1 else alphas + DAMPING * (best - best[0, 0] - alphas)
    return np.asarray(alphas[np.unique((beliefs @ alphas.T).argmin(axis=1))])


@compiled
def _decide(
    totals: Array, risks: Array, penalties: Array, setup_cost: float, capacity: int, actions: Array
) -> None:
    """Sort repairs by their cost per unit of risk removed, and make the best number that fits."""
    n, width = totals.shape[1], len(penalties)
    extras, ratios, distribution = np.empty(n), np.empty(n), np.empty(width)
    # `rest[j, c]`: the expected penalty if c of the first j fail, and no others are repaired.
    rest = np.empty((n + 1, width))
    for env in range(len(totals)):
        total, risk, action = totals[env], risks[env], actions[env]
        without_action = cost = 0.0
        for i in range(n):
            action[i] = INSPECT if total[i, INSPECT] < total[i, NOTHING] else NOTHING
            without_action += total[i, NOTHING]
            cost += total[i, action[i]]
            extras[i] = total[i, REPAIR] - total[i, action[i]]
            ratios[i] = extras[i] / max(risk[i, action[i]] - risk[i, REPAIR], 1e-12)
        order = np.argsort(ratios)
        rest[n] = penalties
        for j in range(n - 1, -1, -1):
            _average_out(risk[order[j], action[order[j]]], rest[j + 1], rest[j])
        # Doing nothing at all spares the set-up.
        without_action += rest[0, 0]
        distribution[:] = 0
        distribution[0] = 1
        least, n_repairs = cost + rest[0, 0], 0
        for j in range(min(n, capacity)):
            cost += extras[order[j]]
            _convolve(risk[order[j], REPAIR], distribution)
            whole = cost
            for count in range(width):
                whole += distribution[count] * rest[j + 1, count]
            if whole < least:
                least, n_repairs = whole, j + 1
        for j in range(n_repairs):
            action[order[j]] = REPAIR
        if without_action <= least + setup_cost:
            action[:] = NOTHING


@inlined
def _average_out(risk: float, after: Array, before: Array) -> None:
    """Average a function of the number failed over one component, which fails with `risk`."""
    for count in range(len(after) - 1):
        before[count] = after[count] + risk * (after[count + 1] - after[count])
    before[-1] = after[-1]


@inlined
def _convolve(risk: float, distribution: Array) -> None:
    """Add a component to the distribution of the number failed, whose last entry is the tail."""
    for count in range(len(distribution) - 2, -1, -1):
        moved = risk * distribution[count]
        distribution[count] -= moved
        distribution[count + 1] += moved
