"""A factored Markov decision process: maintenance, then random wear.

The state is a level x_i for each component. An action takes it to the post-decision levels y, at a
known cost. They are certain, unless a repair has a random outcome. Each component then wears
independently, given y:

    P(x' | y) = product over i of W_i(x'_i | y_i, choice, load of the other components)

where the choice is the inspection interval, or whether component i is inspected.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import Any

import numpy as np

from cbm_envs.arrays import Array
from cbm_envs.models.absorption import steps_to_failure
from cbm_envs.models.base import Model, StepDistribution
from cbm_envs.models.casting import real_numbers
from cbm_envs.models.component import Component
from cbm_envs.models.random_repairs import distribution_after_repairs
from cbm_envs.models.sums import Sums
from cbm_envs.models.wear import Wear
from cbm_envs.parameters import check_list, check_number

__all__ = ["Component", "ComponentModel", "FactoredModel", "SharedCost", "share"]


class FactoredModel(Model):
    """A model whose state is a level for each of its components."""

    components: Sequence[Component]

    def _check_components_and_capacity(self) -> None:
        if not self.components:
            raise ValueError("components must not be empty")
        if self.capacity is not None:
            capacity = check_number("capacity", self.capacity, at_least=1, whole=True)
            object.__setattr__(self, "capacity", capacity)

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

    An action is an option per component: 0 for nothing, 1 to replace, and its repairs from 2. An
    inspect bit per component follows if they are inspected, or the index of an inspection interval
    if there are `waits`. A step costs what each component's own maintenance, inspection and running
    do, and the costs below.

    Args:
        components: A `Component` for each position. Repeat one object for identical components.
        setup_cost: Paid once in a step with any replacement or repair.
        group_setup_cost: Entry `g` is paid once in a step that maintains any of group `g`.
        inspection_setup_cost: Paid once in a step with any inspection.
        group_inspection_setup_cost: The same for each group.
        step_cost: Paid in every step, and reported as inspection.
        waits: The inspection intervals to choose from, in units of time. By default a step lasts 1.
        state_cost: A `SharedCost` on the levels before the action.
        running_cost: A `SharedCost` on the levels after the action.
        capacity: The most components that are replaced or repaired in a step. Forced replacements
            and inspections use none. Of more requests, those for the most worn are carried out.

    Raises:
        ValueError: If a cost is negative, `capacity` is below 1, or components do not fit together.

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
    capacity: int | None = None
    starts_new = True

    def __post_init__(self) -> None:
        self._check_components_and_capacity()
        if any(kind.noisy for kind in self.kinds):
            raise ValueError(
                "a ComponentModel starts new, sees every level and never fails to replace. Put "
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

    @cached_property
    def deterministic_actions(self) -> bool:
        return not any(kind.repairs and kind.actions.is_random for kind in self.kinds)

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
        """Set-up costs `[maintain or inspect, group]`."""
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
        levels = simulator.restore(observations)
        if not self.deterministic_actions:
            return distribution_after_repairs(simulator, levels, actions)
        decision = simulator.decide(levels, actions)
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
