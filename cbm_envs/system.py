"""The base class of systems: checked parameters, from which come a model and a simulator."""

import abc
import dataclasses
import warnings
from collections.abc import Callable, Mapping
from functools import cached_property, wraps
from typing import (
    Any,
    ClassVar,
    Concatenate,
    Literal,
    NamedTuple,
    ParamSpec,
    Self,
    TypeVar,
    cast,
    overload,
)

import numpy as np
from gymnasium.envs.registration import load_env_creator

from cbm_envs.arrays import Array
from cbm_envs.context import Context, numeric_parameters
from cbm_envs.models import Model
from cbm_envs.models.unknown import UnknownModel
from cbm_envs.parameters import parameter, unknown
from cbm_envs.simulators import simulator_of
from cbm_envs.simulators.base import Simulator
from cbm_envs.simulators.conformance import departure, same_spaces
from cbm_envs.simulators.layout import SpaceLayout

S = TypeVar("S", bound="System")
P = ParamSpec("P")
R = TypeVar("R")


class ModelMismatchWarning(UserWarning):
    """A system's own simulator does not do what its model says.

    Example:
        >>> import warnings, cbm_envs
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", cbm_envs.ModelMismatchWarning)
    """


@dataclasses.dataclass(frozen=True, kw_only=True)
class System(abc.ABC):  # noqa: B024 (either of two methods will do)
    """A maintained system. Subclass it as a frozen dataclass of parameters, and write `model`.

    With only a `simulator`, it has envs, model-free agents and simulated costs, but no gaps.

    Args:
        horizon: The simulated time after which an episode is truncated.

    Raises:
        ValueError: If a field that is declared with `parameter` is out of range.

    Example:
        >>> from dataclasses import dataclass
        >>> from cbm_envs import Component, ComponentModel, System, Wear, parameter
        >>> @dataclass(frozen=True, kw_only=True)
        ... class Pumps(System):
        ...     risk: float = parameter(0.3, at_most=1)
        ...
        ...     def model(self):
        ...         wear = Wear.from_increments([1 - self.risk, self.risk])
        ...         pump = Component(wear=wear, replacement_cost=[2, 2, 9], must_replace=True)
        ...         return ComponentModel([pump] * 2, setup_cost=4)
        >>> Pumps(risk=0.1).cached_model.n_states
        9
    """

    horizon: float = parameter(1000.0, above=0)
    # Turns the keyword `instance` into parameters, for a system that has a family of them.
    _family: ClassVar[Callable[..., dict[str, Any]] | None] = None

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            if check := field.metadata.get("check"):
                value = check(field.name, getattr(self, field.name), self)
                object.__setattr__(self, field.name, value)
        if type(self).model is System.model and type(self).simulator is System.simulator:
            raise TypeError(f"{type(self).__name__} needs a method model(), or else simulator()")

    def model(self) -> Model:
        """State the costs and transition probabilities.

        Returns:
            A `ComponentModel` or a `NoisyModel`. By default a placeholder, which says that the
            system is only a simulator.
        """
        return UnknownModel(type(self).__name__)

    def simulator(self) -> Simulator:
        """Override it for dynamics that the model leaves out.

        Returns:
            A `Simulator`. By default the compiled one that follows from the model.
        """
        simulator: Simulator = simulator_of(self.cached_model)
        return simulator

    @property
    def fidelity(self) -> Literal["exact", "approximate", "none"]:
        """How well the model, as a fully observed MDP, describes what the simulator does.

        It is "none" without a model, for a POMDP, or if the simulator has other spaces.
        """
        if self.cached_model.partially_observed or not self.cached_model.is_known:
            return "none"
        if self.follows_model:
            return "exact"
        return "approximate" if same_spaces(self.cached_model, self.cached_simulator) else "none"

    @property
    def has_own_simulator(self) -> bool:
        """Whether a user wrote `simulator`, so that nothing ties it to the model."""
        return not str(type(self).simulator.__module__).startswith("cbm_envs.")

    @property
    def follows_model(self) -> bool:
        """False without a model, or if a user's simulator fails `check_system`, with a warning."""
        return self.cached_model.is_known and not (self.has_own_simulator and _departure(self))

    @property
    def offset(self) -> float:
        """A part of the average cost that no policy changes. Gaps are measured without it."""
        return 0.0

    @property
    def settling_steps(self) -> int:
        """The steps that a simulation needs to forget its start, if 20 lifetimes are too few."""
        return self.cached_model.settling_steps

    @property
    def caveat(self) -> str:
        """What must be said wherever a figure of this system is shown."""
        return ""

    def condition(self, observation: Array) -> list[tuple[str, float]]:
        """What `render` shows.

        Args:
            observation: One observation, as the simulator gives it.

        Returns:
            A caption and the fraction of life used, for each bar.
        """
        return self.cached_model.condition(observation)

    @cached_property
    def cached_model(self) -> Model:
        """The model, built once."""
        return self.model()

    @cached_property
    def cached_simulator(self) -> Simulator:
        """The simulator, built once."""
        return self.simulator()

    @property
    def space_layout(self) -> SpaceLayout:
        """Which entries of an observation and of an action belong to which component."""
        return self.cached_simulator.space_layout(len(self.cached_model.components))

    def context_features(self) -> Context:
        """What `context=True` appends to an observation.

        Returns:
            By default each numeric parameter, on a logarithmic scale.
        """
        return numeric_parameters(self.parameters(), len(self.cached_model.components))

    @classmethod
    def has_instances(cls) -> bool:
        """Whether the keyword `instance` draws its rates and costs."""
        return cls._family is not None

    @property
    def laws(self) -> Model:
        """A released name of `cached_model`."""
        return self.cached_model

    @property
    def engine(self) -> Simulator:
        """A released name of `cached_simulator`."""
        return self.cached_simulator

    @classmethod
    def create(cls, **parameters: Any) -> Self:
        """Construct a system as `gym.make` does.

        Args:
            **parameters: Its fields, and `instance` if it has a family of instances.

        Returns:
            The system.

        Raises:
            TypeError: For an unknown keyword, with the nearest known one.
        """
        known = [field.name for field in dataclasses.fields(cls)]
        if cls._family and "instance" not in known:
            known.append("instance")
            if (instance := parameters.pop("instance", None)) is not None:
                parameters = cls._family(cls, instance, parameters)
        for name in parameters:
            if name not in known:
                # Python's own words come first: TorchRL offers keywords, and drops them on these.
                raise TypeError(
                    f"{cls.__name__} got an unexpected keyword argument {name!r}: "
                    + unknown("parameter", name, known)
                )
        return cls(**parameters)

    def parameters(self) -> dict[str, Any]:
        """The checked parameters by name."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def __getstate__(self) -> dict[str, Any]:
        # The model and the simulator hold closures and large tables; both are rebuilt on demand.
        rebuilt = "cached_model", "cached_simulator", "_known"
        return {name: value for name, value in vars(self).items() if name not in rebuilt}


class Case(NamedTuple):
    """A registered id of a system, without `cbm/`, and the scaling series to which it belongs."""

    name: str
    parameters: Mapping[str, Any] = {}
    scaling_series: str | None = None


def per_system(function: Callable[Concatenate[S, P], R]) -> Callable[Concatenate[S, P], R]:
    """Cache `function(system, *arguments)` for as long as the system lives.

    Threads share the result, so it must not change in use: scratch memory is kept per thread.
    """

    @wraps(function)
    def remembered(system: S, /, *arguments: P.args, **options: P.kwargs) -> R:
        # On the system itself, as results often refer to it and would keep a weak key alive.
        known: dict[Any, R] = vars(system).setdefault("_known", {})
        key = function, arguments, tuple(options.items())
        if key not in known:  # of two threads that race, both get the result of the first
            known.setdefault(key, function(system, *arguments, **options))
        return known[key]

    return remembered


@per_system
def _departure(system: System) -> str:
    if fault := departure(system.cached_model, system.cached_simulator):
        warnings.warn(
            f"the simulator of {type(system).__name__} departs from its model: {fault}. Policies "
            "are scored by the simulator, and the model's optimum is only an approximation",
            ModelMismatchWarning,
            stacklevel=2,
        )
    return fault


def share_results(system: System, twin: System) -> None:
    """Let `twin`, which must have the same model, use what `per_system` caches for `system`."""
    vars(twin)["_known"] = vars(system).setdefault("_known", {})


def same_system(first: System, second: System) -> bool:
    """Whether class and parameters agree, but for the length of an episode and for functions."""
    if type(first) is not type(second):
        return False
    ours, theirs = first.parameters(), second.parameters()
    return all(name == "horizon" or _equal(ours[name], theirs[name]) for name in ours)


def _equal(first: Any, second: Any) -> bool:
    if first is second or (callable(first) and callable(second)):
        return True
    if isinstance(first, System):
        return same_system(first, second)
    if first is None or second is None:
        return False
    if hasattr(first, "nnz"):
        return bool(first.shape == second.shape and not (first != second).nnz)
    if isinstance(first, list | tuple):
        return len(first) == len(second) and all(map(_equal, first, second))
    if isinstance(first, dict):
        return first.keys() == second.keys() and all(_equal(first[k], second[k]) for k in first)
    return bool(np.array_equal(first, second))


def build_system(system: str | type[System] | System, parameters: dict[str, Any]) -> System:
    """The system that an environment's constructor arguments describe."""
    if isinstance(system, System):
        return system.create(**system.parameters() | parameters) if parameters else system
    return system_class(system).create(**parameters)


