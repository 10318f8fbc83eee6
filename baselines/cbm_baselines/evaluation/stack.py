"""An env that a user passes, taken apart: its wrappers, its copies and its system."""

import threading
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import gymnasium as gym
import numpy as np

from cbm_baselines.evaluation.wrappers import Layer, layer_of, split, vec_env_class
from cbm_envs import FlatActions
from cbm_envs.adapters.encoding import flat_masks
from cbm_envs.adapters.single import MaintenanceEnv
from cbm_envs.adapters.vector import MaintenanceVectorEnv
from cbm_envs.interface import Array, System, instances_of, same_system, systems_of

_LOCKS: "WeakKeyDictionary[Any, threading.RLock]" = WeakKeyDictionary()


def unwrap(env: Any) -> tuple[list[Any], Any]:
    """Wrappers from the outside in, and what they hold: an env, or a vector env's copies."""
    found: list[Any] = []
    while True:
        if isinstance(env, gym.Wrapper | gym.vector.VectorWrapper):
            found, env = [*found, env], env.env
        elif isinstance(env, vec_env_class("VecEnvWrapper")):
            found, env = [*found, env], env.venv
        else:
            return found, env


def lock_of(env: Any) -> "threading.RLock":
    """The lock that a score holds, as it may step `env` or freeze its running statistics."""
    core = getattr(env, "unwrapped", env)
    if isinstance(core, System):
        return threading.RLock()
    return _LOCKS.setdefault(core, threading.RLock())


class WrapperStack:
    """If it is `pure`, `observe`, `act` and `masks` do to whole batches what its wrappers would."""

    def __init__(self, env: Any) -> None:
        if (instances := instances_of(env)) and len(instances.numbers) > 1:
            raise ValueError(
                "env draws instances, and this is about one system: make it with instance=k. "
                "Only evaluate takes a set of them"
            )
        self.system, *others = systems_of(env)
        if not all(same_system(x, self.system) for x in others):
            raise ValueError("the copies in env have different systems: score each by itself")
        outer, self.core = unwrap(env)
        ours = isinstance(self.core, MaintenanceEnv | MaintenanceVectorEnv)
        if not (ours or hasattr(self.core, "num_envs")):  # a system, or a team
            env = self.core = MaintenanceEnv(self.system)
        self.env = env
        # Our SB3VecEnv holds a native batch. Other vector envs hold copies, here or elsewhere.
        held = getattr(self.core, "envs", None) or [getattr(self.core, "native", self.core)]
        self.copies = [unwrap(copy) for copy in held]
        inner = self.copies[0][1]
        self.is_remote = not isinstance(inner, MaintenanceEnv | MaintenanceVectorEnv)
        self.encoding = self.core.get_attr("encoding")[0] if self.is_remote else inner.encoding
        self._outer = [layer_of(wrapper) for wrapper in outer]
        self._inner = [[layer_of(wrapper) for wrapper in own] for own, _ in self.copies]
        self.layers = self._outer + self._inner[0]
        self.observation_space, self.action_space = spaces_of(env)

    @property
    def all_layers(self) -> list[Layer]:
        return self._outer + [layer for own in self._inner for layer in own]

    @property
    def is_bare(self) -> bool:
        """Whether it shows the system's own observations, and takes its own actions."""
        return self.encoding.is_identity and not any(
            layer.may_change_observations or layer.may_change_actions for layer in self.layers
        )

    @property
    def has_own_masks(self) -> bool:
        kinds = {type(layer.wrapper) for layer in self.all_layers} - {FlatActions}
        return any(hasattr(kind, "action_masks") for kind in kinds)

    @cached_property
    def pure(self) -> bool:
        known = not self.is_remote and all(layer.pure for layer in self.all_layers)
        return known and self._copies_agree()

    def observe(self, rows: Array) -> Any:
        return _see(self.layers, self.encoding.observations(rows.copy()))

    def act(self, actions: Any, n: int) -> Array:
        rows: Array = self.encoding.actions(_act(self.layers, actions), n)
        return rows

    def masks(self, rows: Array) -> Array:
        flat = any(isinstance(layer.wrapper, FlatActions) for layer in self.layers)
        if flat and not isinstance(self.encoding.action_space, gym.spaces.Discrete):
            return flat_masks(self.system.cached_simulator, rows)
        masks: Array = self.encoding.masks(rows)
        return masks

    def _copies_agree(self) -> bool:
        """Whether all copies are wrapped alike, as separately learnt statistics are not."""
        kinds = [[type(x.wrapper) for x in own if x.see or x.act] for own in self._inner]
        if len(kinds) == 1 or not any(kinds):
            return True
        if any(own != kinds[0] for own in kinds):
            return False
        seen, asked = (
            _samples(x) for x in (self.encoding.observation_space, spaces_of(self.core)[1])
        )
        first, *others = (
            repr((split(_see(own, seen.copy())), _act(own, asked.copy()).tolist()))
            for own in self._inner
        )
        return all(other == first for other in others)


def spaces_of(env: Any) -> tuple[gym.Space[Any], gym.Space[Any]]:
    """One copy's."""
    if isinstance(env, gym.vector.VectorEnv):
        return env.single_observation_space, env.single_action_space
    return env.observation_space, env.action_space


def _samples(space: gym.Space[Any]) -> Array:
    many = gym.vector.utils.batch_space(space, 64)
    many.seed(0)
    return np.asarray(many.sample())


def _see(layers: list[Layer], observations: Any) -> Any:
    for layer in reversed(layers):
        observations = layer.see(observations) if layer.see else observations
    return observations


def _act(layers: list[Layer], actions: Any) -> Any:
    for layer in layers:
        actions = layer.act(actions) if layer.act else actions
    return actions
