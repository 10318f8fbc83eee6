"""One component: its levels, its wear, and the maintenance that can be asked of it."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from cbm_envs.arrays import Array
from cbm_envs.models.actions import ActionTable, JointTable, Repair
from cbm_envs.models.casting import real_numbers
from cbm_envs.models.wear import ROW_TOLERANCE, Wear
from cbm_envs.parameters import check_list, check_number

MAX_LOAD = 10**9


class Component:
    """One component: how it wears, and what its maintenance costs. Level 0 is new.

    Components that are the same object are exchangeable, which lets the solver reduce the state
    space by symmetry. The arguments from `replacement_cost` to `must_inspect`, and `repair_chance`,
    take an entry per level or, unless they say otherwise, one value for all. Only a `NoisyModel`
    takes components with any of the last four arguments.

    Args:
        wear: A `Wear`, or a function that builds it when it is first needed.
        replacement_cost: The cost at each level, without set-up costs. Its length is the
            number of levels.
        failed: The levels at which a replacement is corrective. By default the last.
        must_replace: Whether a failed component is replaced whatever the action says.
        replaceable: The levels at which asking for a replacement has an effect. By default all.
        replaced_to: The level after a replacement, never a higher one.
        load: Whole numbers. Their sum over the other components selects this one's wear.
        running_cost: Paid per step, on the level after the action.
        inspection_cost: One number. If given, the action has an inspect bit that selects the wear.
        must_inspect: The levels, after the action, at which the inspect bit is forced on.
        group: Which of the model's group set-up costs it shares.
        shape: Shows the level as several numbers, by `numpy.unravel_index`.
        repairs: Any number of `Repair`s. They are its options 2, 3 and so on.
        readings: `[level, reading]`, the probabilities of what an inspection reads. By default it
            reads the true level.
        monitoring: The same for what is read for free without an inspection. By default nothing.
        repair_chance: The probability that a replacement works. If it does not, the level stays.
        start: The probability of starting at each level. By default it starts new.

    Attributes:
        actions: The `ActionTable` that follows from these.

    Raises:
        ValueError: If an argument has the wrong shape or is out of range.

    Example:
        >>> from cbm_envs import Component, Wear
        >>> wear = Wear.from_increments([0.7, 0.3])
        >>> pump = Component(wear=wear, replacement_cost=[2, 2, 9], must_replace=True)
        >>> pump.actions.costs.tolist()  # of doing nothing and of replacing, at each level
        [[0.0, 2.0], [0.0, 2.0], [9.0, 9.0]]
    """

    repairs: tuple[Repair, ...] = ()  # for components that were pickled without any

    def __init__(
        self,
        *,
        wear: Wear | Callable[[], Wear],
        replacement_cost: Any,
        failed: Any = None,
        must_replace: bool = False,
        replaceable: Any = True,
        replaced_to: Any = 0,
        load: Any = 0,
        running_cost: Any = 0.0,
        inspection_cost: float | None = None,
        must_inspect: Any = False,
        group: int = 0,
        shape: tuple[int, ...] | None = None,
        repairs: Sequence[Repair] = (),
        readings: Any = None,
        monitoring: Any = None,
        repair_chance: Any = 1.0,
        start: Any = None,
    ) -> None:
        self._wear = wear
        self.n_levels = n = int(np.size(replacement_cost))
        levels = np.arange(n)
        table = partial(_per_level, n)
        self.replacement_cost = table("replacement_cost", replacement_cost, float)
        self.failed = table("failed", levels == n - 1 if failed is None else failed, bool)
        self.forced = self.failed & table("must_replace", must_replace, bool)
        self.replaceable = table("replaceable", replaceable, bool) | self.forced
        self.replaced_to = table("replaced_to", replaced_to, np.int64)
        self.load = table("load", load, np.int64)
        self.running_cost = table("running_cost", running_cost, float, -math.inf)
        self.inspected = inspection_cost is not None
        self.inspection_cost: float = check_number(
            "inspection_cost", inspection_cost if self.inspected else 0
        )
        self.must_inspect = table("must_inspect", must_inspect, bool)
        self.group: int = check_number("group", group, whole=True)
        if n < 2:
            raise ValueError(f"replacement_cost needs an entry per level, at least 2; got {n}")
        self.shape: tuple[int, ...] = check_list("shape", shape or n, at_least=1, whole=True)
        if math.prod(self.shape) != n:
            raise ValueError(f"replacement_cost needs an entry per level of shape {shape}; got {n}")
        if (self.replaced_to > levels).any() or self.forced[self.replaced_to].any():
            raise ValueError("replaced_to must lead to a working level that is no higher")
        self.readings = None if readings is None else _probabilities("readings", readings, n, 2)
        self.monitoring = (
            None if monitoring is None else _probabilities("monitoring", monitoring, n, 2)
        )
        self.repair_chance = table("repair_chance", repair_chance, float)
        self.start = _probabilities("start", levels == 0 if start is None else start, n, 1)
        if (self.repair_chance > 1).any():
            raise ValueError(f"repair_chance must be at most 1, got {repair_chance!r}")
        if not (isinstance(repairs, Sequence) and all(isinstance(x, Repair) for x in repairs)):
            raise ValueError(f"repairs must be a list of Repair objects, got {repairs!r}")
        self.repairs = tuple(repairs)
        for repair in self.repairs:
            self._check_repair(repair)

    def _check_repair(self, repair: Repair) -> None:
        if len(repair.transition) != self.n_levels:
            raise ValueError(
                f"repairs need a transition with a row per level ({self.n_levels}), "
                f"got {len(repair.transition)}"
            )
        reached = repair.transition[~self.failed] > 0
        if ((reached @ self.must_inspect) & (reached @ ~self.must_inspect)).any():
            raise ValueError(
                "repairs must not leave it to chance whether must_inspect holds: inspections are "
                "ordered before the outcome of a repair is known"
            )

    @property
    def noisy(self) -> bool:
        """Whether it has any of the arguments that only a `NoisyModel` takes."""
        read = self.readings is not None or self.monitoring is not None
        return read or bool((self.repair_chance < 1).any() or self.start[1:].any())

    @cached_property
    def wear(self) -> Wear:
        """Its `Wear`, built on first use."""
        wear = self._wear() if callable(self._wear) else self._wear
        if wear.jumps.shape[2] not in (1, self.n_levels):
            raise ValueError(
                f"wear has {wear.jumps.shape[2]} levels and replacement_cost {self.n_levels}"
            )
        return wear

    @cached_property
    def actions(self) -> ActionTable:
        """What each maintenance option does and costs, at each level."""
        table = ActionTable.of_replacement(
            self.replacement_cost,
            self.replaceable,
            self.forced,
            self.replaced_to,
            self.repair_chance,
        )
        for repair in self.repairs:
            table = table.with_repair(repair, self.failed)
        return table

    def joint_actions(self) -> JointTable:
        """`actions` combined with the inspect bit. It can be large, so it is not kept."""
        table = self.actions
        if table.is_random:
            raise ValueError("a repair with a random outcome has no single post-decision level")
        levels, joint = np.indices((self.n_levels, 2 * table.n_options))
        return self.joint_results(levels, joint, table.next_levels[levels, joint % table.n_options])

    def joint_results(self, levels: Array, joint: Array, after: Array) -> JointTable:
        """The result of asking for the `joint` options at `levels`, if they lead to `after`."""
        table = self.actions
        inspect, asked = np.divmod(joint, table.n_options)
        taken = table.taken[levels, asked]
        inspected = self.inspected & ((inspect > 0) | self.must_inspect[after])
        return JointTable(
            taken=taken + table.n_options * inspected,
            levels=after,
            replaced=taken > 0,
            inspected=inspected,
            maintenance_costs=table.costs[levels, asked],
            inspection_costs=inspected * float(self.inspection_cost),
            running_costs=self.running_cost[after],
            loads=self.load[after],
            work=table.work[levels, asked],
        )


def _per_level(n_levels: int, name: str, value: Any, dtype: Any, lowest: float = 0) -> Array:
    """One value or one per level, as an array of `dtype` that holds exactly what was given."""
    given = real_numbers(name, value)
    if given.shape in ((), (n_levels,)):
        highest = {bool: 1, np.int64: MAX_LOAD}.get(dtype, math.inf)
        within = np.isfinite(given) & (given >= lowest) & (given <= highest)
        if within.all() and (dtype is float or (given == given.astype(dtype)).all()):
            return np.full(n_levels, given, dtype)
    each = {bool: "True or False", np.int64: f"a whole number from 0 to {MAX_LOAD:,}"}
    raise ValueError(
        f"{name} takes one finite value or one per level ({n_levels}), "
        f"each {each.get(dtype, f'at least {lowest}')}; got {value!r}"
    )


def _probabilities(name: str, value: Any, n_levels: int, n_axes: int) -> Array:
    """Probabilities that sum to 1 along their last axis, and whose first axis is the level."""
    try:
        given = real_numbers(name, value)
    except ValueError:
        given = np.empty(0)
    if given.ndim == n_axes and len(given) == n_levels and (given >= 0).all():
        totals = given.sum(axis=-1, keepdims=True)
        if (abs(totals - 1) <= ROW_TOLERANCE).all():
            return np.asarray(given / totals)
    each = "a probability" if n_axes == 1 else "a row of probabilities"
    raise ValueError(f"{name} takes {each} per level ({n_levels}), summing to 1; got {value!r}")
