"""`reference`: from the shipped table if it is there, else worked out."""

from functools import partial
from pathlib import Path
from typing import Any

from cbm_baselines.bounds.methods import find_bound
from cbm_baselines.references.best_known import best_known, rule_named
from cbm_baselines.references.record import Reference
from cbm_baselines.references.solvable import optimum
from cbm_baselines.references.storage import load_policy
from cbm_baselines.references.table import FOLDER, SOLVED, Row, describe, shipped
from cbm_baselines.solving.objective import Objective
from cbm_baselines.solving.solver import solve
from cbm_envs.interface import Policy, System, per_system, system_of
from cbm_envs.parameters import check_number

TOLERANCE = 1e-6  # the solver's


def reference(env: Any, discount: float | None = None, *, effort: float = 1.0) -> Reference:
    """A bracket on the optimum of `env`, and the best policy that we have.

    A registered id answers at once. Other parameters are solved if that is feasible, and else get
    a bracket, which takes about half a minute for each unit of `effort`. With a `discount`, both
    ends are total costs from the start.
    """
    system, effort = system_of(env), check_number("effort", effort, above=0)
    return _reference(system, Objective.checked(system, discount, None).discount, effort)


@per_system
def _reference(system: System, discount: float | None, effort: float) -> Reference:
    if row := shipped(system, discount):
        ends = row.lower.value, row.upper.value, row.method, row.exact, row.upper.error
        return Reference(*ends, partial(policy_of, system, row, FOLDER))
    best = optimum(system, discount)
    if best is not None and best.exact:
        length = Objective(discount).length
        return Reference(
            best.lower * length, best.upper * length, SOLVED, True, 0.0, lambda: best.policy
        )
    bound = find_bound(system, discount, effort)
    name, policy, (upper, error) = best_known(system, discount, effort)
    exact = not error and upper - bound.value <= TOLERANCE * abs(upper)
    # A sample can fall below a tight bound, where the truth cannot.
    ends = bound.value, max(upper, bound.value), describe(bound.method, name), exact, error
    return Reference(*ends, lambda: policy)


def policy_of(system: System, row: Row, folder: Path) -> Policy:
    """The policy behind a row's upper end."""
    if row.upper.file:
        return load_policy(system, folder / row.upper.file)
    if row.exact:
        return (optimum(system, row.discount) or solve(system, discount=row.discount)).policy
    return rule_named(system, row.discount, row.upper.method)
