"""Our own policies as functions from rows of observations to checked rows of actions."""

from typing import Any

from cbm_envs.interface import Array, Policy, System


def as_rows(system: System, policy: Any) -> Policy:
    """For a function of batches that needs no wrappers. Users' policies go through `Entrant`."""
    engine = system.engine

    def act(rows: Array) -> Array:
        return engine.check_actions(policy(engine.show(rows.copy())), len(rows))

    return act
