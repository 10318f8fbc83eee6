"""The best of several policies, and what it costs."""

import math
from typing import NamedTuple

import numpy as np

from cbm_baselines.rates.exact import NotTabulable, exact_rate, is_symmetric
from cbm_baselines.rates.policies import as_rows
from cbm_baselines.rates.simulation import FINE_STEPS, simulate
from cbm_envs.interface import Policy, System
from cbm_envs.machine.memory import TooLargeError


class Measured(NamedTuple):
    """A policy's cost, with the half-width of its 95% interval if it was simulated."""

    cost: float
    error: float
    name: str


def best_known(system: System, policies: dict[str, Policy], discount: float | None) -> Measured:
    """The winner is measured afresh, so that the luck that made it win is not in its cost."""
    rough = [_measure(system, *x, discount, FINE_STEPS // 8, 1) for x in policies.items()]
    best = min(rough)
    if not best.error:
        return best
    return _measure(system, best.name, policies[best.name], discount, FINE_STEPS, 2)


def _measure(
    system: System, name: str, policy: Policy, discount: float | None, steps: int, seed: int
) -> Measured:
    act = as_rows(system, policy)
    if discount is not None:
        return Measured(*_discounted(system, act, discount, steps, seed), name)
    try:
        return Measured(exact_rate(system, act, is_symmetric(policy))[1], 0.0, name)
    except (NotTabulable, TooLargeError):
        found = simulate(system, act, steps, seed)
        return Measured(found.rate, found.half_width, name)


def _discounted(
    system: System, act: Policy, discount: float, steps: int, seed: int
) -> tuple[float, float]:
    engine, rng = system.engine, np.random.default_rng(seed)
    n_copies = min(max(64, int(steps * (1 - discount) / 16)), 8192)
    state, totals, weights = engine.start(n_copies), np.zeros(n_copies), np.ones(n_copies)
    while weights.max() > 1e-7:
        outcome = engine.step(state, act(engine.observe(state)), rng)
        totals += weights * outcome[0]
        weights *= discount ** outcome[1]
    return float(totals.mean()), 2 * float(totals.std(ddof=1)) / math.sqrt(n_copies)
