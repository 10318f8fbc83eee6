"""Estimating rates by simulating many independent copies."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from cbm_envs.interface import Array, Policy, System

N_COPIES, FEWEST_COPIES = 256, 16
DEFAULT_STEPS = 512_000
FINE_STEPS = 8 * DEFAULT_STEPS


class Estimate(NamedTuple):
    """A ratio of totals, with the half-width of its 95% confidence interval.

    It is `drifting` if the early and late halves of the runs differ by far more than chance.
    """

    rate: float
    half_width: float
    drifting: bool


def count_copies(system: System, steps: int) -> int:
    """Many, for speed; but fewer and longer runs for a system that is slow to forget its start."""
    return min(max(steps // system.settling_steps, FEWEST_COPIES), N_COPIES)


def rollout(
    system: System, act: Policy, steps: int, seed: int, n_copies: int
) -> Iterator[tuple[tuple[Array, Array], Array, Array, Array]]:
    """Yield the copies that count, with their observations, actions and outcomes, step by step.

    Copies come as an index: the half of its run that each is in, and its number.
    The all-new start flatters, so each copy first runs for 10 to 30% of its steps uncounted. The
    staggering keeps copies that wear in step from all being cut at the same phase.
    """
    engine, rng = system.engine, np.random.default_rng(seed)
    length = max(10, steps // n_copies)
    first = np.linspace(0.1 * length, 0.3 * length, n_copies).astype(int)
    last = first + int(0.7 * length)
    middle = (first + last) / 2
    state = engine.start(n_copies)
    for step in range(last[-1]):
        shown = engine.observe(state)
        actions = act(shown)
        outcome = engine.step(state, actions, rng)
        if step >= first[0]:
            counted = slice(last.searchsorted(step, "right"), first.searchsorted(step, "right"))
            copies = (step >= middle[counted]).astype(int), np.arange(n_copies)[counted]
            yield copies, shown[counted], actions[counted], outcome[:, counted]


def simulate(
    system: System,
    act: Policy,
    steps: int = DEFAULT_STEPS,
    seed: int = 0,
    measure: Callable[[Array, Array], Array] | None = None,
    n_copies: int | None = None,
) -> Estimate:
    """The rate of cost, or of `measure(observations, actions)`, per unit of time."""
    from scipy.special import stdtrit

    n_copies = n_copies or count_copies(system, steps)
    halves, clocks = np.zeros((2, 2, n_copies))
    for copies, shown, actions, outcome in rollout(system, act, steps, seed, n_copies):
        halves[copies] += outcome[0] if measure is None else measure(shown, actions)
        clocks[copies] += outcome[1]
    totals, times = halves.sum(axis=0), clocks.sum(axis=0)
    rate = totals.sum() / times.sum()
    error = (totals - rate * times).std(ddof=1) / np.sqrt(n_copies) / times.mean()
    early, late = halves - rate * clocks
    chance = 4 * (late - early).std(ddof=1) / np.sqrt(n_copies) + 1e-9 * abs(totals).mean()
    drifting = bool(abs((late - early).mean()) > chance)
    return Estimate(float(rate), float(stdtrit(n_copies - 1, 0.975) * error), drifting)
