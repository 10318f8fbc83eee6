"""What the tuners of heuristics share: ranking policies, and a local search over integers."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

from cbm_baselines.dp.policy_evaluation import NotTabulable, exact_rate, is_symmetric
from cbm_baselines.simulation.estimators import simulate
from cbm_baselines.simulation.policies import as_rows
from cbm_envs.interface import System

EXACT_SEARCH_UP_TO = 60_000  # states; larger searches simulate, with common random numbers


def search_rate(system: System, policy: Any) -> float:
    """A policy's average cost, accurately enough to rank it among others."""
    act = as_rows(system, policy)
    try:
        return exact_rate(system, act, is_symmetric(policy), EXACT_SEARCH_UP_TO)[1]
    except NotTabulable:
        # Each component adds its own evidence, so large systems need fewer steps.
        steps = max(40_000, 400_000 // max(3, len(system.cached_simulator.observation_sizes)))
        return simulate(system, act, steps, seed=1, n_copies=128).rate


def coordinate_descent(
    cost: Callable[[tuple[int, ...]], float], start: Sequence[int], limits: Sequence[range]
) -> tuple[int, ...]:
    """A local minimum over integers. Long ranges are tried in doubling strides, others in full."""
    cost, best = cache(cost), tuple(start)
    while True:
        before = best
        for i, allowed in enumerate(limits):
            steps = range(len(allowed)) if len(allowed) <= 12 else [1, 2, 4, 8, 16, 32, 64]
            values = {best[i] + sign * step for step in steps for sign in (1, -1)}
            trials = [
                (*best[:i], value, *best[i + 1 :]) for value in sorted(values) if value in allowed
            ]
            best = min([best, *trials], key=cost)
        if best == before:
            return best
