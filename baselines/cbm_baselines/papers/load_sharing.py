"""The policies that Olde Keizer (2016, section 6.4) compares with the optimum."""

from dataclasses import replace
from typing import Any

from cbm_baselines.forms.plan import plan
from cbm_baselines.solver import solve
from cbm_baselines.thresholds import best_threshold
from cbm_envs._types import Policy
from cbm_envs.system import system_of
from cbm_envs.systems.load_sharing import LoadSharing

__all__ = ["ignoring_load_sharing"]


def ignoring_load_sharing(env: Any) -> Policy:
    """The policy that would be optimal if components did not share their load (Table 6.6)."""
    return solve(replace(system_of(env, LoadSharing), load_sharing=0)).policy


def policies(system: LoadSharing) -> dict[str, Policy]:
    found: dict[str, Policy] = {
        "threshold": best_threshold(system),
        "opportunistic": best_threshold(system, opportunistic=True),
    }
    if system.load_sharing and plan(system.laws, quick=True).n_states <= 100_000:
        found["ignore load sharing"] = ignoring_load_sharing(system)
    return found
