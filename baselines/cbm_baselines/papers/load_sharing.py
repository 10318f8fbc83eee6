"""The policies that Olde Keizer (2016, section 6.4) compares with the optimum, and two more."""

from dataclasses import replace
from functools import cache
from typing import Any

from cbm_baselines.dp.plan import plan
from cbm_baselines.dp.solver import solve
from cbm_baselines.heuristic_policies.local_search import coordinate_descent, search_rate
from cbm_baselines.heuristic_policies.thresholds import ThresholdPolicy, common_thresholds
from cbm_envs.interface import Policy, system_of
from cbm_envs.systems.load_sharing import LoadSharing

__all__ = ["ignoring_load_sharing"]


def ignoring_load_sharing(env: Any) -> Policy:
    """The policy that would be optimal if components did not share their load (Table 6.6).

    Args:
        env: A load-sharing environment or system.

    Returns:
        The optimal policy of the same system with `load_sharing=0`.

    Raises:
        TypeError: If `env` is another system.

    Example:
        >>> import gymnasium as gym
        >>> from cbm_baselines import evaluate
        >>> from cbm_baselines.papers.load_sharing import ignoring_load_sharing
        >>> env = gym.make("cbm/LoadSharing-v0")
        >>> round(evaluate(env, ignoring_load_sharing(env)).gap, 3)
        0.024
    """
    return solve(replace(system_of(env, LoadSharing), load_sharing=0)).policy


def best_quorum(system: LoadSharing) -> ThresholdPolicy:
    """Replace only once several components are due, which suits a fleet with redundancy.

    The search is local. It first finds a quorum for each of the top three levels, since the best
    quorum changes with the level, and then tunes the opportunistic threshold too.
    """
    top, quorums = system.failure_level, range(1, system.n_components + 1)
    start = max(1, 2 * (system.n_components - system.min_working) // 3)

    def rule(x: tuple[int, ...]) -> ThresholdPolicy:
        return ThresholdPolicy(x[0], x[1], quorum=x[2])

    def only(value: int) -> range:
        return range(value, value + 1)

    cost = cache(lambda x: search_rate(system, rule(x)))
    pairs = [(due, (due + 1) // 2) for due in range(max(1, top - 2), top + 1)]
    best = min(
        (coordinate_descent(cost, (*x, start), [*map(only, x), quorums]) for x in pairs), key=cost
    )
    return rule(coordinate_descent(cost, best, [only(best[0]), range(1, best[0] + 1), quorums]))


def policies(system: LoadSharing) -> dict[str, Policy]:
    found = common_thresholds(system)
    if system.n_components > 2:
        found["quorum"] = best_quorum(system)
    if system.load_sharing and plan(system.cached_model, quick=True).n_states <= 100_000:
        found["ignore load sharing"] = ignoring_load_sharing(system)
    return found
