"""From an id or a system to an environment and its `params`."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from cbm_envs.adapters.encoding import Encoding
from cbm_envs.adapters.single import HORIZON_SLACK, MaintenanceEnv, check_step_limit
from cbm_envs.ids import registered_settings
from cbm_envs.instances import Instances
from cbm_envs.jax import components, noisy, sites
from cbm_envs.jax.dynamics import Dynamics
from cbm_envs.jax.env import Environment
from cbm_envs.jax.episodes import Params, Static, SystemTables, require_alike
from cbm_envs.jax.sampling import to_fixed
from cbm_envs.jax.tables import MAX_INT32, integers, stack_trees
from cbm_envs.runtime.memory import require_memory
from cbm_envs.simulators.base import Simulator
from cbm_envs.simulators.components import ComponentSimulator
from cbm_envs.simulators.noisy import NoisySimulator
from cbm_envs.simulators.sites import SitesSimulator
from cbm_envs.system import System

MOST_INSTANCES = 100_000


def make(system: str | type[System] | System, /, **parameters: Any) -> tuple[Environment, Params]:
    """The JAX counterpart of `gym.make`.

    Args:
        system: An id, a `System` or its class.
        **parameters: As for `gym.make`: the system's own, `float_observations`, `flat_actions`,
            `context`, `max_episode_steps` and `instances`. All instances are built now, so they
            must be "test" or a list.

    Returns:
        The `Environment`, and its `params`: a pytree of the system's tables.

    Raises:
        TypeError: For an unknown parameter.
        ValueError: For a value that is out of range, or a system that is not stepped from the
            tables of components: Geometric, Tabular, continuous wear, tubes with costly
            inspections, or a simulator of your own.

    Example:
        >>> import cbm_envs.jax
        >>> env, params = cbm_envs.jax.make("cbm/LoadSharing-v0", n_components=3, flat_actions=True)
        >>> env.action_space(params).n, int(params.max_steps_in_episode)
        (8, 1000)
    """
    name = system if isinstance(system, str) else ""
    if isinstance(system, str):
        system, settings = registered_settings(system)
        parameters = settings | parameters
    step_limit = check_step_limit(parameters.pop("max_episode_steps", None))
    if parameters.pop("render_mode", None) is not None:
        raise ValueError("render_mode: a JAX environment does not render; use gym.make for that")
    twin = MaintenanceEnv(system, **parameters)
    name = name or type(twin.system).__name__
    try:
        params = _drawn(twin.encoding, twin.instances) if twin.instances else _params(twin.encoding)
    except ValueError as error:
        raise type(error)(f"{name} cannot run in JAX: {error}") from error
    steps = min(params.max_steps_in_episode, step_limit or MAX_INT32)
    params = jax.device_put(params.replace(max_steps_in_episode=integers(steps)))
    return Environment(name, params, twin.encoding), params


def stack(params: Sequence[Params]) -> Params:
    """Stack the `params` of several systems along a new first axis, for `jax.vmap`.

    Tables that differ in shape are padded, which `jax.numpy.stack` would not do.

    Args:
        params: From `make`, for systems that differ only in their numbers, as instances do.

    Returns:
        The stacked `params`. The env of any of the systems steps them all.

    Raises:
        ValueError: If there are none, or if the systems differ in structure.

    Example:
        >>> import cbm_envs.jax
        >>> each = [cbm_envs.jax.make("cbm/LoadSharing-v0", instance=k)[1] for k in range(3)]
        >>> cbm_envs.jax.stack(each).max_steps_in_episode.tolist()
        [1000, 1000, 1000]
    """
    params = list(params)
    if not params or not all(isinstance(own, Params) for own in params):
        raise ValueError("stack takes a list of params, each the second result of make")
    for number, own in enumerate(params):
        what = f"params[0] and params[{number}]"
        require_alike(params[0], own, what)
        if np.shape(own.instances) != np.shape(params[0].instances):
            raise ValueError(f"{what} must draw from equally many instances")
        if (own.tables.ticks is None) != (params[0].tables.ticks is None):
            raise ValueError(f"{what} differ in whether all inspection intervals are equal")
    stacked: Params = jax.device_put(stack_trees(params))
    return stacked


def _drawn(encoding: Encoding, instances: Instances) -> Params:
    numbers = instances.numbers
    if len(numbers) > MOST_INSTANCES or max(numbers) > MAX_INT32:
        raise ValueError(
            f"instances are all built in advance, so list at most {MOST_INSTANCES:,}, each below "
            "2**31. For 'train', take some from 100 up, such as range(100, 1100)"
        )
    size = sum(np.asarray(table).nbytes for table in jax.tree.leaves(_params(encoding)))
    require_memory(3 * size * len(numbers), f"{len(numbers):,} instances", "List fewer.")
    each = [_params(encoding.of_instance(instances.system(number))) for number in numbers]
    for number, own in zip(numbers, each, strict=True):
        require_alike(each[0], own, f"instances {numbers[0]} and {number}")
    return each[0].replace(
        tables=stack_trees([own.tables for own in each]),
        instances=integers(numbers),
        max_steps_in_episode=max(own.max_steps_in_episode for own in each),
    )


def _params(encoding: Encoding) -> Params:
    system, model = encoding.system, encoding.system.cached_model
    dynamics, tables = _convert(system.cached_simulator)
    end = system.horizon * HORIZON_SLACK
    ticks = None if model.step_length else to_fixed(np.minimum(model.durations / end, 1) / 2)
    return Params(
        SystemTables(tables, encoding.context and encoding.context.values, ticks),
        instances=None,
        max_steps_in_episode=math.ceil(min(end / model.shortest_duration, MAX_INT32)),
        static=Static(dynamics, encoding.scaled, encoding.one_hot, encoding.flat),
    )


def _convert(simulator: Simulator) -> tuple[Dynamics, Any]:
    """By the exact class, as a subclass may step otherwise than its tables say."""
    converters: dict[type, Callable[[Any], tuple[Dynamics, Any]]] = {
        ComponentSimulator: components.convert,
        NoisySimulator: noisy.convert,
        SitesSimulator: lambda own: sites.convert(own, _convert),
    }
    if convert := converters.get(type(simulator)):
        return convert(simulator)
    raise ValueError(
        f"it is stepped by {type(simulator).__name__.lstrip('_')}, not from the tables of "
        "components. That rules out Geometric, Tabular, dynamics='continuous', tubes with an "
        "inspection_cost, and a simulator of your own"
    )
