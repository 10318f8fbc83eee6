"""The candidates for the best known policy of a multi-site system."""

from collections.abc import Callable
from typing import Any

from cbm_baselines.dp.objective import Objective
from cbm_baselines.sites.index_policy import IndexPolicy
from cbm_baselines.sites.relaxation import relaxation
from cbm_baselines.sites.rules import own_policies
from cbm_envs.interface import Policy, System

# Pairs of a look-ahead, in steps, and a threshold, as a share of the price.
SETTINGS = ((0, 0.0), (0, 0.25), (4, 0.0), (4, 0.25))


def site_candidates(
    system: System, discount: float | None, best_of_site: Callable[[System], Any]
) -> dict[str, Policy]:
    """Policies by name. A site that cannot be solved follows `best_of_site(site)`."""
    objective = Objective(discount)
    relaxed = relaxation(system, objective)
    own = own_policies(system, objective, relaxed, best_of_site)
    if not system.cached_model.crews_bind:
        return {"each site's best known": own}
    return {
        f"index, look-ahead {steps}, threshold {share:g}": IndexPolicy(
            own, objective, relaxed, steps, share
        )
        for steps, share in SETTINGS
    }
