"""The registered ids. What an id simulates never changes: new behaviour gets a new version."""

import sys
from typing import Any

import gymnasium as gym
from gymnasium.envs.registration import find_highest_version

from cbm_envs.ids import ENTRY_POINT, make_system, registered_ids
from cbm_envs.system import System
from cbm_envs.systems import (
    bridge,
    geometric,
    k_out_of_n,
    load_sharing,
    multi_site,
    series,
    tabular,
    tubes,
)

__all__ = [
    "ENTRY_POINT",
    "SCALING_SERIES",
    "latest_id",
    "make_system",
    "register",
    "registered_ids",
]

# The ids of each scaling series, from small to large.
SCALING_SERIES: dict[str, list[str]] = {}


def register(env_id: str, system: type[System], **parameters: Any) -> None:
    """Make `gym.make(env_id)` and `gym.make_vec(env_id)` build `system(**parameters)`.

    Args:
        env_id: The new id, such as "mine/Pumps-v0".
        system: A subclass of `System`.
        **parameters: Defaults for its fields, which keywords of `gym.make` override.

    Raises:
        gymnasium.error.Error: If the id is malformed.

    Example:
        >>> import gymnasium as gym, cbm_envs
        >>> from cbm_envs.systems.load_sharing import LoadSharing
        >>> cbm_envs.register("mine/Triple-v0", LoadSharing, n_components=3)
        >>> gym.make("mine/Triple-v0").action_space
        MultiBinary(3)
        >>> del gym.registry["mine/Triple-v0"]
    """
    # By name where possible, so that the spec survives `to_json`.
    named = getattr(sys.modules.get(system.__module__), system.__qualname__, None) is system
    gym.register(
        env_id,
        entry_point=ENTRY_POINT,
        vector_entry_point="cbm_envs.vector:MaintenanceVectorEnv",
        # No wrappers: one would accept any parameter that is set on it, and Gymnasium's checker
        # fails at every first step after a refused first reset. The env enforces the order itself.
        order_enforce=False,
        disable_env_checker=True,
        kwargs={"system": f"{system.__module__}:{system.__name__}" if named else system}
        | parameters,
    )


def latest_id(name: str) -> str:
    """The id of the newest version of a built-in case, such as `Bridge2`."""
    return f"cbm/{name}-v{find_highest_version('cbm', name) or 0}"


def _register_built_in() -> None:
    for system, cases in (
        (load_sharing.LoadSharing, load_sharing.CASES),
        (series.Series, series.CASES),
        (geometric.Geometric, geometric.CASES),
        (tubes.Tubes, tubes.CASES),
        (bridge.Bridge, bridge.CASES),
        (k_out_of_n.KOutOfN, k_out_of_n.CASES),
        (multi_site.MultiSite, multi_site.CASES),
        (tabular.Tabular, tabular.CASES),
    ):
        for case in cases:
            register(f"cbm/{case.name}", system, **case.parameters)
            if case.scaling_series:
                SCALING_SERIES.setdefault(case.scaling_series, []).append(f"cbm/{case.name}")


_register_built_in()
