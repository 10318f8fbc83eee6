"""The simple policies that an agent should beat: each paper's own method, or generic rules."""

from collections.abc import Callable
from typing import Any

import numpy as np

from cbm_baselines.heuristic_policies.search import tuned_control_limits
from cbm_baselines.heuristic_policies.thresholds import best_threshold
from cbm_baselines.papers import bridge, geometric, k_out_of_n, load_sharing, series, tubes
from cbm_envs.interface import (
    Array,
    ComponentModel,
    NoisyModel,
    Policy,
    System,
    TableModel,
    per_system,
    problem_of,
)
from cbm_envs.systems.bridge import Bridge
from cbm_envs.systems.geometric import Geometric
from cbm_envs.systems.load_sharing import LoadSharing
from cbm_envs.systems.series import Series
from cbm_envs.systems.tubes import Tubes

_PAPERS: dict[type, Callable[[Any], dict[str, Policy]]] = {
    LoadSharing: load_sharing.policies,
    Series: series.policies,
    Geometric: geometric.policies,
    Tubes: tubes.policies,
    Bridge: bridge.policies,
}


def heuristics(env: Any) -> dict[str, Policy]:
    """Tuned heuristics for an env, by name. They are worked out once per env."""
    return dict(_tuned(problem_of(env, "heuristics")))


@per_system
def _tuned(system: System) -> dict[str, Policy]:
    return _PAPERS.get(type(system), _generic)(system) | tuned_control_limits(system)


def _generic(system: System) -> dict[str, Policy]:
    model, sizes = system.cached_model, system.cached_simulator.action_sizes
    if isinstance(model, TableModel):
        cheapest = (model.costs / model.durations).argmin(axis=1)
        return {"myopic": lambda states: cheapest[states]}
    if isinstance(model, NoisyModel):
        return k_out_of_n.policies(system)
    if isinstance(model, ComponentModel) and not model.inspected:
        return {
            "threshold": best_threshold(system),
            "opportunistic": best_threshold(system, opportunistic=True),
        }

    def passive(observations: Array) -> Array:
        return np.zeros((len(observations), len(sizes)), np.int64)

    return {"passive": passive}
