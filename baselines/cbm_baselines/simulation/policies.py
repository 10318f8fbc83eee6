"""The library's own policies as functions from rows of observations to checked rows of actions."""

from typing import Any

import numpy as np

from cbm_envs.interface import Array, Policy, System


def as_rows(system: System, policy: Any) -> Policy:
    """For a batched policy without wrappers. Users' policies go through `PolicyAdapter` instead."""
    simulator = system.cached_simulator

    def act(rows: Array) -> Array:
        return simulator.check_actions(policy(simulator.show(rows.copy())), len(rows))

    return act


def within_capacity(system: System, observations: Any, bits: Array) -> Array:
    """The replacement `bits [..., component]` of one observation or a batch that are served."""
    simulator, n = system.cached_simulator, bits.shape[-1]
    if not simulator.limited:
        return bits
    rows = simulator.check_observations(observations)[0]
    actions = np.zeros((len(rows), len(simulator.action_sizes)))
    actions[:, :n] = bits
    return simulator.feasible(rows, actions)[:, :n].reshape(bits.shape).astype(bits.dtype)
