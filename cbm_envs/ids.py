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
    module, _, name = env_id.rpartition(":")
    if module:
        __import__(module)
    if name not in registered_ids():
        raise ValueError(unknown("id", name, registered_ids()))
    settings = dict(gym.spec(name).kwargs)
    return build_system(settings.pop("system"), settings | (parameters or {}))
