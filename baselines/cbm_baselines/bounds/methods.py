"""`lower_bound`: the choice of a method by a system's structure."""

import math
from collections.abc import Callable
from itertools import takewhile
from typing import Any, NamedTuple

from cbm_baselines.bounds.continuous import series, tubes
from cbm_baselines.bounds.covering import UnverifiableError
from cbm_baselines.bounds.direct import rests_on_unproven_symmetry, settling_bound, solve_directly
from cbm_baselines.bounds.lagrangian.coupling import CouplingVariable
from cbm_baselines.bounds.lagrangian.decomposition import FEWEST_ROUNDS, obstacle, split
from cbm_baselines.bounds.lagrangian.sizing import alone_seconds
from cbm_baselines.bounds.pomdp.bracket import bracket_of
from cbm_baselines.dp.objective import Objective
from cbm_baselines.dp.plan import plan
from cbm_baselines.heuristic_policies.belief_policies import is_hidden
from cbm_envs.interface import (
    ComponentModel,
    Model,
    NoisyModel,
    System,
    TableModel,
    per_system,
    problem_of,
)
from cbm_envs.parameters import check_number
from cbm_envs.runtime.memory import TooLargeError
from cbm_envs.systems.series import Series
from cbm_envs.systems.tubes import Tubes

SECONDS = 10.0  # of one core, for each unit of effort

# For systems whose simulator knows more than their model: finite models that cost no more, each
# with its name, from coarse to fine. A subclass may simulate anything, so it has none.
OPTIMISTIC: dict[type, Callable[[Any], list[tuple[str, ComponentModel]]]] = {
    Series: series.optimistic_models,
    Tubes: tubes.optimistic_models,
}


class Bound(NamedTuple):
    """Where no method applies the value is `-inf`, and `method` says why."""

    value: float
    method: str


def lower_bound(env: Any, *, effort: float = 1.0, discount: float | None = None) -> float:
    """A cost rate that no policy can beat; with a `discount`, a total cost from the start.

    effort: each unit allows about ten seconds of one core, for larger blocks or finer grids.
    """
    system = problem_of(env, "lower_bound")
    effort = check_number("effort", effort, above=0)
    found = find_bound(system, Objective.checked(system, discount, None).discount, effort)
    if found.value == -math.inf:
        raise ValueError(f"there is no lower bound for this system: {found.method}")
    return found.value


@per_system
def find_bound(system: System, discount: float | None, effort: float) -> Bound:
    seconds = SECONDS * effort
    if system.fidelity == "exact":
        return _of_model(system.cached_model, discount, seconds)
    if is_hidden(system):
        ends = bracket_of(system, Objective(discount), effort)
        return Bound(ends.lower, ends.lower_method)
    models = OPTIMISTIC.get(type(system), lambda _: [])(system)
    if not models:
        return Bound(-math.inf, "no finite model is known to cost less than what it simulates")
    whole = list(takewhile(lambda x: _fits(x[1], seconds), models))
    finer = list(takewhile(lambda x: _splits(x[1], seconds), models[len(whole) + 1 :]))
    # The whole on a coarse grid may lose more than blocks on a fine one.
    tried = [
        (_of_model(x, discount, seconds), name) for name, x in whole[-1:] + finer[-1:] or models[:1]
    ]
    found, name = max(tried)
    return Bound(found.value, f"{name}, {found.method}")


def _splits(model: ComponentModel, seconds: float) -> bool:
    """Whether there is time to tune prices for its components on their own."""
    n_signals = CouplingVariable(model).count
    each = sum(alone_seconds(part.n_levels, n_signals) for part in model.kinds)
    return FEWEST_ROUNDS * each <= max(seconds, 1.0) and not obstacle(model)


def _fits(model: Model, seconds: float) -> bool:
    if plan(model, quick=True).work > 10**12:
        return False
    try:
        chosen = plan(model)
        if chosen.seconds() <= seconds:
            chosen.require_memory()
    except TooLargeError:
        return False
    return chosen.seconds() <= seconds and not rests_on_unproven_symmetry(model)


def _of_model(model: Model, discount: float | None, seconds: float) -> Bound:
    if isinstance(model, TableModel) and discount is None:
        return Bound(settling_bound(model), "end components")
    if _fits(model, seconds) or isinstance(model, TableModel):
        return Bound(solve_directly(model, discount).bounds.lower, "solved whole")
    if isinstance(model, NoisyModel):
        return Bound(-math.inf, "it is too large to solve, and blocks need its levels hidden")
    if not isinstance(model, ComponentModel):
        return Bound(-math.inf, "it is too large to solve at this effort, and has no components")
    if reason := obstacle(model):
        return Bound(-math.inf, reason)
    try:
        found = split(model, discount, seconds)
    except UnverifiableError as error:
        return Bound(-math.inf, str(error))
    return Bound(found.bound, f"blocks of {found.size}")
