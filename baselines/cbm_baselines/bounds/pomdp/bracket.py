"""Both ends together: of the whole system if it is small, else by blocks and a priced rule.

The lower end is the greatest of a grid-based bound (`lower.py`), a Lagrangian decomposition
(`blocks.py`) and the fully observable MDP's optimum (Åström 1965). The upper end is the proven cost
of a finite-state controller (`upper.py`), or else the simulated cost of a rule (`priced.py`).
Ends that cross raise a `CrossedBoundsError`.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cbm_baselines.bounds.direct import solve_directly
from cbm_baselines.bounds.ordering import require_ordered
from cbm_baselines.bounds.pomdp.controller_bound import PlanSearch
from cbm_baselines.bounds.pomdp.decomposition import block_bound
from cbm_baselines.bounds.pomdp.grid import MAX_LEVELS
from cbm_baselines.bounds.pomdp.grid_placement import grid_bound
from cbm_baselines.bounds.pomdp.lagrangian_policy import PricedRule, best_price
from cbm_baselines.bounds.pomdp.policy import UpperBoundPolicy, endless
from cbm_baselines.dp.backward_induction import induct
from cbm_baselines.dp.objective import Objective
from cbm_baselines.dp.plan import plan
from cbm_baselines.heuristic_policies.belief_policies import OnBeliefs, hidden_model
from cbm_baselines.simulation.belief_rollouts import rule_cost
from cbm_envs.interface import NoisyModel, System, per_system

# At an effort of 1, for four components of three levels.
N_BELIEFS, N_POINTS, N_STEPS = 1_800, 1_500_000, 4_000
SIMULATED = 4_000_000  # steps times components
IN_VIEW_WORK = 15 * 10**8  # of a sweep with the levels in view
PLAN_WORK = 625 * 81  # their branches times their states
MOST_PLAN_WORK, MOST_COMPONENTS = 250 * PLAN_WORK, 6
MOST_BELIEFS = 12_000
NARROW = 3e-4  # a relative width that ends the work, at an effort of 1
WIDE = 0.25  # one beyond which other methods are tried too
TOLERANCE = 1e-5  # of a solve with the levels in view
TOO_MANY_LEVELS = f"grids of beliefs cover components of up to {MAX_LEVELS} levels"


class BeliefBracket(NamedTuple):
    """`lower` is proven. So is `upper`, unless it has the `upper_error` of a 95% interval.

    `guide` costs at most `upper`. Under a horizon it is instead the rule for the same discount
    without one. Where no method applies, `lower` is `-inf` and `lower_method` says why.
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
    found = _on_beliefs(model, objective, effort)
    if _is_wide(found) and (lower := _in_view(model, objective, effort)) > found.lower:
        found = found._replace(lower=lower, lower_method="levels in view")
    require_ordered(found.lower, found.upper, found.upper_error)
    return found


def _is_wide(found: BeliefBracket) -> bool:
    return found.upper - found.lower > WIDE * abs(found.upper)


def _on_beliefs(model: NoisyModel, objective: Objective, effort: float) -> BeliefBracket:
    if len(model.sizes) > MOST_COMPONENTS or _plan_work(model) > MOST_PLAN_WORK:
        return _in_blocks(model, objective, effort)
    whole = _whole(model, objective, effort)
    if not _is_wide(whole) or objective.horizon:
        return whole
    # The proof of plans' rate goes by their worst start, which may be far from the true one.
    other = _in_blocks(model, objective, effort)
    require_ordered(other.lower, whole.upper)
    if other.upper + other.upper_error < whole.upper:
        whole = other._replace(lower=whole.lower, lower_method=whole.lower_method)
    if other.lower > whole.lower:
        whole = whole._replace(lower=other.lower, lower_method=other.lower_method)
    return whole


def _whole(model: NoisyModel, objective: Objective, effort: float) -> BeliefBracket:
    """Tries a sixteenth of the effort first, and a quarter."""
    search, n_beliefs, horizon = PlanSearch(model, endless(objective)), 16, objective.horizon
    lower, upper, method = -math.inf, math.inf, TOO_MANY_LEVELS
    for spent in effort / 4.0 ** np.arange(max(0, math.ceil(math.log(16 * effort, 4))), -1, -1):
        # A horizon takes a backup per step, where the others take some tens in all.
        share = spent / max(1, (horizon or 0) / 10)
        wanted = N_BELIEFS * math.sqrt(share) * (PLAN_WORK / _plan_work(model)) ** 0.3
        while n_beliefs < min(wanted, MOST_BELIEFS):
            n_beliefs = math.ceil(min(2 * n_beliefs, wanted, MOST_BELIEFS))
            search.improve(n_beliefs)
        upper = min(upper, search.total(horizon) if horizon else search.best.bound)
        if max(model.sizes) > MAX_LEVELS:
            continue
        n_points = N_POINTS * share * 3.0 ** (4 - len(model.sizes))
        tolerance = min(5e-4 * abs(upper), (upper - lower) / 40)
        steps = round(N_STEPS * math.sqrt(spent))
        found = grid_bound(model, objective, search.best.rule, n_points, tolerance, steps)
        if found.bound > lower:
            lower, method = found.bound, " x ".join(map(str, found.values.shape)) + " beliefs"
        if upper - lower <= NARROW / max(1, effort) * abs(upper):
            break
    plans = search.best.plans
    name = "a plan for the horizon" if horizon else f"{len(plans.actions)} plans"
    return BeliefBracket(
        lower, upper, 0.0, method, name, UpperBoundPolicy(model, endless(objective), plans)
    )


def _in_blocks(model: NoisyModel, objective: Objective, effort: float) -> BeliefBracket:
    steps = int(SIMULATED * effort / len(model.sizes))
    price = best_price(model, endless(objective), steps // 20)
    rule = PricedRule(model, endless(objective), price)
    upper = rule_cost(model, objective, OnBeliefs(rule), steps, seed=2, control=rule)
    lower, method = -math.inf, TOO_MANY_LEVELS
    if max(model.sizes) <= MAX_LEVELS:
        tolerance = 1e-3 * abs(upper.mean)
        lower, method = block_bound(model, objective, rule, N_POINTS * effort / 4, tolerance)
    guide = UpperBoundPolicy(model, endless(objective), price)
    return BeliefBracket(lower, *upper, method, "a price on failure", guide)


def _in_view(model: NoisyModel, objective: Objective, effort: float) -> float:
    """Seeing the levels cannot raise the optimum. It is `-inf` if they are too many to list."""
    seen = replace(model, observe="state")
    if plan(seen).work > IN_VIEW_WORK * effort:
        return -math.inf
    if not objective.horizon:
        return solve_directly(seen, objective.discount, TOLERANCE).bounds.lower
    operator, discount = plan(seen).build(), objective.criterion.discount
    return induct(operator, discount, objective.horizon, TOLERANCE, lambda *_: None)[0].lower


def _plan_work(model: NoisyModel) -> int:
    return math.prod(int(x.readings.any(axis=1).sum()) for x in model.parts) * model.n_states
