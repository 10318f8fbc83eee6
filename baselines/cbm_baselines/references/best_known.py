"""The best policy that can be found at a given effort, and its cost: an upper bound on the optimum.

The candidates are the tuned heuristics, the optimum of a discretised model, the results of
approximate policy iteration, and any trained agent. They are ranked by simulation.
"""

import contextlib
import math
from typing import NamedTuple

import numpy as np

from cbm_baselines.bounds.continuous.methods import hidden_wear_policies
from cbm_baselines.bounds.lagrangian.control_variate import (
    is_decomposable,
    single_component_relaxation,
)
from cbm_baselines.bounds.lagrangian.coupling import CouplingVariable
from cbm_baselines.bounds.pomdp.bracket import bracket_of
from cbm_baselines.dp.bracket import ConvergenceError
from cbm_baselines.dp.objective import Objective
from cbm_baselines.dp.solver import solve
from cbm_baselines.heuristic_policies.belief_policies import (
    OnBeliefs,
    belief_policy,
    hidden_model,
    is_hidden,
)
from cbm_baselines.papers.heuristics import heuristics
from cbm_baselines.references.learning import EXPLORING_ITERATIONS, learn
from cbm_baselines.references.measuring import Cost, measure
from cbm_baselines.references.network import Network, NetworkPolicy, NetworkRule
from cbm_baselines.references.sites import site_candidates
from cbm_baselines.references.solvable import optimum
from cbm_baselines.simulation.belief_rollouts import simulate_on_beliefs
from cbm_baselines.simulation.estimators import budget_for
from cbm_envs.interface import ComponentModel, Policy, System, per_system

# Policies are tuned on seeds 0 and 1, and ranked on a third. The winner is measured on a fourth, so
# that its cost has no selection bias.
RANKING_SEED, MEASURING_SEED = 2, 3
STEPS = 4_000_000  # times components, at an effort of 1
MAX_LEARNT, MAX_ROWS = 128, 500_000  # components; their post-decision states in all
# Names of policies, as the table of references has them.
GRID, TRAINED = "optimal on the grid", "learnt by scalable"
NEARLY_UNDISCOUNTED = "optimal under a slight discount"


class BestKnown(NamedTuple):
    name: str
    policy: Policy
    cost: Cost


def best_known(
    system: System, discount: float | None, effort: float, trained: Network | None = None
) -> BestKnown:
    """A `trained` network competes with what is found from the model."""
    if is_hidden(system):
        return _on_beliefs(system, Objective(discount), effort, trained)
    policies = _rules(system, discount) | hidden_wear_policies(system, discount, 10 * effort)
    if trained:
        policies[TRAINED] = NetworkPolicy(system, trained)
    candidates = [
        *policies.items(),
        *(("greedy for learnt values", x) for x in _learnt(system, discount, effort)),
    ]
    steps = measuring_steps(system, effort)
    costs = [
        measure(system, policy, discount, steps // 12, RANKING_SEED) for _, policy in candidates
    ]
    least = min(cost.value + cost.error for cost in costs)
    close = [
        x for x, cost in zip(candidates, costs, strict=True) if cost.value - cost.error <= least
    ]
    if len(close) > 1:
        close.sort(key=lambda x: measure(system, x[1], discount, steps // 3, RANKING_SEED))
    name, policy = close[0]
    return BestKnown(name, policy, measure(system, policy, discount, steps, MEASURING_SEED))


def _on_beliefs(
    system: System, objective: Objective, effort: float, trained: Network | None
) -> BestKnown:
    ends = bracket_of(system, objective, effort)
    if trained:
        rule, steps = NetworkRule(trained, ends.guide), measuring_steps(system, effort)
        model, control = hidden_model(system), ends.guide.control
        cost = Cost(
            *simulate_on_beliefs(model, objective, OnBeliefs(rule), steps, MEASURING_SEED, control)
        )
        if cost.value + cost.error < ends.upper - ends.upper_error:  # beyond sampling noise
            return BestKnown(TRAINED, belief_policy(system, rule), cost)
    cost = Cost(ends.upper, ends.upper_error)
    return BestKnown(ends.upper_method, belief_policy(system, ends.guide), cost)


def measuring_steps(system: System, effort: float) -> int:
    if system.cached_model.sites:
        return budget_for(system, max(50_000, int(effort * STEPS / 16)))
    return max(50_000, int(STEPS * effort / max(4, len(system.cached_simulator.action_sizes))))


def rule_named(system: System, discount: float | None, name: str) -> Policy:
    """The policy of this name, for those that are computed again instead of stored."""
    if system.cached_model.sites:
        return _rules(system, discount)[name]
    if name == GRID:
        return solve(system, discount=discount).policy
    return _nearly_undiscounted(system) if name == NEARLY_UNDISCOUNTED else heuristics(system)[name]


def _nearly_undiscounted(system: System) -> Policy:
    """Under a discount factor this close to 1, the optimum is all but average-cost optimal."""
    return solve(system, discount=(1 - 1e-8) ** (1 / system.cached_model.durations.max())).policy


def _rules(system: System, discount: float | None) -> dict[str, Policy]:
    if system.cached_model.sites:
        return site_candidates(system, discount, lambda site: _best_of_site(site, discount))
    rules = heuristics(system)
    if grid := optimum(system, discount):
        rules[GRID] = grid.policy
    elif system.cached_model.may_be_multichain and discount is None:
        with contextlib.suppress(ConvergenceError):
            rules[NEARLY_UNDISCOUNTED] = _nearly_undiscounted(system)
    return rules


@per_system
def _best_of_site(site: System, discount: float | None) -> Policy:
    return best_known(site, discount, 1.0).policy


def _learnt(system: System, discount: float | None, effort: float) -> list[Policy]:
    """A few policies from approximate policy iteration, which need not improve every time."""
    model = system.cached_model
    if not isinstance(model, ComponentModel) or len(model.components) > MAX_LEARNT:
        return []
    if system.fidelity == "none" or not is_decomposable(system) or optimum(system, discount):
        return []
    if CouplingVariable(model).count * sum(kind.n_levels for kind in model.kinds) > MAX_ROWS:
        return []
    relaxation = single_component_relaxation(system, discount)
    last = max(3, round(10 * effort**0.5))
    length = max(10, math.ceil(60 * effort**0.5 * min(1, 20 / len(model.components)) ** 0.5))
    iterations = learn(system, relaxation.values, relaxation.bound, discount, last, length)
    policies = [next(iterations)]
    try:
        with np.errstate(over="raise"):
            policies += iterations
    except FloatingPointError:  # the features are in single precision, which huge values exceed
        return [policies[0]]
    # Each iteration estimates the average cost of the policy before it.
    cheapest = min(range(1, last), key=lambda done: float(policies[done + 1].values.cost_rate))
    return [policies[done] for done in sorted({0, cheapest, min(EXPLORING_ITERATIONS, last), last})]
