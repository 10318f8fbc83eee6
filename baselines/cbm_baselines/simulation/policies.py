"""The library's own policies as functions from rows of observations to checked rows of actions."""

from typing import Any

from cbm_envs.interface import Array, Policy, System


def as_rows(system: System, policy: Any) -> Policy:
    """For a batched policy without wrappers. Users' policies go through `PolicyAdapter` instead."""
    simulator = system.cached_simulator

    def act(rows: Array) -> Array:
        return simulator.check_actions(policy(simulator.show(rows.copy())), len(rows))

    return act
