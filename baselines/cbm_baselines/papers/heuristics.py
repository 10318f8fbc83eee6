"""The heuristics that an agent should beat: each paper's own method, or generic policies."""

from collections.abc import Callable
from typing import Any

import numpy as np

from cbm_baselines.heuristic_policies.search import tuned_control_limits
from cbm_baselines.heuristic_policies.thresholds import common_thresholds
from cbm_baselines.papers import bridge, geometric, k_out_of_n, load_sharing, series, tubes
from cbm_baselines.sites.rules import site_rules
from cbm_envs.interface import (
    ComponentModel,
    Model,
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


def heuristics(env: Any) -> dict[str, Policy]:
    """Tune the heuristic policies that apply to an environment. The result is cached.

    Args:
        env: An environment or a system.

    Returns:
        The policies by name. Each system's page in the manual lists its own.

    Example:
        >>> import gymnasium as gym
        >>> from cbm_baselines import heuristics
        >>> list(heuristics(gym.make("cbm/LoadSharing-v0")))
        ['threshold', 'opportunistic', 'ignore load sharing']
    """
    return dict(_tuned(problem_of(env, "heuristics")))


@per_system
def _tuned(system: System) -> dict[str, Policy]:
    if system.cached_model.sites:
        return site_rules(system, lambda site: list(_tuned(site).values())[-1])
    classes = type(system), *type(system.cached_model).__mro__
    method = next(_METHODS[known] for known in classes if known in _METHODS)
    return method(system) | tuned_control_limits(system)


def _myopic(system: System) -> dict[str, Policy]:
    model = system.cached_model.expect(TableModel)
    cheapest = (model.costs / model.durations).argmin(axis=1)
    return {"myopic": lambda states: cheapest[states]}


def _thresholds(system: System) -> dict[str, Policy]:
    if system.cached_model.expect(ComponentModel).inspected:
        return _passive(system)
    return common_thresholds(system)


def _passive(system: System) -> dict[str, Policy]:
    width = len(system.cached_simulator.action_sizes)
    return {"passive": lambda observations: np.zeros((len(observations), width), np.int64)}


# A paper's system gets its paper's method, and any other system the default for its model.
_METHODS: dict[type, Callable[[Any], dict[str, Policy]]] = {
    LoadSharing: load_sharing.policies,
    Series: series.policies,
    Geometric: geometric.policies,
    Tubes: tubes.policies,
    Bridge: bridge.policies,
    NoisyModel: k_out_of_n.policies,
    ComponentModel: _thresholds,
    TableModel: _myopic,
    Model: _passive,
}
