"""`cbm list`."""

from argparse import Namespace

from cbm_baselines.bounds.shares import can_bound
from cbm_baselines.references import is_solvable
from cbm_baselines.solving.plan import plan
from cbm_envs.machine.memory import format_count
from cbm_envs.registry import LADDERS, make_system, registered_ids
from cbm_experiments.commands import Output
from cbm_experiments.tables import table


def run(arguments: Namespace) -> Output:
    rows = []
    for env_id in registered_ids():
        system = make_system(env_id)
        reference = "lower bound" if can_bound(system) else "best known"
        if system.fidelity == "exact" and is_solvable(system):
            reference = "optimum"
        listed = system.fidelity != "none"
        rows.append({
            "id": env_id,
            "n_states": plan(system.laws, quick=True).n_states if listed else None,
            "n_joint_states": system.laws.n_states if listed else None,
            "ladder": next((name for name, ids in LADDERS.items() if env_id in ids), ""),
            "reference": reference,
        })  # fmt: skip
    cells = [
        [format_count(x) if isinstance(x, int) else "n/a" if x is None else x for x in row.values()]
        for row in rows
    ]
    return Output(table(["id", "states", "joint states", "ladder", "scored against"], cells), rows)
