"""Stable-Baselines3's `VecEnv` over the natively batched env."""

import time
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import VecEnv

from cbm_agents.problem import Problem, options_of
from cbm_envs.adapters.encoding import Encoding
from cbm_envs.adapters.fixed import FixedParameters
from cbm_envs.adapters.rendering import check_render_mode
from cbm_envs.adapters.vector import SPACES, MaintenanceVectorEnv
from cbm_envs.adapters.wrappers import VectorCostRateReward
from cbm_envs.interface import Array
from cbm_envs.parameters import check_number

OF_EACH_COPY = "action_masks", "render"  # methods of the batch that give a result per copy


class SB3VecEnv(FixedParameters, VecEnv):
    """A Stable-Baselines3 `VecEnv` that steps all copies of a system in one call.

    It is its own `Monitor`: when an episode ends, `info["episode"]` has the unshaped return.

    Args:
        env: An env of this package, single or vector, or a `System`. The copies keep its
            `instances`, `context`, `float_observations`, `flat_actions` and `max_episode_steps`,
            but none of its wrappers.
        num_envs: The number of copies. By default as many as a vector `env` has, else 256.
        flat_actions: Whether to number the joint actions, as DQN needs.
        cost_rate_reward: Whether to apply `VectorCostRateReward`, for steps of unequal length.
        step_infos: Whether each copy's info has its `cost`, `duration` and the parts of the cost at
            every step, which is slower. Otherwise it has them when its episode ends.

    Attributes:
        system: The system that is simulated; with `instances`, one of them.
        native: The Gymnasium vector env underneath.
        last_info: The info of the last step, as arrays with an entry per copy.

    Raises:
        ValueError: If `num_envs` is not a positive whole number, or the joint actions are too many
            to number.

    Example:
        >>> import gymnasium as gym
        >>> import numpy as np
        >>> from cbm_agents import SB3VecEnv
        >>> envs = SB3VecEnv(gym.make("cbm_envs:cbm/LoadSharing-v0"), 3)
        >>> envs.reset().shape
        (3, 2)
        >>> observations, rewards, ended, infos = envs.step(np.zeros((3, 2)))
        >>> envs.last_info["duration"].tolist()
        [1.0, 1.0, 1.0]
    """

    def __init__(
        self,
        env: Any,
        num_envs: int | None = None,
        *,
        flat_actions: bool = False,
        cost_rate_reward: bool = False,
        step_infos: bool = False,
    ) -> None:
        problem = env if isinstance(env, Problem) else Problem.of(env, "SB3VecEnv")
        self.system = problem.system
        given = getattr(env, "num_envs", 256) if num_envs is None else num_envs
        encoding, limit = options_of(env)
        self.native = MaintenanceVectorEnv(
            num_envs=check_number("num_envs", given, at_least=1, whole=True),
            max_episode_steps=limit,
            render_mode=getattr(env, "render_mode", None),
            autoreset_mode=AutoresetMode.SAME_STEP,
            float_observations=_floats(encoding),
            flat_actions=flat_actions or bool(encoding and encoding.flat),
            **problem.env_keywords(),
        )
        self._env = VectorCostRateReward(self.native) if cost_rate_reward else self.native
        spaces = self.native.single_observation_space, self.native.single_action_space
        self._attributes: list[dict[str, Any]] = [{} for _ in range(self.native.num_envs)]
        super().__init__(self.native.num_envs, *spaces)
        self.last_info: dict[str, Any] = {}
        self._step_infos = step_infos
        self._keys = self.system.cached_simulator.info_keys
        self._returns, self._lengths = np.zeros(self.num_envs), np.zeros(self.num_envs, np.int64)
        self._actions = np.empty(0)
        self._began = time.time()
        self._fix(self.system, "num_envs", "autoreset_mode", "cost_rate_reward", "step_infos")

    def reset(self) -> Array:
        try:
            observations, _ = self._env.reset(seed=self._seeds[0], options=self._joint_options())
        finally:  # options that were refused must not spoil the next reset
            self._reset_options()
        self._reset_seeds()
        self.reset_infos = [dict.fromkeys(self._keys, 0.0) for _ in range(self.num_envs)]
        self._returns[:], self._lengths[:] = 0, 0
        return np.asarray(observations)

    def _joint_options(self) -> dict[str, Any]:
        """What `set_options` gave each copy, as the native batch takes it."""
        first = self._options[0]
        if any(own.keys() != first.keys() for own in self._options):
            raise ValueError("set_options must give all copies the same keys")
        return {key: np.array([own[key] for own in self._options]) for key in first}

    def step_async(self, actions: Array) -> None:
        vars(self)["_actions"] = actions  # quicker than `__setattr__`

    def step_wait(self) -> tuple[Array, Array, Array, list[dict[str, Any]]]:
        observations, rewards, _, ended, info = self._env.step(self._actions)
        vars(self)["last_info"] = info
        returns, lengths = self._returns, self._lengths
        returns -= info["cost"]
        lengths += 1
        infos = self._per_copy(info) if self._step_infos else [{} for _ in range(self.num_envs)]
        for i in ended.nonzero()[0]:
            seconds = round(time.time() - self._began, 6)
            infos[i] = {key: float(info[key][i]) for key in self._keys} | {
                "terminal_observation": info["final_obs"][i],
                "TimeLimit.truncated": True,
                "episode": {"r": float(returns[i]), "l": int(lengths[i]), "t": seconds},
            }
            returns[i], lengths[i] = 0, 0
        return observations, rewards.astype(np.float32), ended, infos

    def _per_copy(self, info: dict[str, Any]) -> list[dict[str, Any]]:
        infos: list[dict[str, Any]] = [{"TimeLimit.truncated": False} for _ in range(self.num_envs)]
        for key in self._keys:
            for own, value in zip(infos, info[key].tolist(), strict=True):
                own[key] = value
        return infos

    def action_masks(self) -> Array:
        """Say which actions have an effect, as MaskablePPO asks.

        Returns:
            Booleans with a row per copy, and a column per value of each entry of the action.

        Example:
            >>> import gymnasium as gym
            >>> from cbm_agents import SB3VecEnv
            >>> envs = SB3VecEnv(gym.make("cbm_envs:cbm/LoadSharing-v0"), 3)
            >>> _ = envs.reset()
            >>> envs.action_masks().shape
            (3, 4)
        """
        return self.native.action_masks()

    def close(self) -> None:
        self._env.close()

    def get_images(self) -> list[Any]:
        return list(self.native.render())

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        return [self._attribute(i, attr_name) for i in self._get_indices(indices)]

    def _attribute(self, copy: int, name: str) -> Any:
        if name in self._attributes[copy]:
            return self._attributes[copy][name]
        if name in OF_EACH_COPY:
            return lambda: self.env_method(name, indices=copy)[0]
        # A `VecEnv`'s spaces are one copy's, and the batch's are not.
        return getattr(self if name in SPACES else self.native, name)

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        """Give some copies an attribute of your own, or all of them one such as `render_mode`.

        Args:
            attr_name: The attribute's name.
            value: Its new value.
            indices: The copies to set it for. By default all.

        Raises:
            AttributeError: If it is a parameter of the system, a space, or otherwise fixed.
            ValueError: If the copies share the attribute, and only some are chosen.

        Example:
            >>> import gymnasium as gym
            >>> from cbm_agents import SB3VecEnv
            >>> envs = SB3VecEnv(gym.make("cbm_envs:cbm/LoadSharing-v0"), 2)
            >>> envs.set_attr("site", "north")
            >>> envs.set_attr("site", "south", indices=[1])
            >>> envs.get_attr("site")
            ['north', 'south']
        """
        self._refuse_fixed(attr_name)
        if attr_name in (*SPACES, *OF_EACH_COPY):
            raise AttributeError(f"{attr_name} of batched copies cannot be replaced")
        chosen = {range(self.num_envs)[i] for i in self._get_indices(indices)}
        if not hasattr(self.native, attr_name):
            for i in chosen:
                self._attributes[i][attr_name] = value
        elif len(chosen) != self.num_envs:
            raise ValueError(f"the copies share their {attr_name}, so set it for all or none")
        elif attr_name == "render_mode":
            self.render_mode = self.native.render_mode = check_render_mode(value)
        else:
            setattr(self.native, attr_name, value)

    def env_method(self, method_name: str, *args: Any, indices: Any = None, **kwargs: Any) -> Any:
        chosen = list(self._get_indices(indices))
        if method_name in OF_EACH_COPY:
            results = getattr(self.native, method_name)()
            return [results[i] for i in chosen]
        if method_name == "get_wrapper_attr":
            return self.get_attr(args[0], chosen)
        if method_name == "set_wrapper_attr":
            self.set_attr(args[0], args[1], chosen)
            return [True] * len(chosen)
        if not all(method_name in self._attributes[i] for i in chosen):
            raise AttributeError(f"batched copies have no method {method_name!r} of their own")
        return [method(*args, **kwargs) for method in self.get_attr(method_name, chosen)]

    def env_is_wrapped(self, wrapper_class: Any, indices: Any = None) -> list[bool]:
        # With a monitor, `evaluate_policy` reads `episode` instead of summing shaped rewards.
        return [wrapper_class is Monitor for _ in self._get_indices(indices)]


def _floats(encoding: Encoding | None) -> bool | str:
    return "one_hot" if encoding and encoding.one_hot else bool(encoding and encoding.scaled)
