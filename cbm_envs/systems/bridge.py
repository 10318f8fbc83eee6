"""A concrete bridge whose components are seen only on inspection (Hontelez and Wijnmalen 1993)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np

from cbm_envs.arrays import Array
from cbm_envs.models.components import Component, ComponentModel
from cbm_envs.models.wear import Wear, require_table
from cbm_envs.parameters import (
    alternating,
    check_list,
    check_number,
    custom,
    is_list,
    optional,
    parameter,
)
from cbm_envs.system import Case, System
from cbm_envs.systems import families
from cbm_envs.systems.bridge_ageing import diffusion_chain, published_matrices, rising_chain

REPAIR_COSTS = (
    (7200, 13000, 16000, 19000, 45000, 57000),
    (2500, 8000, 10000, 12000, 27500, 40000),
)
# Of lengths in mm, so that no square of one, or of the ratio of two, overflows.
_MAGNITUDE: dict[str, Any] = {"above": 0, "at_least": 1e-50, "at_most": 1e50}


def _per_type(first: float, second: float, **limits: Any) -> Any:
    return parameter(alternating("n_types", first, second), per="n_types", **limits)


def _per_condition(default: Callable[[Any], Any]) -> Any:
    def check(name: str, value: Any, system: "Bridge") -> tuple[tuple[float, ...], ...]:
        rows = default(system) if value is None else value
        if not (is_list(rows) and len(rows) and is_list(rows[0])):
            rows = [rows] * system.n_types
        if len(rows) != system.n_types:
            raise ValueError(f"{name} takes one row or one per type ({system.n_types})")
        return tuple(check_list(name, row) for row in rows)

    return custom(None, check)


def _check_widths(name: str, value: Any, system: "Bridge") -> tuple[Any, ...]:
    """An entry per type: a number, or a row that `Bridge` holds against its number of classes."""
    given = alternating("n_types", 4.0, 5.0)(system) if value is None else value
    if not is_list(given) or (len(given) != system.n_types and not any(map(is_list, given))):
        given = [given] * system.n_types
    if len(given) != system.n_types:
        raise ValueError(f"{name} takes one row or one per type ({system.n_types})")
    return tuple((check_list if is_list(x) else check_number)(name, x, **_MAGNITUDE) for x in given)


@dataclass(frozen=True, kw_only=True)
class Bridge(System):
    """Concrete components that carbonate unseen, and share set-up costs by type and overall.

    A step is a year. It starts with repairs, as good as new, of any components that were just
    inspected, and ends with the inspections that were ordered. A failure stays hidden until an
    inspection, and is then repaired whatever the bit says. A component unseen for `max_wait`
    years is inspected whatever its bit says.

    `drift`, `spread`, `class_width`, and the costs of types, inspections, failures and downtime
    take one number or one per type. Defaults are the two types of the paper's Table 1, in turn.

    Observation: each component's last seen level, then each one's years since. Level 0 is new and
    the last is failure; those between are `refinement` equal bins per condition class. With
    `dynamics="published"` the levels are the condition classes themselves.
    Action: one repair bit per component, then one inspect bit per component.
    Parts of the cost: `setup`, `preventive`, `corrective`, `inspection`, and `running` if there
    are downtime or operating costs, which are charged at their expectation.

    Args:
        counts: The number of components of each type.
        drift: A. The mean depth after t years is `A * sqrt(t)` mm.
        spread: b. Its standard deviation is `b * sqrt(t)`.
        class_width: Millimetres per condition class. For unequal classes, put a row of their widths
            in the place of a number. A flat list as long as `counts` is one number per type.
        repair_cost: A row, or one per type: the cost in each class, the last being failure.
            It includes both set-up costs, as in Table 1.
        inspection_cost: Including both set-up costs.
        setup_cost: Once per year with any repair.
        type_setup_cost: Once per year with a repair of that type.
        inspection_setup_cost: Once per year with any inspection.
        type_inspection_setup_cost: Once per year with an inspection of that type.
        failure_cost: Once per failure.
        downtime_cost: Per year that starts failed.
        operating_cost: A number, a row or one row per type: per year, in each working class.
        max_wait: M, the longest inspection interval.
        refinement: Levels per condition class.
        dynamics: "diffusion", which the `-v1` ids set, is a yearly chain with the paper's mean and
            deviation at every age. "consistent", that of `-v0` and of the bare class, is one with
            about three quarters of that deviation. "published" is the paper's model, in which each
            inspection resets the depth to the middle of its class.
        capacity: The most preventive repairs in a year. By default there is no limit.
        instance: Draws unequal components and their costs, by number.
        horizon: Years per episode.

    Raises:
        ValueError: If a parameter is out of range, or a cost is below the set-up costs in it.

    Example:
        >>> import gymnasium as gym
        >>> env = gym.make("cbm_envs:cbm/Bridge-v1", counts=[1, 1])
        >>> env.observation_space.nvec.tolist(), env.action_space
        ([17, 17, 25, 25], MultiBinary(4))
    """

    _family = families.BRIDGE

    counts: tuple[int, ...] = custom(
        (3, 4), lambda name, value, _: check_list(name, value, at_most=100_000, whole=True)
    )
    drift: tuple[float, ...] = _per_type(3.22, 3.22, **_MAGNITUDE)
    spread: tuple[float, ...] = _per_type(0.6, 1.0, **_MAGNITUDE)
    class_width: tuple[float | tuple[float, ...], ...] = custom(None, _check_widths)
    repair_cost: tuple[tuple[float, ...], ...] = _per_condition(
        alternating("n_types", *REPAIR_COSTS)
    )
    inspection_cost: tuple[float, ...] = _per_type(1200.0, 800.0)
    setup_cost: float = parameter(1000.0)
    type_setup_cost: tuple[float, ...] = _per_type(3000.0, 1000.0)
    inspection_setup_cost: float = parameter(150.0)
    type_inspection_setup_cost: tuple[float, ...] = _per_type(100.0, 100.0)
    failure_cost: tuple[float, ...] = _per_type(350000.0, 100000.0)
    downtime_cost: tuple[float, ...] = _per_type(0.0, 0.0)
    operating_cost: tuple[tuple[float, ...], ...] = _per_condition(lambda _: 0.0)
    max_wait: int = parameter(25, at_least=1, at_most=1000, whole=True)
    refinement: int = parameter(3, at_least=1, at_most=100, whole=True)
    dynamics: str = parameter("consistent", choices=("diffusion", "consistent", "published"))
    capacity: int | None = optional(at_least=1, whole=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("the sum of counts", sum(self.counts), at_least=1)
        for kind, costs in enumerate(self.repair_cost):
            if len(costs) < 2:
                raise ValueError("repair_cost needs a cost per condition class and for failure")
            if len(self.operating_cost[kind]) not in (1, len(costs) - 1):
                raise ValueError(f"operating_cost takes 1 or {len(costs) - 1} numbers per type")
            if np.shape(self.class_width[kind]) not in ((), (len(costs) - 1,)):
                raise ValueError(
                    f"class_width takes one number or one per type ({self.n_types}), or rows with "
                    f"a width for each of the {len(costs) - 1} classes that repair_cost has "
                    f"before failure; got {self.class_width[kind]}"
                )
            repair, inspect = self.setups(kind)
            name = "{}, which includes the set-up costs,".format
            check_number(name("repair_cost"), min(costs), at_least=repair)
            check_number(name("inspection_cost"), self.inspection_cost[kind], at_least=inspect)

    @property
    def n_types(self) -> int:
        return len(self.counts)

    def setups(self, kind: int) -> tuple[float, float]:
        """The set-up costs of a lone repair and of a lone inspection."""
        return (
            self.setup_cost + self.type_setup_cost[kind],
            self.inspection_setup_cost + self.type_inspection_setup_cost[kind],
        )

    def model(self) -> ComponentModel:
        kinds = [self._component(kind) for kind in range(self.n_types)]
        return ComponentModel(
            [kind for kind, count in zip(kinds, self.counts, strict=True) for _ in range(count)],
            setup_cost=self.setup_cost,
            group_setup_cost=self.type_setup_cost,
            inspection_setup_cost=self.inspection_setup_cost,
            group_inspection_setup_cost=self.type_inspection_setup_cost,
            capacity=self.capacity,
        )

    def class_edges(self, kind: int) -> Array:
        """The depth in mm at which each condition class begins, the last being failure."""
        widths = np.broadcast_to(self.class_width[kind], len(self.repair_cost[kind]) - 1)
        return np.append(0, widths.cumsum())

    def levels(self, kind: int) -> tuple[Array, Array]:
        """The depth in mm that each level stands for, and its condition class."""
        edges = self.class_edges(kind)
        widths = np.append(np.diff(edges), edges[-1] - edges[-2])  # failure is like the last class
        if self.dynamics == "published":
            return edges + widths / 2, np.arange(len(edges))
        n = self.refinement
        classes, bins = np.divmod(np.arange((len(edges) - 1) * n + 1), n)
        depths = (n * edges[classes] + (bins + 0.5) * widths[classes]) / n
        return np.append(0, depths), np.append(0, classes)

    def yearly_costs(self, kind: int) -> Array:
        """What a year costs that starts at each true level."""
        classes = self.levels(kind)[1]
        operating = np.broadcast_to(self.operating_cost[kind], classes[-1])
        return np.asarray(np.append(operating, self.downtime_cost[kind])[classes])

    def ageing(self, kind: int) -> Array:
        """`[t, x, y]`: the probability of level y, t years after level x, up to `max_wait`."""
        depths, drift, spread = self.levels(kind)[0], self.drift[kind], self.spread[kind]
        matrices = np.tile(np.eye(len(depths)), (self.max_wait + 1, 1, 1))
        if self.dynamics == "published":
            years = np.arange(1, self.max_wait + 1)
            matrices[1:] = published_matrices(
                depths, self.class_edges(kind)[1:], drift, spread, years
            )
            return matrices
        chain = diffusion_chain if self.dynamics == "diffusion" else rising_chain
        yearly = chain(depths, drift, spread)
        for t in range(self.max_wait):
            matrices[t + 1] = matrices[t] @ yearly
        return matrices

    def _component(self, kind: int) -> Component:
        classes = self.levels(kind)[1]
        level, years = np.indices((len(classes), self.max_wait)).reshape(2, -1)
        failed = level == len(classes) - 1
        repair_setup, inspection_setup = self.setups(kind)
        costs = np.array(self.repair_cost[kind])[classes[level]] - repair_setup
        ageing = cache(partial(self.ageing, kind))
        yearly = self.yearly_costs(kind)

        def wear() -> Wear:
            require_table(2 * len(level) * len(classes), "refinement or max_wait")
            # Uninspected, only the years advance. Inspected, a level is seen and they restart.
            jumps = np.ones((2, 1, len(level), len(classes)), np.int64)
            probabilities = np.zeros(jumps.shape)
            probabilities[0, ..., 0] = 1
            seen = (level[:, None] + np.arange(len(classes))) % len(classes)  # likely ones first
            jumps[1, 0] = seen * self.max_wait - np.arange(len(level))[:, None]
            probabilities[1, 0] = np.take_along_axis(ageing()[years + 1, level], seen, axis=1)
            return Wear(jumps, probabilities)

        return Component(
            wear=wear,
            replacement_cost=costs + failed * self.failure_cost[kind],
            failed=failed,
            must_replace=True,
            replaceable=years == 0,
            running_cost=(ageing() @ yearly)[years, level] if yearly.any() else 0.0,
            inspection_cost=self.inspection_cost[kind] - inspection_setup,
            must_inspect=years == self.max_wait - 1,
            group=kind,
            shape=(len(classes), self.max_wait),
        )


SIZES = {
    "Bridge1": {"counts": [1, 0]},
    "Bridge2": {"counts": [1, 1]},
    "Bridge4": {"counts": [2, 2]},
    "Bridge": {},
}
CASES = [
    *(Case(f"{name}-v1", {"dynamics": "diffusion", **x}, "bridge") for name, x in SIZES.items()),
    *(Case(f"{name}-v0", x) for name, x in SIZES.items()),
    Case("Bridge-Published-v0", {"dynamics": "published"}),
    Case("Bridge-Published-Type1-v0", {"dynamics": "published", "counts": [1, 0]}),
    Case("Bridge-Published-Type2-v0", {"dynamics": "published", "counts": [0, 1]}),
    *(
        Case(
            f"Bridge{n}-Instance{i}-v1", {"dynamics": "diffusion", "counts": [1] * n, "instance": i}
        )
        for n, i in ((2, 14), (6, 0))
    ),
]