def system_class(system: str | type[System] | System) -> type[System]:
    found: Any = load_env_creator(system) if isinstance(system, str) else system
    return type(found) if isinstance(found, System) else cast(type[System], found)


@overload
def system_of(env: Any) -> System: ...
@overload
def system_of(env: Any, kind: type[S]) -> S: ...
def system_of(env: Any, kind: type = System) -> Any:
    """The system behind an environment, single or vector, wrapped or not."""
    found = systems_of(env)[0]
    if not isinstance(found, kind):
        raise TypeError(f"env must be a {kind.__name__} environment; got {env!r}")
    return found


def systems_of(env: Any) -> list[System]:
    """The system of each copy that has one of its own."""
    inner = getattr(env, "unwrapped", env)
    if isinstance(inner, System):
        return [inner]
    if copies := getattr(inner, "envs", None):
        return [system for copy in copies for system in systems_of(copy)]
    if drawn := getattr(getattr(inner, "native", inner), "drawn", None):
        return list(drawn.systems)
    if isinstance(found := getattr(inner, "system", None), System):
        return [found]
    # Copies in other processes send theirs once. Asking for what is not there would end them.
    ask = getattr(inner, "env_method", None) or getattr(inner, "call", None)
    if ask and not hasattr(inner, "cbm_systems") and all(ask("has_wrapper_attr", "tape")):
        inner.cbm_systems = list(ask("get_wrapper_attr", "system"))
    if not hasattr(inner, "cbm_systems"):
        raise TypeError(f"env must be a cbm-envs environment, as gym.make returns it; got {env!r}")
    return list(inner.cbm_systems)
