"""Threshold policies for any system of components, and the search for the best common thresholds.

`control_limits.py` has the wider family, with limits for each kind of component.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from cbm_baselines.heuristic_policies.local_search import coordinate_descent, search_rate
from cbm_baselines.heuristic_policies.views import has_levels
from cbm_envs.interface import Array, ComponentModel, Policy, System, problem_of


@dataclass(frozen=True)
class ThresholdPolicy:
    """A control-limit policy: replace a component once its level reaches a threshold.

    Attributes:
        preventive: The level from which a component is due: one number, or one per component.
        opportunistic: The level from which a component joins the replacement of another.
        waits: For systems that choose an inspection interval, its index for each level of the worst
            component that is not replaced.
        quorum: Nothing is replaced until this many components are due.
        tops: Each component's last level. If given, levels are first stretched to the longest of
            those scales, and the thresholds and `waits` refer to that scale.

    Example:
        >>> from cbm_baselines import ThresholdPolicy
        >>> policy = ThresholdPolicy(preventive=4, opportunistic=2)
        >>> policy([[3, 2, 1], [4, 2, 1]]).tolist()
        [[0, 0, 0], [1, 1, 0]]
    """

    preventive: Any
    opportunistic: Any = None
    waits: Sequence[int] | None = None
    quorum: int = 1
    tops: Sequence[int] | None = None

    @property
    def symmetric(self) -> bool:
        """Whether all components have the same thresholds."""
        return np.ndim(self.preventive) == 0 and np.ndim(self.opportunistic) == 0

    @property
    def raw(self) -> bool:
        """Whether the thresholds are whole, so mean levels and not a wrapper's observations."""
        given = [x for x in (self.preventive, self.opportunistic) if x is not None]
        return all(np.all(np.mod(np.nan_to_num(x), 1) == 0) for x in given)

    def __call__(self, observations: Any) -> Array:
        """Choose actions.

        Args:
            observations: The components' levels: one observation, or a batch of them.

        Returns:
            A replacement bit per component, then the interval's index if there are `waits`.
        """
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


def best_threshold(
    env: Any, *, opportunistic: bool = False, relative: bool = False
) -> ThresholdPolicy:
    """Find the best threshold that is common to all components, or the best pair of thresholds.

    Up to 13 levels, every threshold and pair is tried. Beyond that, and where inspection intervals
    are chosen too, the search is local. The policy never repairs, and leaves it to the env to cut
    its actions down to a capacity; `best_component_rule` tunes both.

    Args:
        env: An environment or a system.
        opportunistic: Whether to tune an opportunistic threshold beside the preventive one.
        relative: Where components differ in their number of levels, put a threshold at the same
            fraction of each one's levels.

    Returns:
        The policy with the least average cost found.

    Raises:
        ValueError: If the observation is not the levels of the components.

    Example:
        >>> import gymnasium as gym
        >>> from cbm_baselines import best_threshold
        >>> best_threshold(gym.make("cbm/LoadSharing-v0")).preventive
        4
    """
    system = problem_of(env, "best_threshold")
    model, n_entries = system.cached_model, len(system.cached_simulator.observation_sizes)
    if not has_levels(model) or n_entries != len(model.components):
        raise ValueError("threshold rules need components whose levels are always in view")
    model = model.expect(ComponentModel)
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
    return rule(coordinate_descent(cost, start[:n], limits[:n]))


def common_thresholds(system: System) -> dict[str, Policy]:
    """The best threshold and the best pair, under their names as heuristics."""
    return {
        "threshold": best_threshold(system),
        "opportunistic": best_threshold(system, opportunistic=True),
    }
