"""`cbm list`."""

from argparse import Namespace
from typing import Any

from cbm_baselines.bounds.lagrangian.decomposition import obstacle
from cbm_baselines.bounds.pomdp.grid import MAX_LEVELS
from cbm_baselines.dp.plan import plan
from cbm_baselines.heuristic_policies.belief_policies import hidden_model, is_hidden
from cbm_baselines.references import is_solvable, shipped
from cbm_baselines.references.table import Row
from cbm_envs.interface import ComponentModel, System
from cbm_envs.registry import SCALING_SERIES, make_system, registered_ids
from cbm_envs.runtime.memory import format_count
from cbm_experiments.brackets import finite
from cbm_experiments.commands import Output
from cbm_experiments.tables import table


def run(arguments: Namespace) -> Output:
    rows = [_describe(env_id) for env_id in registered_ids()]
    cells = [
        [
            row["id"],
            _count(row["n_states"]),
            _count(row["n_joint_states"]),
            row["ladder"],
            _optimum(row),
        ]
        for row in rows
    ]
    return Output(table(["id", "states", "joint states", "ladder", "optimum"], cells), rows)


def _describe(env_id: str) -> dict[str, Any]:
    """A user's own id has no row in the table, and nothing is worked out for it here."""
    system = make_system(env_id)
    row, listed = shipped(system), system.fidelity != "none"
    exact = row.exact if row else system.fidelity == "exact" and is_solvable(system)
    lower = finite(row.lower.value) if row else None
    return {
        "id": env_id,
        "n_states": plan(system.cached_model, quick=True).n_states if listed else None,
        "n_joint_states": system.cached_model.n_states if listed else None,
        "ladder": next((name for name, ids in SCALING_SERIES.items() if env_id in ids), ""),
        "reference": "optimum"
        if exact
        else "lower bound"
        if _is_bounded(system, row)
        else "best known",
        "lower": lower,
        "upper": row.upper.value if row else None,
        "upper_error": row.upper.error if row else None,
    }


def _is_bounded(system: System, row: Row | None) -> bool:
    if row:
        return finite(row.lower.value) is not None
    model = system.cached_model
    if is_hidden(system):
        return max(hidden_model(system).sizes) <= MAX_LEVELS
    return system.fidelity == "exact" and isinstance(model, ComponentModel) and not obstacle(model)


def _count(number: int | None) -> str:
    return "n/a" if number is None else format_count(number)


def _optimum(row: dict[str, Any]) -> str:
    if row["upper"] is None:
        return "n/a"
    if row["reference"] == "optimum":
        return f"{(row['lower'] + row['upper']) / 2:.6g}"
    return (
        f"{row['upper']:.6g} at most"
        if row["lower"] is None
        else f"{row['lower']:.6g} to {row['upper']:.6g}"
    )
