"""Each agent's tuned settings, chosen from `settings.toml` by the structure of a model."""

import tomllib
from importlib.resources import files
from typing import Any

import numpy as np

from cbm_envs.interface import Model, NoisyModel, RenewalModel, System, TableModel

OWN_AGENT_STEPS = 100_000


def default_settings(agent: str, system: System) -> dict[str, Any]:
    """The agent's common settings, overlaid with those for the system's structure."""
    tables = tomllib.loads((files("cbm_agents") / "settings.toml").read_text()).get(agent)
    if tables is None:
        return {"steps": OWN_AGENT_STEPS}
    return dict(tables["default"] | tables.get(structure_of(system.laws), {}))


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
