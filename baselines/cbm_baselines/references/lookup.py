"""`reference`: from the shipped table if it is there, and else computed."""

from functools import partial
from pathlib import Path
from typing import Any

from cbm_baselines.bounds.methods import find_bound
from cbm_baselines.dp.objective import Objective
from cbm_baselines.dp.solution import OptimalPolicy
from cbm_baselines.dp.solver import solve
from cbm_baselines.references.best_known import best_known, rule_named
from cbm_baselines.references.record import Reference
from cbm_baselines.references.solvable import optimum
from cbm_baselines.references.storage import load_policy, policy_arrays, policy_from
from cbm_baselines.references.table import FOLDER, SOLVED, End, Row, describe, shipped, upper_end
from cbm_envs.interface import Policy, System, per_system, problem_of
from cbm_envs.parameters import check_number

TOLERANCE = 1e-6  # the solver's


def reference(env: Any, discount: float | None = None, *, effort: float = 1.0) -> Reference:
    """Bound the optimal cost from both sides, and give the best known policy.

    A registered id answers at once, from the shipped table. Other parameters are solved exactly if
    that is feasible. Otherwise they get a lower bound, and the cost of the best policy found.

    Args:
        env: An env of this package, single or vector, or a `System`.
        discount: The discount factor per unit of time. With one, both bounds are on the expected
            total cost from the initial state. Without, they are on the average cost.
        effort: Scales the work on bounds that are not shipped. Each unit takes about half a minute.

    Returns:
        The bounds, how they were found, and the policy behind the upper one.

    Raises:
        ValueError: If `discount` or `effort` is out of range, or the system has no model.
        CrossedBoundsError: If the policy costs less than the lower bound, beyond sampling noise.

    Example:
        >>> import gymnasium as gym
        >>> from cbm_baselines import reference
        >>> found = reference(gym.make("cbm_envs:cbm/LoadSharing-v0"))
        >>> found.exact, round(found.lower, 4), round(found.upper, 4)
        (True, 1.6043, 1.6043)
    """
    system, effort = problem_of(env, "reference"), check_number("effort", effort, above=0)
    return _reference(system, Objective.checked(system, discount, None).discount, effort)


@per_system
def _reference(system: System, discount: float | None, effort: float) -> Reference:
    system.cached_model.require("reference")
    if row := shipped(system, discount):
        row = row._replace(upper=upper_end(row.lower, row.upper))
        ends = row.lower.value, row.upper.value, row.method, row.exact, row.upper.error
        return Reference(*ends, partial(policy_of, system, row, FOLDER))
    best = optimum(system, discount)
    if best is not None and best.exact:
        length, kept = Objective(discount).length, _Kept(system, discount, SOLVED, best.policy)
        return Reference(best.lower * length, best.upper * length, SOLVED, True, 0.0, kept)
    bound = find_bound(system, discount, effort)
    name, policy, cost = best_known(system, discount, effort)
    lower = End(bound.value, bound.method)
    upper = upper_end(lower, End(cost.value, name, error=cost.error))
    size = abs(upper.value - system.offset * Objective(discount).length)
    exact = not upper.error and upper.value - lower.value <= TOLERANCE * size
    ends = lower.value, upper.value, describe(lower, upper), exact, upper.error
    return Reference(*ends, _Kept(system, discount, name, policy))


class _Kept:
    """Returns a policy that is already at hand. It pickles as a way to get that policy again."""

    def __init__(self, system: System, discount: float | None, name: str, policy: Policy) -> None:
        self.system, self.discount, self.name, self.policy = system, discount, name, policy

    def __call__(self) -> Policy:
        return self.policy

    def __reduce__(self) -> tuple[Any, ...]:
        if self.name == SOLVED or isinstance(self.policy, OptimalPolicy):
            return _Kept, (self.system, self.discount, self.name, self.policy)
        if arrays := policy_arrays(self.policy):
            return partial, (policy_from, self.system, arrays)
        return partial, (rule_named, self.system, self.discount, self.name)


def policy_of(system: System, row: Row, folder: Path) -> Policy:
    """The policy behind a row's upper end."""
    if row.upper.file:
        return load_policy(system, folder / row.upper.file)
    if row.exact:
        return (optimum(system, row.discount) or solve(system, discount=row.discount)).policy
    return rule_named(system, row.discount, row.upper.method)
