"""A lower and an upper bound on a POMDP's optimal cost, by the methods that suit its size.

The lower bound is the greatest of a grid-based (Lovejoy) bound (`grid_bound.py`), a Lagrangian
decomposition (`decomposition.py`) and the optimum of the fully observable MDP (Åström 1965). The
upper bound is the proven cost of a finite-state controller (`controller_bound.py`), or else the
simulated cost of a policy from the decomposition (`lagrangian_policy.py`).

Bounds that cross raise a `CrossedBoundsError`. The proofs are in docs/guarantees.md.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cbm_baselines.bounds.direct import solve_directly
from cbm_baselines.bounds.ordering import require_ordered
from cbm_baselines.bounds.pomdp.controller_bound import PointBasedSearch
from cbm_baselines.bounds.pomdp.decomposition import block_bound
from cbm_baselines.bounds.pomdp.grid import MAX_LEVELS
from cbm_baselines.bounds.pomdp.grid_placement import grid_bound
from cbm_baselines.bounds.pomdp.lagrangian_policy import LagrangianPolicy, tune_multiplier
from cbm_baselines.bounds.pomdp.policy import UpperBoundPolicy, without_horizon
from cbm_baselines.dp.backward_induction import induct
from cbm_baselines.dp.objective import Objective
from cbm_baselines.dp.plan import plan
from cbm_baselines.heuristic_policies.belief_policies import OnBeliefs, hidden_model
from cbm_baselines.simulation.belief_rollouts import simulate_on_beliefs
from cbm_envs.interface import NoisyModel, System, per_system

# At an effort of 1, for four components of three levels.
N_BELIEFS, N_POINTS, N_STEPS = 1_800, 1_500_000, 4_000
SIMULATED = 4_000_000  # steps times components
MDP_WORK = 15 * 10**8  # the most that a sweep of the fully observable MDP may take
BACKUP_WORK = 625 * 81  # branches times states, for those four components
MOST_BACKUP_WORK, MOST_COMPONENTS = 250 * BACKUP_WORK, 6
MOST_BELIEFS = 12_000
NARROW = 3e-4  # a relative width that ends the work, at an effort of 1
WIDE = 0.25  # a relative width beyond which other methods are tried too
TOLERANCE = 1e-5  # for solving the fully observable MDP
TOO_MANY_LEVELS = f"grids of beliefs cover components of up to {MAX_LEVELS} levels"


class BeliefBracket(NamedTuple):
    """`lower` is proven. So is `upper`, unless `upper_error` gives a 95% half-width for it.

    `guide` is the policy that costs at most `upper`. Under a horizon it is instead the stationary
    policy for the same discount. Where no method applies, `lower` is `-inf` and `lower_method`
    says why. In the methods' names, which references store, "plans" are a controller's nodes,
    "a price on failure" is the Lagrangian policy, and "levels in view" is the fully observable MDP.
    """

    lower: float
    upper: float
    upper_error: float
    lower_method: str
    upper_method: str
    guide: UpperBoundPolicy


@per_system
def bracket_of(system: System, objective: Objective, effort: float) -> BeliefBracket:
    return bracket(hidden_model(system), objective, effort)


def bracket(model: NoisyModel, objective: Objective, effort: float) -> BeliefBracket:
    """Each unit of `effort` takes about half a minute of one core."""
    if not model.hidden:
        raise ValueError("these levels are in view: solve() finds their optimum")
    found = _belief_bracket(model, objective, effort)
    lower = _fully_observable_bound(model, objective, effort) if _is_wide(found) else -math.inf
    if lower > found.lower:
        found = found._replace(lower=lower, lower_method="levels in view")
    require_ordered(found.lower, found.upper, found.upper_error)
    return found


def _is_wide(found: BeliefBracket) -> bool:
    return found.upper - found.lower > WIDE * abs(found.upper)


def _belief_bracket(model: NoisyModel, objective: Objective, effort: float) -> BeliefBracket:
    if len(model.sizes) > MOST_COMPONENTS or _backup_work(model) > MOST_BACKUP_WORK:
        return _decomposed_bracket(model, objective, effort)
    whole = _joint_bracket(model, objective, effort)
    if not _is_wide(whole) or objective.horizon:
        return whole
    # A controller's average cost is bounded from its worst state, which may be far too cautious.
    other = _decomposed_bracket(model, objective, effort)
    require_ordered(other.lower, whole.upper)
    if other.upper + other.upper_error < whole.upper:
        whole = other._replace(lower=whole.lower, lower_method=whole.lower_method)
    if other.lower > whole.lower:
        whole = whole._replace(lower=other.lower, lower_method=other.lower_method)
    return whole


def _joint_bracket(model: NoisyModel, objective: Objective, effort: float) -> BeliefBracket:
    """Bounds without decomposition. Smaller efforts come first, in case they are enough."""
    search, n_beliefs, horizon = (
        PointBasedSearch(model, without_horizon(objective)),
        16,
        objective.horizon,
    )
    lower, upper, method = -math.inf, math.inf, TOO_MANY_LEVELS
    for spent in effort / 4.0 ** np.arange(max(0, math.ceil(math.log(16 * effort, 4))), -1, -1):
        # A horizon takes a backup per step, where the others take some tens in all.
        share = spent / max(1, (horizon or 0) / 10)
        wanted = N_BELIEFS * math.sqrt(share) * (BACKUP_WORK / _backup_work(model)) ** 0.3
        while n_beliefs < min(wanted, MOST_BELIEFS):
            n_beliefs = math.ceil(min(2 * n_beliefs, wanted, MOST_BELIEFS))
            search.improve(n_beliefs)
        upper = min(upper, search.total(horizon) if horizon else search.best.bound)
        if max(model.sizes) > MAX_LEVELS:
            continue
        n_points = N_POINTS * share * 3.0 ** (4 - len(model.sizes))
        tolerance = min(5e-4 * abs(upper), (upper - lower) / 40)
        steps = round(N_STEPS * math.sqrt(spent))
        found = grid_bound(model, objective, search.best.policy, n_points, tolerance, steps)
        if found.bound > lower:
            lower, method = found.bound, " x ".join(map(str, found.values.shape)) + " beliefs"
        if upper - lower <= NARROW / max(1, effort) * abs(upper):
            break
    nodes = search.best.nodes
    name = "a plan for the horizon" if horizon else f"{len(nodes.actions)} plans"
    policy = UpperBoundPolicy(model, without_horizon(objective), nodes)
    return BeliefBracket(lower, upper, 0.0, method, name, policy)


def _decomposed_bracket(model: NoisyModel, objective: Objective, effort: float) -> BeliefBracket:
    """The Lagrangian lower bound, and the simulated cost of the Lagrangian policy."""
    steps = int(SIMULATED * effort / len(model.sizes))
    multiplier = tune_multiplier(model, without_horizon(objective), steps // 20)
    rule = LagrangianPolicy(model, without_horizon(objective), multiplier)
    upper = simulate_on_beliefs(model, objective, OnBeliefs(rule), steps, seed=2, control=rule)
    lower, method = -math.inf, TOO_MANY_LEVELS
    if max(model.sizes) <= MAX_LEVELS:
        tolerance = 1e-3 * abs(upper.mean)
        lower, method = block_bound(model, objective, rule, N_POINTS * effort / 4, tolerance)
    guide = UpperBoundPolicy(model, without_horizon(objective), multiplier)
    return BeliefBracket(lower, *upper, method, "a price on failure", guide)


def _fully_observable_bound(model: NoisyModel, objective: Objective, effort: float) -> float:
    """Seeing the levels cannot raise the optimum. It is `-inf` if that MDP is too large."""
    observable = replace(model, observe="state")
    if plan(observable).work > MDP_WORK * effort:
        return -math.inf
    if not objective.horizon:
        return solve_directly(observable, objective.discount, TOLERANCE).bounds.lower
    operator, discount = plan(observable).build(), objective.criterion.discount
    return induct(operator, discount, objective.horizon, TOLERANCE, lambda *_: None)[0].lower


def _backup_work(model: NoisyModel) -> int:
    return math.prod(int(x.readings.any(axis=1).sum()) for x in model.parts) * model.n_states
