"""Each agent's tuned settings, chosen from `settings.toml` by the structure of a model."""

import math
import tomllib
from collections.abc import Callable
from importlib.resources import files
from typing import Any

from cbm_envs.interface import System
from cbm_envs.parameters import check_number, is_list, unknown

OWN_AGENT_STEPS = 100_000
DISCOUNTS = "gamma", "initial_gamma"
# Whole numbers must be at least 1 and others at least 0, but for these.
LIMITS: dict[str, dict[str, Any]] = {
    **{name: {"at_most": 1} for name in ("gamma", "initial_gamma", "gae_lambda", "value_lambda")},
    **{name: {"at_least": None} for name in ("initial_logit", "ent_coef")},
    "flat_up_to": {"at_least": 0},
}
MAY_BE_INFINITE = "flat_up_to", "max_grad_norm", "clip_range"
# Descriptive names that `train` accepts too, and the released keys, which files keep.
SYNONYMS = {
    "thermometer_size": "ramps",
    "rollout_length": "length",
    "trace_decay": "trace",
    "difference_coef": "contrast",
    "outlier_decay": "focus",
    "idle_probability": "sloth",
    "exploration_rate": "wander",
    "gain_scale": "individuality",
}
# The other types in which Stable-Baselines3 takes a setting. It checks them itself.
OTHER_TYPES: dict[str, Callable[[Any], bool]] = {
    "clip_range": callable,
    "layers": lambda value: isinstance(value, dict),
    "train_freq": lambda value: isinstance(value, tuple),
}


def default_settings(
    agent: str, system: System, draws: bool = False, discount: float | None = None
) -> dict[str, Any]:
    """The agent's common settings, overlaid with those for the system's structure.

    Those for an env that `draws` instances come next. A `discount` replaces the tuned one.
    """
    tables = tomllib.loads((files("cbm_agents") / "settings.toml").read_text()).get(agent)
    if tables is None:
        return {"steps": OWN_AGENT_STEPS}
    settings = dict(tables.get(system.cached_model.structure, {}))
    if settings.pop("overlay", True):
        settings = tables["default"] | settings | (tables.get("instances", {}) if draws else {})
    if discount is not None and discount < 1:
        settings |= {name: discount for name in DISCOUNTS if name in settings}
    return settings


def check_settings(given: dict[str, Any], defaults: dict[str, Any]) -> dict[str, Any]:
    """A user's settings under their released keys, each of the type of its default.

    Raises:
        TypeError: For a name that is not among the `defaults`, or a setting under both its names.
        ValueError: For a value that its setting cannot take.
    """
    checked = {}
    for name, value in given.items():
        key = SYNONYMS.get(name, name)
        if key not in defaults:
            raise TypeError(unknown("setting", name, defaults))
        if key != name and key in given:
            raise TypeError(f"{name} and {key} are the same setting, so give only one")
        checked[key] = _check_setting(name, value, defaults[key])
    return checked


def _check_setting(name: str, value: Any, default: Any) -> Any:
    if name in OTHER_TYPES and OTHER_TYPES[name](value):
        return value
    value = value.tolist() if hasattr(value, "tolist") else value  # of NumPy or torch
    if isinstance(default, list):
        if not is_list(value):
            raise ValueError(f"{name} must be a list such as {default}, got {value!r}")
        return [check_number(name, item, at_least=1, whole=True) for item in value]
    if name in MAY_BE_INFINITE and value == math.inf:
        return value
    whole = isinstance(default, int)
    limits: dict[str, Any] = {"at_least": int(whole), "whole": whole}
    return check_number(name, value, **limits | LIMITS.get(name, {}))
