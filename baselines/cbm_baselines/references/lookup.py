"""`reference`: from the shipped table if it is there, else worked out."""

import math
from typing import Any

from cbm_baselines.bounds.shares import can_bound, lower_bound
from cbm_baselines.papers.heuristics import heuristics
from cbm_baselines.references.best_known import best_known
from cbm_baselines.references.record import Reference
from cbm_baselines.references.solvable import optimum
from cbm_baselines.references.table import shipped
from cbm_baselines.solving.solver import solve
from cbm_envs.interface import System, per_system, system_of
from cbm_envs.parameters import check_number


def reference(env: Any, discount: float | None = None) -> Reference:
    """A bracket on the optimum of `env`, and the best policy that we have.

    A registered id answers at once. Other parameters are solved if that is feasible, and else get
    a bracket in seconds to a minute. With a `discount`, both ends are total costs from the start.
    """
    if discount is not None:
        discount = check_number("discount", discount, below=1)
    return _reference(system_of(env), discount)


@per_system
def _reference(system: System, discount: float | None) -> Reference:
    if row := shipped(system, discount):
        ends = row.lower, row.upper, row.method, row.exact, row.upper_error
        return Reference(
            *ends, lambda: (optimum(system, discount) or solve(system, discount=discount)).policy
        )
    best = optimum(system, discount)
    if best is not None and best.exact:
        scale = 1 if discount is None else 1 - discount
        ends = best.lower / scale, best.upper / scale, "solved", True, 0.0
        return Reference(*ends, lambda: best.policy)
    policies = heuristics(system) | ({"the grid's optimum": best.policy} if best else {})
    found = best_known(system, policies, discount)
    bounded = discount is None and can_bound(system)
    lower = lower_bound(system) if bounded else -math.inf
    method = f"{'shared costs' if bounded else 'no bound'}; {found.name}"
    return Reference(lower, found.cost, method, False, found.error, lambda: policies[found.name])
