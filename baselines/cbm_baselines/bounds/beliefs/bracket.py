"""Both ends together: the whole system if it is small, else blocks."""

import math
from typing import NamedTuple

import numpy as np

from cbm_baselines.bounds.beliefs.blocks import block_bound
from cbm_baselines.bounds.beliefs.control import PlanControl
from cbm_baselines.bounds.beliefs.grid import MAX_LEVELS
from cbm_baselines.bounds.beliefs.placing import grid_bound
from cbm_baselines.bounds.beliefs.plans import Planner, Plans
from cbm_baselines.bounds.beliefs.priced import PricedRule, best_price
from cbm_baselines.bounds.beliefs.upper import PlanSearch, prove
from cbm_baselines.rates.noisy import Control, rule_cost
from cbm_baselines.rules.beliefs import BeliefRule, OnBeliefs
from cbm_baselines.solving.objective import Objective
from cbm_envs.interface import NoisyModel

# At an effort of 1, which takes some seconds, for four components of three levels.
N_BELIEFS, N_POINTS, N_STEPS = 2_000, 1_000_000, 4_000
SIMULATED = 2_000_000  # steps times components
PLAN_WORK = 625 * 81  # their branches times their states
MOST_PLAN_WORK = 250 * PLAN_WORK
MOST_BELIEFS = 12_000


class BeliefBracket(NamedTuple):
    """`lower` is proven. So is `upper`, unless it has the `upper_error` of a 95% interval.

    `recipe` is what `follow` needs to make the policy again: its plans, or its price.
    """

    lower: float
    upper: float
    upper_error: float
    method: str
    recipe: Plans | float


class Guide(NamedTuple):
    """The rule behind an upper end, and its values as a control."""

    rule: BeliefRule
    control: Control


def why_no_bracket(model: NoisyModel) -> str:
    """The reason, or nothing if there is one."""
    if max(model.sizes) > MAX_LEVELS:
        return f"grids of beliefs cover components of up to {MAX_LEVELS} levels"
    return ""


def is_small(model: NoisyModel) -> bool:
    """Whether the whole system can be planned for."""
    return len(model.sizes) <= 6 and _plan_work(model) <= MOST_PLAN_WORK


def bracket(
    model: NoisyModel, objective: Objective, effort: float = 4, width: float = 0.0
) -> BeliefBracket:
    """Work grows in proportion to `effort`, but stops once the relative `width` is reached.

    Where `why_no_bracket` gives a reason, the lower end is `-inf`.
    """
    if not model.hidden:
        raise ValueError("these levels are in view: solve() finds their optimum")
    if is_small(model):
        return _whole(model, objective, effort, width)
    return _in_blocks(model, objective, effort)


def follow(model: NoisyModel, objective: Objective, recipe: Plans | float) -> Guide:
    """Under a horizon, the rule is the one for the same discount without it."""
    endless = _endless(objective)
    if isinstance(recipe, Plans):
        planner = Planner(model)
        plans = prove(planner, endless, recipe).rule
        return Guide(plans, PlanControl(planner, endless, plans))
    priced = PricedRule(model, endless, recipe)
    return Guide(priced, priced)


def _whole(model: NoisyModel, objective: Objective, effort: float, width: float) -> BeliefBracket:
    endless = _endless(objective)
    search, n_beliefs = PlanSearch(model, endless), 16
    # A horizon takes a backup per step, where the others take some tens in all.
    per_backup = 1 / max(1, (objective.horizon or 0) / 20)
    lower, upper, sizes = -math.inf, math.inf, ""
    for spent in effort / 4.0 ** np.arange(max(0, math.ceil(math.log(16 * effort, 4))), -1, -1):
        share = spent * per_backup
        wanted = N_BELIEFS * math.sqrt(share) * (PLAN_WORK / _plan_work(model)) ** 0.3
        while n_beliefs < min(wanted, MOST_BELIEFS):
            n_beliefs = math.ceil(min(2 * n_beliefs, wanted, MOST_BELIEFS))
            search.improve(n_beliefs)
        horizon = objective.horizon
        upper = min(upper, search.total(horizon) if horizon else search.best.bound)
        if why_no_bracket(model):
            continue
        n_points = N_POINTS * share * 3.0 ** (4 - len(model.sizes))
        tolerance = min(5e-4 * abs(upper), (upper - lower) / 40)
        steps = round(N_STEPS * math.sqrt(spent))
        found = grid_bound(model, objective, search.best.rule, n_points, tolerance, steps)
        if found.bound > lower:
            lower, sizes = found.bound, " x ".join(map(str, found.values.shape))
        if upper - lower <= width * abs(upper):
            break
    plans = search.best.plans
    below = why_no_bracket(model) or f"a grid of {sizes} beliefs"
    above = "a plan for the horizon" if objective.horizon else f"{len(plans.actions)} plans"
    return BeliefBracket(lower, upper, 0.0, f"{below}; {above}", plans)


def _in_blocks(model: NoisyModel, objective: Objective, effort: float) -> BeliefBracket:
    endless, steps = _endless(objective), int(SIMULATED * effort / len(model.sizes))
    rule = PricedRule(model, endless, best_price(model, endless, steps // 20))
    upper = rule_cost(model, objective, OnBeliefs(rule), steps, seed=2, control=rule)
    lower, below = -math.inf, why_no_bracket(model)
    if not below:
        tolerance = 1e-3 * abs(upper.mean)
        lower, below = block_bound(model, objective, rule, N_POINTS * effort / 4, tolerance)
    return BeliefBracket(lower, *upper, f"{below}; a price on failure", rule.price)


def _endless(objective: Objective) -> Objective:
    return Objective(None if objective.discount == 1 else objective.discount)


def _plan_work(model: NoisyModel) -> int:
    return math.prod(int(x.readings.any(axis=1).sum()) for x in model.parts) * model.n_states
