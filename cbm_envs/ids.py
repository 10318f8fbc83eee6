"""From an id in Gymnasium's registry to its system."""

from typing import Any

import gymnasium as gym

from cbm_envs.parameters import unknown
from cbm_envs.system import System, build_system

ENTRY_POINT = "cbm_envs.env:MaintenanceEnv"


def registered_ids() -> list[str]:
    """Every id made by `register`, users' own included."""
    return [name for name, spec in gym.registry.items() if spec.entry_point == ENTRY_POINT]


def make_system(env_id: str, parameters: dict[str, Any] | None = None) -> System:
    """The system of an id, which may be `module:id` as for `gym.make`."""
    system, settings = registered_settings(env_id)
    return build_system(system, settings | (parameters or {}))


def registered_settings(env_id: str) -> tuple[Any, dict[str, Any]]:
    """The class of an id's system, or its address, and the id's parameters."""
    module, _, name = env_id.rpartition(":")
    if module:
        __import__(module)
    if name not in registered_ids():
        raise ValueError(unknown("id", name, registered_ids()))
    settings = dict(gym.spec(name).kwargs)
    return settings.pop("system"), settings
