"""Parallel components that share a load (Olde Keizer 2016, chapter 6)."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from cbm_envs.arrays import Array
from cbm_envs.context import Context, cost_features, log_ratio, size_features
from cbm_envs.models.actions import Repair
from cbm_envs.models.components import Component, ComponentModel, SharedCost, share
from cbm_envs.models.sums import Sums
from cbm_envs.models.wear import Wear, require_table
from cbm_envs.parameters import check_number, optional, parameter
from cbm_envs.system import Case, System
from cbm_envs.systems import families


@dataclass(frozen=True, kw_only=True)
class LoadSharing(System):
    """Components in parallel, each wearing faster when fewer of them work.

    A period starts with the penalty, if too few work. Maintenance follows, at once. Then each of
    the k working components rises by a Poisson number of levels with mean
    `rate * k**-load_sharing`. A failed component may be left in place.

    Observation: the level of each component, from 0 (new) to `failure_level`.
    Action: one number per component: 0 nothing, 1 replace and, with a `repair_cost`, 2 repair.
    Parts of the cost: `setup`, `preventive`, `corrective`, `penalty`, and `repair` if any.

    Args:
        n_components: N in the paper, whose symbols follow.
        failure_level: L.
        rate: mu, the mean wear per period of a component that works alone.
            One or one per component.
        load_sharing: c. 0 makes components independent, and 1 splits the load evenly.
        penalty: p, per period that starts with fewer than `min_working` components working.
        setup_cost: c_s, once per period with any replacement or repair.
        preventive_cost: c_p. One or one per component.
        corrective_cost: c_c. One or one per component.
        min_working: 1 in the paper.
        capacity: The most components that are replaced or repaired in a period. By default all.
        repair_cost: If given, a working component can be repaired. One or one per component.
        repair_effect: The probability with which a repair removes each level of wear.
        instance: Draws unequal components and their costs, by number.
        horizon: Periods per episode.

    Raises:
        ValueError: If a parameter is out of range.

    Example:
        >>> import gymnasium as gym
        >>> gym.make("cbm_envs:cbm/LoadSharing-v0", n_components=3).observation_space
        MultiDiscrete([6 6 6])
    """

    _family = families.LOAD_SHARING

    n_components: int = parameter(2, at_least=1, at_most=100_000, whole=True)
    failure_level: int = parameter(5, at_least=1, at_most=100_000, whole=True)
    rate: tuple[float, ...] = parameter(0.7, per="n_components")
    load_sharing: float = parameter(1.0)
    penalty: float = parameter(300.0)
    setup_cost: float = parameter(4.0)
    preventive_cost: tuple[float, ...] = parameter(5.0, per="n_components")
    corrective_cost: tuple[float, ...] = parameter(11.0, per="n_components")
    min_working: int = parameter(1, whole=True)
    capacity: int | None = optional(at_least=1, whole=True)
    repair_cost: tuple[float, ...] | None = optional(per="n_components")
    repair_effect: float = parameter(0.5, at_most=1, added=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("min_working", self.min_working, at_most=self.n_components)

    def model(self) -> ComponentModel:
        working = Sums(
            lambda _: np.arange(self.failure_level + 1) < self.failure_level,
            lambda sums, _: self.penalty * (sums[:, 0] < self.min_working),
        )

        def penalty(levels: Array, _: Array) -> Array:
            n_working = np.count_nonzero(levels < self.failure_level, axis=1)
            return np.asarray(self.penalty * (n_working < self.min_working))

        # It depends on the number that work alone, and never rises with that.
        cost = SharedCost("penalty", penalty, monotone=True, symmetric=True, sums=working)
        repairs = self.repair_cost or (None,) * self.n_components
        parts = share(
            self._component, self.rate, self.preventive_cost, self.corrective_cost, repairs
        )
        return ComponentModel(
            parts,
            setup_cost=self.setup_cost,
            state_cost=cost.by_construction(parts),
            capacity=self.capacity,
        )

    def context_features(self) -> Context:
        n, costs = self.n_components, ("preventive_cost", "corrective_cost", "repair_cost")
        own, shared = cost_features(
            "preventive_cost",
            {name: getattr(self, name) for name in costs},
            {"setup_cost": self.setup_cost, "penalty": self.penalty},
        )
        wear = np.multiply(self.rate, n**-self.load_sharing) / self.failure_level
        shared |= size_features(n, self.min_working, self.capacity)
        shared["load_sharing"] = self.load_sharing
        if self.repair_cost:
            shared["repair_effect"] = self.repair_effect
        return Context.of({"wear": log_ratio(wear, 0.1)} | own, shared)

    def _component(
        self, rate: float, preventive: float, corrective: float, repair: float | None
    ) -> Component:
        working = np.arange(self.failure_level + 1) < self.failure_level
        return Component(
            wear=partial(self._wear, rate),
            replacement_cost=np.where(working, preventive, corrective),
            load=working & (self.load_sharing > 0),
            repairs=[] if repair is None else [Repair(repair, self._repair_transition())],
        )

    def _repair_transition(self) -> Array:
        """What is left of level x is binomial: each of x levels stays or goes by itself."""
        n_levels = self.failure_level + 1
        require_table(8 * n_levels**2, "failure_level")
        matrix = np.eye(n_levels)
        for level in range(1, self.failure_level):
            matrix[level] = self.repair_effect * matrix[level - 1]
            matrix[level, 1:] += (1 - self.repair_effect) * matrix[level - 1, :-1]
        return matrix

    def _wear(self, rate: float) -> Wear:
        from scipy.special import pdtrc, xlogy

        n_loads = self.n_components if self.load_sharing > 0 else 1
        require_table(n_loads * self.failure_level, "failure_level")
        means = rate * np.arange(1.0, n_loads + 1)[:, None] ** -self.load_sharing
        rises = np.arange(self.failure_level)
        log_factorials = [math.lgamma(rise + 1) for rise in rises]
        poisson = np.exp(xlogy(rises, means) - means - log_factorials)
        return Wear.from_increments(np.hstack([poisson, pdtrc(self.failure_level - 1, means)]))


def fleet(n: int) -> dict[str, Any]:
    """Parameters of `cbm/LoadSharing-v0` for a fleet of identical components, half of them spare.

    Args:
        n: The number of components.

    Returns:
        Keywords for `gym.make`.

    Example:
        >>> from cbm_envs import fleet
        >>> fleet(4)
        {'n_components': 4, 'rate': 1.4, 'min_working': 2, 'setup_cost': 8}
    """
    return {"n_components": n, "rate": 35 * n / 100, "min_working": n // 2, "setup_cost": 2 * n}


def mixed_fleet(n: int) -> dict[str, Any]:
    """As `fleet`, with wear rates spread evenly from 0.7 to 1.3 times the fleet's.

    Args:
        n: The number of components.

    Returns:
        Keywords for `gym.make`.

    Example:
        >>> from cbm_envs import mixed_fleet
        >>> [round(rate, 2) for rate in mixed_fleet(2)["rate"]]
        [0.49, 0.91]
    """
    return fleet(n) | {"rate": [0.35 * n * (0.7 + 0.6 * i / max(1, n - 1)) for i in range(n)]}


SHARING = {"None": 0, "Weak": 0.5, "Even": 1, "Strong": 1.5}

CASES = [
    Case("LoadSharing-v0"),
    *(
        Case(
            f"LoadSharing{n}-{name}-Setup{setup}-v0",
            {"n_components": n, "setup_cost": setup, "load_sharing": sharing},
        )
        for setup in (4, 8)
        for n in (2, 3)
        for name, sharing in SHARING.items()
    ),
    *(Case(f"Fleet{n}-v0", fleet(n), "fleet") for n in (4, 8, 12, 20, 30, 40, 100)),
    *(Case(f"MixedFleet{n}-v0", mixed_fleet(n), "mixed-fleet") for n in (4, 6, 8, 9, 10, 30)),
    *(
        Case(f"LoadSharing{n}-Instance{i}-v0", {"n_components": n, "instance": i})
        for n, i in ((5, 2), (7, 2), (20, 0))
    ),
]
