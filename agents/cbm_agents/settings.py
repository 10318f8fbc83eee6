"""Each agent's tuned settings, chosen from `settings.toml` by the structure of a model."""

import math
import tomllib
from collections.abc import Callable
from importlib.resources import files
from typing import Any

import numpy as np

from cbm_envs.interface import Model, NoisyModel, RenewalModel, System, TableModel
from cbm_envs.parameters import check_number, is_list, unknown

OWN_AGENT_STEPS = 100_000
# Whole numbers must be at least 1 and others at least 0, but for these.
LIMITS: dict[str, dict[str, Any]] = {
    **{name: {"at_most": 1} for name in ("gamma", "initial_gamma", "gae_lambda", "value_lambda")},
    **{name: {"at_least": None} for name in ("initial_logit", "ent_coef")},
    "flat_up_to": {"at_least": 0},
}
MAY_BE_INFINITE = "flat_up_to", "max_grad_norm", "clip_range"
# The other forms in which Stable-Baselines3 takes a setting. It checks them itself.
OTHER_FORMS: dict[str, Callable[[Any], bool]] = {
    "clip_range": callable,
    "layers": lambda value: isinstance(value, dict),
    "train_freq": lambda value: isinstance(value, tuple),
}


def default_settings(agent: str, system: System) -> dict[str, Any]:
    """The agent's common settings, overlaid with those for the system's structure."""
    tables = tomllib.loads((files("cbm_agents") / "settings.toml").read_text()).get(agent)
    if tables is None:
        return {"steps": OWN_AGENT_STEPS}
    return dict(tables["default"] | tables.get(structure_of(system.cached_model), {}))


def check_settings(given: dict[str, Any], defaults: dict[str, Any]) -> dict[str, Any]:
    """A user's settings as Python's own numbers, each of the type of its default.

    Raises:
        TypeError: for a name that is not among the `defaults`.
        ValueError: for a value that its setting cannot take.
    """
    for name in given.keys() - defaults.keys():
        raise TypeError(unknown("setting", name, defaults))
    return {name: _check_setting(name, value, defaults[name]) for name, value in given.items()}


def _check_setting(name: str, value: Any, default: Any) -> Any:
    if name in OTHER_FORMS and OTHER_FORMS[name](value):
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


def structure_of(model: Model) -> str:
    """Which table of `settings.toml` suits a model. Its wear is not looked at."""
    if isinstance(model, TableModel):
        return "table"
    if isinstance(model, RenewalModel):
        return "counters"
    if isinstance(model, NoisyModel):
        return "noisy"
    if model.inspected:
        return "inspections"
    if model.waits is not None:
        return "waits"
    if all((np.diff(kind.load) > 0).all() for kind in model.kinds):
        return "coupled"
    return "components"
