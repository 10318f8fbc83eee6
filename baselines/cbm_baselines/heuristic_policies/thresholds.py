"""Threshold rules for any system of components, and the search for the best of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from cbm_baselines.dp.policy_evaluation import NotTabulable, exact_rate, is_symmetric
from cbm_baselines.simulation.estimators import simulate
from cbm_baselines.simulation.policies import as_rows
from cbm_envs.interface import Array, ComponentModel, System, problem_of

EXACT_SEARCH_UP_TO = 60_000  # states; larger searches simulate, with common random numbers


@dataclass(frozen=True)
class ThresholdPolicy:
    """Replace at level `preventive`. When any component is due, also those at `opportunistic`.

    Each threshold is one number or one per component. `waits`, for systems that choose a wait,
    gives its index for each level of the worst component left. With a `quorum`, nothing is
    replaced until that many components are due. With `tops`, each component's last level, levels
    are first stretched to the longest of those scales, and thresholds and `waits` refer to that.
    """

    preventive: Any
    opportunistic: Any = None
    waits: Sequence[int] | None = None
    quorum: int = 1
    tops: Sequence[int] | None = None

    @property
    def symmetric(self) -> bool:
        return np.ndim(self.preventive) == 0 and np.ndim(self.opportunistic) == 0

    @property
    def raw(self) -> bool:
        """Whole thresholds are levels. Others are meant for what a wrapper makes of the levels."""
        given = [x for x in (self.preventive, self.opportunistic) if x is not None]
        return all(np.all(np.mod(np.nan_to_num(x), 1) == 0) for x in given)

    def __call__(self, observations: Any) -> Array:
        levels = np.asarray(observations)
        if self.tops is not None:
            levels = np.ceil(levels * float(max(self.tops)) / self.tops).astype(np.int64)
        replace = levels >= self.preventive
        if self.quorum > 1:
            replace &= replace.sum(axis=-1, keepdims=True) >= self.quorum
        if self.opportunistic is not None:
            replace |= replace.any(axis=-1, keepdims=True) & (levels >= self.opportunistic)
        if self.waits is None:
            return np.asarray(replace, np.int8)
        worst = np.where(replace, 0, levels).max(axis=-1, keepdims=True)
        return np.concatenate([replace, np.asarray(self.waits)[worst]], axis=-1)


def search_rate(system: System, policy: Any) -> float:
    """A policy's cost rate, well enough to rank it among others."""
    act = as_rows(system, policy)
    try:
        return exact_rate(system, act, is_symmetric(policy), EXACT_SEARCH_UP_TO)[1]
    except NotTabulable:
        # Each component adds its own evidence, so large systems need fewer steps.
        steps = max(40_000, 400_000 // max(3, len(system.cached_simulator.observation_sizes)))
        return simulate(system, act, steps, seed=1, n_copies=128).rate


def descend(
    cost: Callable[[tuple[int, ...]], float], start: Sequence[int], limits: Sequence[range]
) -> tuple[int, ...]:
    """Minimise over whole numbers, one at a time. Long ranges are tried in doubling strides."""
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


def best_threshold(
    env: Any, *, opportunistic: bool = False, relative: bool = False
) -> ThresholdPolicy:
    """The best threshold common to all components, or the best preventive-opportunistic pair.

    Up to 13 levels every threshold and pair is tried; beyond, and for waits, the search is local.
    A `relative` threshold is the same share of each component's levels, where their numbers differ.
    """
    system = problem_of(env, "best_threshold")
    model = system.cached_model
    if not isinstance(model, ComponentModel) or len(
        system.cached_simulator.observation_sizes
    ) != len(model.components):
        raise ValueError("threshold rules need components whose levels are always in view")
    top = max(model.sizes) - 1
    tops = tuple(n - 1 for n in model.sizes) if relative and min(model.sizes) <= top else None
    levels, n_waits = range(1, top + 1), len(model.durations)

    def rule(x: tuple[int, ...]) -> ThresholdPolicy:
        waits = None
        if model.waits is not None:  # from x[2] when all are new, then x[3] down to x[4]
            knots = np.interp(range(top + 1), [0, 1, max(2, x[0] - 1)], x[2:])
            waits = tuple(np.rint(knots).astype(int).tolist())
        return ThresholdPolicy(x[0], min(x[:2]) if opportunistic else None, waits, tops=tops)

    by_rule = cache(lambda policy: search_rate(system, policy))

    def cost(x: tuple[int, ...]) -> float:
        return by_rule(rule(x))

    if model.waits is None and top <= 12:
        return rule(min(((p, o) for p in levels for o in range(p, 0, -1)), key=cost))
    start = [max(1, 3 * top // 4), max(1, top // 2), n_waits // 2, n_waits // 4, n_waits // 8]
    limits = [levels, levels, *[range(n_waits)] * 3]
    n = 2 if model.waits is None else 5
    return rule(descend(cost, start[:n], limits[:n]))
