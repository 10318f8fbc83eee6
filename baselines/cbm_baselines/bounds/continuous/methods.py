"""The methods that apply to a system, by the structure of hidden wear that it publishes."""

from collections.abc import Callable
from typing import Any, NamedTuple

from cbm_baselines.bounds.continuous import drift, increments, policies
from cbm_baselines.dp.solution import Solution
from cbm_baselines.simulation.estimators import Measure
from cbm_envs.interface import Array, ComponentModel, Policy, System
from cbm_envs.processes.hidden_wear import CoupledDrift, IndependentIncrements, hidden_wear_of

MAX_OBSERVATIONS = 4_000_000  # of a policy that is stored as a table
MAX_CONTROL_STATES = 2_000  # the control variate sums over all states at every step


class _Methods(NamedTuple):
    """Functions whose first argument is the structure. By default they find nothing."""

    optimistic_models: Callable[..., dict[str, ComponentModel]] = lambda *_: {}
    action_tables: Callable[..., dict[str, Array]] = lambda *_: {}
    control_variate: Callable[..., Measure] | None = None


_METHODS: dict[type, _Methods] = {
    IndependentIncrements: _Methods(
        increments.optimistic_models, policies.for_uniform_wear, increments.control_variate
    ),
    CoupledDrift: _Methods(drift.optimistic_models, policies.with_planned_inspections),
}


def _methods_of(system: System) -> tuple[Any, _Methods]:
    """None of the methods takes repairs."""
    structure = None if system.cached_model.has_repairs else hidden_wear_of(system)
    return structure, _METHODS.get(type(structure), _Methods())


def optimistic_models(system: System) -> dict[str, ComponentModel]:
    """Finite models whose optimum is at most the system's, by name and from coarse to fine."""
    structure, methods = _methods_of(system)
    return methods.optimistic_models(structure)


def hidden_wear_policies(
    system: System, discount: float | None, seconds: float
) -> dict[str, Policy]:
    """The tabular policies that can be computed in about so many seconds, by name."""
    structure, methods = _methods_of(system)
    if (
        not structure
        or system.cached_simulator.observation_sizes.prod(dtype=float) > MAX_OBSERVATIONS
    ):
        return {}
    tables = methods.action_tables(structure, discount, seconds)
    return {name: policies.TablePolicy(system, actions) for name, actions in tables.items()}


def hidden_wear_control_variate(
    system: System,
    discount: float | None,
    optimum: Callable[[System, float | None], Solution | None],
) -> Measure | None:
    """A step's cost with a control variate from the discretised model's `optimum`, if any."""
    structure, methods = _methods_of(system)
    if not methods.control_variate or system.cached_model.n_states > MAX_CONTROL_STATES:
        return None
    solution = optimum(system, discount)
    return methods.control_variate(structure, solution, discount) if solution else None
