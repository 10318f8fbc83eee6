"""Raising a bound by its prices: a level bundle method, which only ever proposes weights."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cbm_baselines.bounds.lagrangian.multipliers import Pricing
from cbm_envs.interface import Array

MAX_WEIGHTS, MAX_PLANES = 1500, 600
LOOSE = 30.0  # how much more freely a block's level moves than a weight


class Plane(NamedTuple):
    """One block's part of the bound is `height` at the weights tried, and nowhere above this."""

    height: float
    at: Array  # the weights that bear on it
    slopes: Array


def tune(
    pricing: Pricing,
    planes_at: Callable[[Array], list[Plane]],
    weights: Array,
    units: Array,
    rate: float,
    rounds: int,
    first_gain: float,
) -> Array:
    """The best weights found in so many rounds, for a system that spends about `rate`.

    The bound is concave in the weights. Each round tries those nearest to the best so far at which
    all planes seen allow it to gain a goal. The goal falls when trials fail, and rises otherwise.
    """
    goal = first_gain * rate
    seen: list[tuple[Array, list[Plane]]] = []
    best, heights, trial = weights, np.array([-np.inf]), weights
    for _ in range(rounds):
        planes = planes_at(trial)
        seen = [*seen[-max(3, MAX_PLANES // len(planes)) :], (trial, planes)]
        found = np.array([plane.height for plane in planes])
        gain = found.sum() - heights.sum()
        if gain > 0:
            best, heights = trial, found
        if len(seen) > 1:
            goal *= 1.6 if gain > goal / 2 else 1 if gain > 0 else 0.85
        while (step := _nearest(pricing, seen, best, heights, goal, units, rate)) is None:
            goal /= 2
            if goal < 1e-6 * rate:
                return best
        trial = pricing.balanced(best + step)
    return best


def _nearest(
    pricing: Pricing,
    seen: list[tuple[Array, list[Plane]]],
    best: Array,
    heights: Array,
    goal: float,
    units: Array,
    rate: float,
) -> Array | None:
    """The shortest step that may gain `goal`, unless it is too long. Each block has a level too."""
    n, level_unit = len(best), LOOSE * rate / len(heights)
    rows, limits = [], []

    def require(at: Array | int, factors: Array | float, limit: float) -> None:
        rows.append(np.zeros(n + len(heights)))
        rows[-1][at] = factors
        limits.append(limit)

    for tried, planes in seen:
        for block, (height, at, slopes) in enumerate(planes):
            room = height + slopes @ (best - tried)[at] - heights[block]
            require(
                np.append(at, n + block), np.append(slopes * units[at], -level_unit), -max(room, 0)
            )
    require(n + np.arange(len(heights)), level_unit, goal)
    for at in pricing.budgets:
        for sign in (1, -1):
            require(at, sign * pricing.counts[at] * units[at], 0)
    for weight in np.flatnonzero(pricing.is_positive).tolist():
        require(weight, units[weight], -best[weight])
    step = _least_distance(np.array(rows), np.array(limits))
    return None if step is None or abs(step[:n]).max() > 2 else step[:n] * units


def _least_distance(rows: Array, limits: Array) -> Array | None:
    """The shortest x with `rows @ x >= limits`, by its dual (Lawson and Hanson's LDP)."""
    from scipy.optimize import nnls

    system = np.vstack([rows.T, limits]) / np.linalg.norm(rows, axis=1)
    target = np.append(np.zeros(rows.shape[1]), 1)
    try:
        left = system @ nnls(system, target, maxiter=10 * len(rows))[0] - target
    except RuntimeError:
        return None
    return np.asarray(-left[:-1] / left[-1]) if left[-1] < -1e-6 else None
