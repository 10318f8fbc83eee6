"""Estimating rates by simulating many independent copies."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from cbm_envs._types import Array, Policy
from cbm_envs.system import System

N_COPIES = 256
DEFAULT_STEPS = 512_000
FINE_STEPS = 8 * DEFAULT_STEPS


class Estimate(NamedTuple):
    """A ratio of totals, with the half-width of its 95% confidence interval."""

    rate: float
    half_width: float


def rollout(
    system: System, act: Policy, steps: int, seed: int, n_copies: int = N_COPIES
) -> Iterator[tuple[Array, Array, Array, Array]]:
    """Yield the copies that count, with their observations, actions and outcomes, step by step.

    The all-new start flatters, so each copy first runs for 10 to 30% of its steps uncounted. The
    staggering keeps copies that wear in step from all being cut at the same phase.
    """
    engine, rng = system.engine, np.random.default_rng(seed)
    length = max(10, steps // n_copies)
    first = np.linspace(0.1 * length, 0.3 * length, n_copies).astype(int)
    last = first + int(0.7 * length)
    state = engine.start(n_copies)
    for step in range(last[-1]):
        shown = engine.observe(state)
        actions = act(shown)
        outcome = engine.step(state, actions, rng)
        if step >= first[0]:
            counted = slice(last.searchsorted(step, "right"), first.searchsorted(step, "right"))
            copies = np.arange(n_copies)[counted]
            yield copies, shown[counted], actions[counted], outcome[:, counted]


def simulate(
    system: System,
    act: Policy,
    steps: int = DEFAULT_STEPS,
    seed: int = 0,
    measure: Callable[[Array, Array], Array] | None = None,
    n_copies: int = N_COPIES,
) -> Estimate:
    """The rate of cost, or of `measure(observations, actions)`, per unit of time."""
    from scipy.special import stdtrit

    totals, times = np.zeros((2, n_copies))
    for copies, shown, actions, outcome in rollout(system, act, steps, seed, n_copies):
        totals[copies] += outcome[0] if measure is None else measure(shown, actions)
        times[copies] += outcome[1]
    rate = totals.sum() / times.sum()
    error = (totals - rate * times).std(ddof=1) / np.sqrt(n_copies) / times.mean()
    return Estimate(float(rate), float(stdtrit(n_copies - 1, 0.975) * error))
