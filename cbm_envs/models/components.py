"""A factored Markov decision process: deterministic replacements, then random wear.

The state is a level x_i for each component. An action takes it to the post-decision levels y, at a
known cost. Each component then wears independently, given y:

    P(x' | y) = product over i of W_i(x'_i | y_i, choice, load of the other components)

where the choice is the inspection interval, or whether component i is inspected.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from cbm_envs.arrays import Array
from cbm_envs.models.absorption import steps_to_failure
from cbm_envs.models.actions import RANDOM, ActionTable, JointTable
from cbm_envs.models.base import Model, StepDistribution
from cbm_envs.models.casting import real_numbers
from cbm_envs.models.sums import Sums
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

    @property
    def noisy(self) -> bool:
        """Whether anything but its wear is random."""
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
        return ActionTable.of_replacement(
            self.replacement_cost,
            self.replaceable,
            self.forced,
            self.replaced_to,
            self.repair_chance,
        )

    def joint_actions(self) -> JointTable:
        """`actions` combined with the inspect bit. It can be large, so it is not kept."""
        table = self.actions
        inspect, asked = np.indices((2, table.n_options)).reshape(2, -1)
        taken, after = table.taken[:, asked], table.next_levels[:, asked]
        if (after == RANDOM).any():
            raise ValueError("a repair with a random outcome has no single post-decision level")
        inspected = self.inspected & ((inspect > 0) | self.must_inspect[after])
        return JointTable(
            taken=taken + table.n_options * inspected,
            levels=after,
            replaced=taken > 0,
            inspected=inspected,
            maintenance_costs=table.costs[:, asked],
            inspection_costs=inspected * float(self.inspection_cost),
            running_costs=self.running_cost[after],
            loads=self.load[after],
            work=table.work[:, asked],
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


class FactoredModel(Model):
    """A model whose state is a level for each of its components."""

    components: Sequence[Component]

    @cached_property
    def kinds(self) -> dict[Component, list[int]]:
        """Each distinct component, with its positions."""
        kinds: dict[Component, list[int]] = {}
        for position, component in enumerate(self.components):
            kinds.setdefault(component, []).append(position)
        return kinds

    @cached_property
    def sizes(self) -> tuple[int, ...]:
        """The number of levels of each component."""
        return tuple(component.n_levels for component in self.components)

    @property
    def n_states(self) -> int:
        return math.prod(kind.n_levels ** len(at) for kind, at in self.kinds.items())


def share(build: Callable[..., Component], *columns: Sequence[Any]) -> list[Component]:
    """One component per row of `columns`, with equal rows sharing one object."""
    once = cache(build)
    return [once(*row) for row in zip(*columns, strict=True)]


@dataclass(frozen=True)
class SharedCost:
    """A cost that depends on the levels of all components.

    A lower bound needs it to be `monotone` or to have `sums`, and is tighter with the second. No
    declaration is taken on trust: each is verified before it is used.

    Args:
        name: Its key in a step's `info`.
        function: Maps levels `[n, component]` and the index of the inspection interval, `[n]`, to
            costs `[n]`. A `state_cost` comes before the choice of interval, so its index is 0.
        monotone: Whether making any component new never raises it.
        symmetric: Whether swapping identical components never changes it. They then share their
            Lagrange multipliers in a bound.
        sums: The same cost as a function of sums over the components.

    Raises:
        ValueError: When it is called, if `function` does not give one finite number per row.

    Example:
        >>> import numpy as np
        >>> from cbm_envs import SharedCost
        >>> outage = SharedCost("outage", lambda x, _: 50 * (x == 2).all(axis=1), monotone=True)
        >>> outage(np.array([[2, 1], [2, 2]])).tolist()
        [0.0, 50.0]
    """

    name: str
    function: Callable[[Array, Array], Array]
    monotone: bool = False
    symmetric: bool = False
    sums: Sums | None = None
    # Not an argument, so that a copy with another function or declaration loses it.
    _proven_for: tuple[Component, ...] = field(default=(), init=False, repr=False, compare=False)

    def by_construction(self, components: Sequence[Component]) -> "SharedCost":
        """For the built-in systems: a copy whose declarations are proven where it is written."""
        copy = replace(self)
        object.__setattr__(copy, "_proven_for", tuple(components))
        return copy

    def is_proven(self, components: Sequence[Component]) -> bool:
        """Whether its declarations are known to hold for exactly these components."""
        return self._proven_for == tuple(components)

    def __call__(self, levels: Array, waits: Any = 0) -> Array:
        costs = self.function(levels, np.broadcast_to(waits, len(levels)))
        costs = real_numbers(f"the {self.name} cost", costs)
        if costs.shape != (len(levels),) or not np.isfinite(costs).all():
            raise ValueError(f"the {self.name} cost must give one finite number per row of levels")
        return costs


@dataclass(frozen=True, eq=False)
class ComponentModel(FactoredModel):
    """Fully observed components that wear independently, given their levels after the action.

    An action is a replace bit per component. An inspect bit per component follows if they are
    inspected, or the index of an inspection interval if there are `waits`. A step costs what each
    component's own maintenance, inspection and running do, and the costs below.

    Args:
        components: A `Component` for each position. Repeat one object for identical components.
        setup_cost: Paid once in a step with any replacement.
        group_setup_cost: Entry `g` is paid once in a step that replaces any component of group `g`.
        inspection_setup_cost: Paid once in a step with any inspection.
        group_inspection_setup_cost: The same for each group.
        step_cost: Paid in every step, and reported as inspection.
        waits: The inspection intervals to choose from, in units of time. By default a step lasts 1.
        state_cost: A `SharedCost` on the levels before the action.
        running_cost: A `SharedCost` on the levels after the action.

    Raises:
        ValueError: If a cost is negative, or the components do not fit together.

    Example:
        >>> from cbm_envs import Component, ComponentModel, Wear
        >>> pump = Component(wear=Wear.from_increments([0.7, 0.3]), replacement_cost=[2, 2, 9])
        >>> ComponentModel([pump] * 4, setup_cost=5).n_states
        81
    """

    components: Sequence[Component]
    setup_cost: float = 0.0
    group_setup_cost: Sequence[float] = (0.0,)
    inspection_setup_cost: float = 0.0
    group_inspection_setup_cost: Sequence[float] | None = None
    step_cost: float = 0.0
    waits: Sequence[float] | None = None
    state_cost: SharedCost | None = None
    running_cost: SharedCost | None = None
    deterministic_actions = True

    def __post_init__(self) -> None:
        if not self.components:
            raise ValueError("components must not be empty")
        if any(kind.noisy for kind in self.kinds):
            raise ValueError(
                "a ComponentModel starts new, sees every level and never fails a repair. Put "
                "components with readings, monitoring, repair_chance or start in a NoisyModel"
            )
        for name in ("setup_cost", "inspection_setup_cost", "step_cost"):
            check_number(name, getattr(self, name))
        n_groups = len(check_list("group_setup_cost", list(self.group_setup_cost)))
        given = self.group_inspection_setup_cost
        inspect = [] if given is None else list(given)
        if inspect and len(check_list("group_inspection_setup_cost", inspect)) != n_groups:
            raise ValueError(f"group_inspection_setup_cost needs {n_groups} entries")
        if self.waits is not None:
            check_list("waits", list(self.waits), above=0)
        if len({(kind.inspected, len(kind.shape)) for kind in self.kinds}) > 1:
            raise ValueError("components must agree on being inspected and on the rank of shape")
        if self.inspected and self.waits is not None:
            raise ValueError("a model has either waits or inspected components, not both")
        if not all(0 <= kind.group < len(self.group_setup_cost) for kind in self.kinds):
            raise ValueError("group_setup_cost needs an entry for every component's group")

    @property
    def structure(self) -> str:
        if self.inspected:
            return "inspections"
        if self.waits is not None:
            return "waits"
        loaded = all((np.diff(kind.load) > 0).all() for kind in self.kinds)
        return "coupled" if loaded else "components"

    @property
    def inspected(self) -> bool:
        """Whether the action has an inspect bit per component."""
        return self.components[0].inspected

    @cached_property
    def durations(self) -> Array:  # type: ignore[override]
        """The length of a step under each inspection interval."""
        return np.array([1.0] if self.waits is None else self.waits, float)

    @cached_property
    def group_setups(self) -> Array:
        """Set-up costs `[replace or inspect, group]`."""
        inspect = self.group_inspection_setup_cost
        if inspect is None or not len(inspect):
            inspect = [0.0] * len(self.group_setup_cost)
        return np.array([self.group_setup_cost, inspect], float)

    @cached_property
    def total_load(self) -> int:
        """The highest possible sum of loads. Zero means that components wear independently."""
        return sum(int(kind.load.max()) * len(at) for kind, at in self.kinds.items())

    def wear_of(self, component: Component) -> Wear:
        """A component's wear, checked against the model around it."""
        n_choices, n_loads = component.wear.jumps.shape[:2]
        choices = 2 if self.inspected else len(self.durations)
        loads = self.total_load - int(component.load.max()) + 1
        if n_choices not in (1, choices) or 1 < n_loads < loads:
            raise ValueError(
                f"wear must cover {choices} choice(s) and {loads} load(s), "
                f"got {n_choices} and {n_loads}"
            )
        return component.wear

    def wear_distributions(self, levels: Array, choices: Array) -> list[tuple[Array, Array]]:
        """Each component's next levels and their probabilities, from post-decision `levels`.

        `choices [n, component]` are the inspect bits, or the index of the inspection interval.
        """
        loads = [component.load[levels[:, i]] for i, component in enumerate(self.components)]
        total = sum(loads)
        return [
            self.wear_of(component).rows(choices[:, i], total - loads[i], levels[:, i], size - 1)
            for i, (component, size) in enumerate(zip(self.components, self.sizes, strict=True))
        ]

    def step_distribution(self, observations: Array, actions: Array) -> StepDistribution:
        simulator = self.simulator()
        decision = simulator.decide(simulator.restore(observations), actions)
        parts = self.wear_distributions(decision.levels, decision.inspect + decision.wait[:, None])
        return StepDistribution(decision.outcome[0], decision.outcome[1], parts)

    def observed_parts(self, before: Array, actions: Array, after: Array) -> Array:
        return np.asarray(self.simulator().restore(after))

    @cached_property
    def longest_life(self) -> float:
        return max(map(self._time_to_failure, self.kinds))

    def steps_per_life(self, step_duration: float | None = None) -> float:
        return self.longest_life / (step_duration or float(self.durations.max()))

    def _time_to_failure(self, component: Component) -> float:
        """Its mean, under the load and the inspection interval at which wear is slowest."""
        from scipy.sparse import coo_array

        wear, levels = self.wear_of(component), np.arange(component.n_levels)
        starts = np.isin(levels, [0, *component.replaced_to])
        if self.inspected:  # unless it is inspected, a component's observed level need not move
            choices = {1: 1.0}
        else:
            extremes = int(self.durations.argmin()), int(self.durations.argmax())
            choices = {choice: float(self.durations[choice]) for choice in extremes}
        lives = []
        for choice, duration in choices.items():
            own = min(choice, len(wear.jumps) - 1), slice(self.total_load + 1)
            speeds = (abs(wear.jumps[own]) * wear.probabilities[own]).sum(axis=(1, 2))
            targets, probabilities = wear.rows(choice, int(speeds.argmin()), levels, levels[-1])
            entries = probabilities.ravel(), (levels.repeat(targets.shape[1]), targets.ravel())
            matrix = coo_array(entries, (len(levels), len(levels)))
            lives.append(duration * steps_to_failure(matrix, component.failed, starts))
        return max(lives)

    def condition(self, observation: Array) -> list[tuple[str, float]]:
        shown = observation[: len(self.components) * len(self.components[0].shape)]
        rows = shown.reshape(-1, len(self.components)).T
        return [
            (f"component {i + 1}: {' '.join(map(str, row))}", row[0] / (component.shape[0] - 1))
            for i, (row, component) in enumerate(zip(rows, self.components, strict=True))
        ]
