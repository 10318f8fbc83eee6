"""The base class of models: the questions that any model answers about itself."""

import abc
from collections.abc import Sequence
from functools import singledispatch
from typing import Any, NamedTuple, TypeVar

from cbm_envs.arrays import Array

M = TypeVar("M", bound="Model")


class StepDistribution(NamedTuple):
    """The distribution of one step from each of `n` states.

    The next state consists of parts: the components' levels, a table's state, or the counter of a
    renewal model that rises. They are `independent`, unless a random repair can change a load.
    """

    costs: Array  # [n], expected
    durations: Array  # [n], expected
    parts: list[tuple[Array, Array]]  # values and their probabilities `[n, outcome]`; may repeat
    independent: bool = True


class Model(abc.ABC):
    """A system's costs and transition probabilities, as data.

    Attributes:
        components: its `Component`s. A table and a renewal model have none.
        durations: the lengths of steps. Each subclass says how the array is indexed.
        waits: the inspection intervals of which the last action entry picks one, or None.
        capacity: the most components that are maintained by choice in a step, or None.
        sites: the `System` of each site, if it is a composition of several. Else it is empty.
        crews: the most sites that are visited in a step, or None.
    """

    components: Sequence[Any]
    durations: Array
    waits: Sequence[float] | None = None
    capacity: int | None = None
    sites: Sequence[Any] = ()
    crews: int | None = None

    is_known = True  # false for a system that is only a simulator
    fixed_durations = True  # the state and the action determine the length of a step
    ordered_levels = True  # observations measure wear or count events, and are not mere labels
    starts_new = False  # an episode starts with every component at level 0, in plain view
    may_be_multichain = False  # the optimal average cost may depend on the initial state

    @property
    @abc.abstractmethod
    def n_states(self) -> int:
        """The number of states, without any symmetry reduction."""

    @property
    @abc.abstractmethod
    def structure(self) -> str:
        """The name under which agents' settings for it are kept. It does not depend on wear."""

    @property
    def deterministic_actions(self) -> bool:
        """Whether a step is a certain post-decision state, followed by random wear."""
        return False

    @property
    def capacity_binds(self) -> bool:
        """Whether there is a capacity that an action can exceed."""
        return self.capacity is not None and self.capacity < len(self.components)

    @property
    def crews_bind(self) -> bool:
        """Whether there are fewer crews than sites."""
        return self.crews is not None and self.crews < len(self.sites)

    @property
    def has_repairs(self) -> bool:
        """Whether any component has an option beside doing nothing and a replacement."""
        return any(component.repairs for component in self.components)

    @property
    def partially_observed(self) -> bool:
        """Whether it is a POMDP, so that an observation is not a state."""
        return False

    @property
    def has_forbidden_actions(self) -> bool:
        """Whether asking for some action in some state is an error."""
        return False

    @property
    def shortest_duration(self) -> float:
        """The length of the shortest step; if lengths are random, the least mean of a new unit."""
        return float(self.durations.min())

    @property
    def step_length(self) -> float | None:
        """The length of every step, or None if steps can differ in length."""
        same = self.fixed_durations and self.shortest_duration == self.longest_duration
        return self.shortest_duration if same else None

    @property
    def longest_duration(self) -> float:
        """The length of the longest step, if they have `fixed_durations`."""
        return float(self.durations.max())

    @property
    def settling_steps(self) -> int:
        """The default of `System.settling_steps`."""
        return 1

    @property
    @abc.abstractmethod
    def longest_life(self) -> float:
        """The slowest time scale: the longest mean time to failure without maintenance.

        It is in units of time for a `ComponentModel`, and in steps for the others.
        """

    def steps_per_life(self, step_duration: float | None = None) -> float:
        """`longest_life` in steps of this mean duration, by default the longest that there is."""
        return self.longest_life

    @abc.abstractmethod
    def step_distribution(self, observations: Array, actions: Array) -> StepDistribution:
        """The distribution of a step under checked `actions`, from fully observed states."""

    def observed_parts(self, before: Array, actions: Array, after: Array) -> Array:
        """`[n, part]`: the values of `StepDistribution.parts` in steps that showed `after`."""
        return after

    @abc.abstractmethod
    def condition(self, observation: Array) -> list[tuple[str, float]]:
        """For rendering: a caption and the fraction of life used, for each bar."""

    def require(self, caller: str) -> None:  # noqa: B027 (only an unknown model refuses)
        """Raise a `ValueError` that names `caller`, unless the model `is_known`."""

    def simulator(self) -> Any:
        """A new compiled `Simulator` of this model."""
        return simulator_of(self)

    def expect(self, kind: type[M]) -> M:
        """This model as a `kind`, for code that is written for that kind alone.

        Raises:
            TypeError: if it is of another kind.
        """
        if not isinstance(self, kind):
            raise TypeError(f"this needs a {kind.__name__}, got a {type(self).__name__}")
        return self


@singledispatch
def simulator_of(model: object) -> Any:
    """A model's `Simulator`. Simulators register here, so that no model has to import one."""
    raise TypeError(
        "model() must return a ComponentModel or a NoisyModel, unless simulator() is defined; "
        f"got {model!r}"
    )
