"""`cbm list`: the registered ids, their sizes and their optima."""

import math
from argparse import Namespace
from typing import Any

from cbm_baselines.bounds.lagrangian.decomposition import obstacle
from cbm_baselines.bounds.pomdp.grid import MAX_LEVELS
from cbm_baselines.dp.plan import plan
from cbm_baselines.references import is_solvable, shipped
from cbm_baselines.references.table import Row
from cbm_envs.interface import ComponentModel, NoisyModel, System
from cbm_envs.registry import SCALING_SERIES, make_system, registered_ids
from cbm_envs.runtime.memory import format_count
from cbm_experiments.commands import Output
from cbm_experiments.tables import table, to_json


def run(arguments: Namespace) -> Output:
    rows = [_describe(env_id) for env_id in registered_ids()]
    header = ["id", "states", "joint states", "scaling series", "optimum"]
    return Output(table(header, map(_cells, rows)), rows)


def _describe(env_id: str) -> dict[str, Any]:
    """An id as JSON, without solving anything. The key `ladder` names its scaling series."""
    system = make_system(env_id)
    row, listed = shipped(system), system.fidelity != "none"
    exact = row.exact if row else system.fidelity == "exact" and is_solvable(system)
    kind = "optimum" if exact else "lower bound" if _is_bounded(system, row) else "best known"
    kind = kind if system.cached_model.is_known else "none"
    return {
        "id": env_id,
        "n_states": plan(system.cached_model, quick=True).n_states if listed else None,
        "n_joint_states": system.cached_model.n_states if listed else None,
        "ladder": next((name for name, ids in SCALING_SERIES.items() if env_id in ids), ""),
        "reference": kind,
        "lower": to_json(row.lower.value, null=True) if row else None,
        "upper": row.upper.value if row else None,
        "upper_error": row.upper.error if row else None,
    }


def _is_bounded(system: System, row: Row | None) -> bool:
    """Whether a lower bound on its optimum is shipped, or could be computed."""
    if row:
        return math.isfinite(row.lower.value)
    model = system.cached_model
    if model.sites:
        return all(is_solvable(site) or _is_bounded(site, None) for site in model.sites)
    if model.partially_observed and system.follows_model:
        return max(model.expect(NoisyModel).sizes) <= MAX_LEVELS
    return system.fidelity == "exact" and isinstance(model, ComponentModel) and not obstacle(model)


def _cells(row: dict[str, Any]) -> list[str]:
    counts = [
        "n/a" if n is None else format_count(n) for n in (row["n_states"], row["n_joint_states"])
    ]
    return [row["id"], *counts, row["ladder"], _optimum(row)]


def _optimum(row: dict[str, Any]) -> str:
    if row["upper"] is None:
        return "n/a"
    if row["reference"] == "optimum":
        return f"{(row['lower'] + row['upper']) / 2:.6g}"
    if row["lower"] is None:
        return f"{row['upper']:.6g} at most"
    return f"{row['lower']:.6g} to {row['upper']:.6g}"
