"""A level bundle method, which maximises the Lagrangian bound over the multipliers' weights.

The bound is a sum of concave functions, one per block, and each solve gives a cutting plane above
one of them. The next trial is the point nearest to the best so far at which the cutting-plane model
reaches a target level. The method only proposes weights, so it affects tightness and not validity.

Source: Lemaréchal, Nemirovskii and Nesterov (1995).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cbm_baselines.bounds.lagrangian.multipliers import MultiplierBasis
from cbm_envs.interface import Array

MAX_WEIGHTS, MAX_CUTS = 1500, 600
LOOSE = 30.0  # how much more freely a block's own level moves than a weight


class Cut(NamedTuple):
    """A cutting plane. A block's term of the bound is `height` at the weights that were tried."""

    height: float
    at: Array  # the weights that affect it
    slopes: Array


def maximise(
    basis: MultiplierBasis,
    cuts_at: Callable[[Array], list[Cut]],
    weights: Array,
    units: Array,
    rate: float,
    rounds: int,
    first_gain: float,
) -> Array:
    """The best weights found in so many rounds, for a system whose cost is about `rate`.

    The target level is `goal` above the best bound. It falls when trials fail, and rises otherwise.
    """
    goal = first_gain * rate
    seen: list[tuple[Array, list[Cut]]] = []
    best, heights, trial = weights, np.array([-np.inf]), weights
    for _ in range(rounds):
        cuts = cuts_at(trial)
        seen = [*seen[-max(3, MAX_CUTS // len(cuts)) :], (trial, cuts)]
        found = np.array([cut.height for cut in cuts])
        gain = found.sum() - heights.sum()
        if gain > 0:
            best, heights = trial, found
        if len(seen) > 1:
            goal *= 1.6 if gain > goal / 2 else 1 if gain > 0 else 0.85
        while (step := _nearest(basis, seen, best, heights, goal, units, rate)) is None:
            goal /= 2
            if goal < 1e-6 * rate:
                return best
        trial = basis.project(best + step)
    return best


def _nearest(
    basis: MultiplierBasis,
    seen: list[tuple[Array, list[Cut]]],
    best: Array,
    heights: Array,
    goal: float,
    units: Array,
    rate: float,
) -> Array | None:
    """The shortest step to the target level, or None if it is too long or there is none."""
    n, level_unit = len(best), LOOSE * rate / len(heights)
    rows, limits = [], []

    def require(at: Array | int, factors: Array | float, limit: float) -> None:
        rows.append(np.zeros(n + len(heights)))
        rows[-1][at] = factors
        limits.append(limit)

    for tried, cuts in seen:
        for block, (height, at, slopes) in enumerate(cuts):
            room = height + slopes @ (best - tried)[at] - heights[block]
            factors = np.append(slopes * units[at], -level_unit)
            require(np.append(at, n + block), factors, -max(room, 0))
    require(n + np.arange(len(heights)), level_unit, goal)
    for at in basis.budgets:
        for sign in (1, -1):
            require(at, sign * basis.counts[at] * units[at], 0)
    for weight in np.flatnonzero(basis.is_positive).tolist():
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
