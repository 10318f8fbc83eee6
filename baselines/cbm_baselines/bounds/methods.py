"""`lower_bound`: the choice of a method by a system's structure."""

import math
from itertools import takewhile
from typing import Any, NamedTuple

from cbm_baselines.bounds.continuous.methods import optimistic_models
from cbm_baselines.bounds.covering import UnverifiableError
from cbm_baselines.bounds.direct import (
    end_component_bound,
    rests_on_unproven_symmetry,
    solve_directly,
)
from cbm_baselines.bounds.lagrangian.coupling import CouplingVariable
from cbm_baselines.bounds.lagrangian.decomposition import MIN_ROUNDS, lagrangian_bound, obstacle
from cbm_baselines.bounds.lagrangian.sizing import single_seconds
from cbm_baselines.bounds.pomdp.bracket import bracket_of
from cbm_baselines.dp.objective import Objective
from cbm_baselines.dp.plan import plan
from cbm_baselines.sites.relaxation import relaxation
from cbm_envs.interface import ComponentModel, Model, System, TableModel, per_system, problem_of
from cbm_envs.parameters import check_number
from cbm_envs.runtime.memory import TooLargeError

SECONDS = 10.0  # of one core, for each unit of effort


class Bound(NamedTuple):
    """Where no method applies the value is `-inf`, and `method` says why."""

    value: float
    method: str


def lower_bound(env: Any, *, effort: float = 1.0, discount: float | None = None) -> float:
    """A proven lower bound on the cost of every policy, for systems of any size.

    A small system is solved. A large one gets a Lagrangian decomposition into blocks of components,
    one with hidden or continuous wear an information relaxation, and sites with scarce crews a
    Lagrangian relaxation.

    Args:
        env: A cbm environment, or its system.
        effort: Each unit allows about ten seconds of one core, for larger blocks or finer grids.
        discount: A discount factor per unit of time. By default the cost is the long-run average.

    Returns:
        A bound on the average cost per unit of time or, with a `discount`, on the expected total
        cost from the start.

    Raises:
        ValueError: If an argument is out of range, no method applies to the system, or what one of
            its shared costs declares is false.
        TooLargeError: If the blocks that `effort` allows do not fit in memory.

    Example:
        >>> import gymnasium as gym
        >>> from cbm_baselines import lower_bound
        >>> round(lower_bound(gym.make("cbm/Fleet4-v0")), 3)
        3.386
    """
    system = problem_of(env, "lower_bound")
    system.cached_model.require("lower_bound")
    effort = check_number("effort", effort, above=0)
    found = find_bound(system, Objective.checked(system, discount, None).discount, effort)
    if found.value == -math.inf:
        raise ValueError(f"there is no lower bound for this system: {found.method}")
    return found.value


@per_system
def find_bound(system: System, discount: float | None, effort: float) -> Bound:
    seconds = SECONDS * effort
    if system.cached_model.sites:
        return _of_sites(system, discount, effort)
    if system.fidelity == "exact":
        return _of_model(system.cached_model, discount, seconds)
    if system.cached_model.partially_observed:
        bracket = bracket_of(system, Objective(discount), effort)
        return Bound(bracket.lower, bracket.lower_method)
    if system.cached_model.has_repairs:
        return Bound(-math.inf, "the bounds for continuous or hidden wear do not take repairs")
    models = list(optimistic_models(system).items())
    if not models:
        return Bound(-math.inf, "no finite model is known to cost less than what it simulates")
    solvable = list(takewhile(lambda x: _fits(x[1], seconds), models))
    finer = list(takewhile(lambda x: _splits(x[1], seconds), models[len(solvable) + 1 :]))
    # Solving a coarse model may lose more than decomposing a fine one, so both are tried.
    tried = solvable[-1:] + finer[-1:] or models[:1]
    found, name = max((_of_model(model, discount, seconds), name) for name, model in tried)
    return Bound(found.value, f"{name}, {found.method}")


def _of_sites(system: System, discount: float | None, effort: float) -> Bound:
    """A site that cannot be solved adds its own bound, as if its visits needed no crew."""
    relaxed = relaxation(system, Objective(discount))
    pairs = zip(system.cached_model.sites, relaxed.sites, strict=True)
    others = [find_bound(site, discount, effort) for site, solved in pairs if not solved]
    for bound in others:
        if bound.value == -math.inf:
            return Bound(-math.inf, f"a site has no bound: {bound.method}")
    method = f"a price of {relaxed.price:.3g} on visits" if relaxed.price else "each site alone"
    return Bound(math.fsum([relaxed.bound, *(bound.value for bound in others)]), method)


def _splits(model: ComponentModel, seconds: float) -> bool:
    """Whether there is time to optimise the multipliers for subproblems of one component."""
    n_modes = CouplingVariable(model).count
    each = sum(single_seconds(kind.n_levels, n_modes) for kind in model.kinds)
    return MIN_ROUNDS * each <= max(seconds, 1.0) and not obstacle(model)


def _fits(model: Model, seconds: float) -> bool:
    """Whether the model can be solved in that time, with a proven result."""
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
    if model.may_be_multichain and discount is None:
        return Bound(end_component_bound(model.expect(TableModel)), "end components")
    if model.may_be_multichain or _fits(model, seconds):
        return Bound(solve_directly(model, discount).bounds.lower, "solved whole")
    if not model.components:
        return Bound(-math.inf, "it is too large to solve at this effort, and has no components")
    if not (model.deterministic_actions or model.has_repairs):
        return Bound(-math.inf, "it is too large to solve, and blocks need its levels hidden")
    model = model.expect(ComponentModel)
    if reason := obstacle(model):
        return Bound(-math.inf, reason)
    try:
        found = lagrangian_bound(model, discount, seconds)
    except UnverifiableError as error:
        return Bound(-math.inf, str(error))
    return Bound(found.bound, f"blocks of {found.size}")
