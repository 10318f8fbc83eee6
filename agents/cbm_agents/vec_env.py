"""Stable-Baselines3's `VecEnv` over the natively batched env."""

from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import VecEnv

from cbm_envs.faces.encoding import Encoding
from cbm_envs.faces.vector import MaintenanceVectorEnv
from cbm_envs.faces.wrappers import (
    VectorCostRateReward,
)
from cbm_envs.interface import Array, system_of
from cbm_envs.parameters import check_number


class SB3VecEnv(VecEnv):
    """`num_envs` copies of the system in `env`, stepped in one call. Its wrappers are not copied.

    num_envs: by default as many as a vector `env` has, else 256.
    flat_actions: number the joint actions, for DQN.
    cost_rate_reward: apply `VectorCostRateReward`, for steps of unequal length.
    step_infos: give each copy its `cost`, `duration` and parts of the cost at every step, which is
        slower. Otherwise it gets them when its episode ends. `last_info` has them as arrays.

    It is its own `Monitor`: at an episode's end, `episode` in the info has the unshaped return.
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
        self.system = system_of(env)
        given = getattr(env, "num_envs", 256) if num_envs is None else num_envs
        spec = getattr(env, "spec", None)
        limit = spec and (spec.max_episode_steps or spec.kwargs.get("max_episode_steps"))
        encoding = getattr(getattr(env, "unwrapped", env), "encoding", None)
        self.native = MaintenanceVectorEnv(
            self.system,
            check_number("num_envs", given, at_least=1, whole=True),
            max_episode_steps=limit,
            render_mode=getattr(env, "render_mode", None),
            autoreset_mode=AutoresetMode.SAME_STEP,
            float_observations=_floats(encoding),
            flat_actions=flat_actions or bool(encoding and encoding.flat),
        )
        self._env = VectorCostRateReward(self.native) if cost_rate_reward else self.native
        spaces = self.native.single_observation_space, self.native.single_action_space
        super().__init__(self.native.num_envs, *spaces)
        self.last_info: dict[str, Any] = {}
        self._step_infos = step_infos
        self._keys = ("cost", "duration", *self.system.engine.parts)
        self._returns, self._lengths = np.zeros(self.num_envs), np.zeros(self.num_envs, np.int64)
        self._actions = np.empty(0)

    def reset(self) -> Array:
        observations, _ = self._env.reset(seed=self._seeds[0], options=self._joint_options())
        self._reset_options()
        self._reset_seeds()
        self._returns[:], self._lengths[:] = 0, 0
        return np.asarray(observations)

    def _joint_options(self) -> dict[str, Any]:
        """What `set_options` gave each copy, as the native batch takes it."""
        first = self._options[0]
        if any(own.keys() != first.keys() for own in self._options):
            raise ValueError("set_options must give all copies the same keys")
        return {key: np.array([own[key] for own in self._options]) for key in first}

    def step_async(self, actions: Array) -> None:
        self._actions = actions

    def step_wait(self) -> tuple[Array, Array, Array, list[dict[str, Any]]]:
        observations, rewards, _, ended, info = self._env.step(self._actions)
        self.last_info = info
        self._returns -= info["cost"]
        self._lengths += 1
        infos = self._per_copy(info) if self._step_infos else [{} for _ in range(self.num_envs)]
        for i in ended.nonzero()[0]:
            infos[i] = {key: float(info[key][i]) for key in self._keys} | {
                "terminal_observation": info["final_obs"][i],
                "TimeLimit.truncated": True,
                "episode": {"r": float(self._returns[i]), "l": int(self._lengths[i])},
            }
            self._returns[i], self._lengths[i] = 0, 0
        return observations, rewards.astype(np.float32), ended, infos

    def _per_copy(self, info: dict[str, Any]) -> list[dict[str, Any]]:
        infos: list[dict[str, Any]] = [{} for _ in range(self.num_envs)]
        for key in self._keys:
            for own, value in zip(infos, info[key].tolist(), strict=True):
                own[key] = value
        return infos

    def action_masks(self) -> Array:
        return self.native.action_masks()

    def close(self) -> None:
        self._env.close()

    def get_images(self) -> list[Any]:
        return list(self.native.render())

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        # A `VecEnv`'s spaces are one copy's, and the batch's are not.
        owner = self if attr_name in ("observation_space", "action_space") else self.native
        return [getattr(owner, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        if len(list(self._get_indices(indices))) != self.num_envs:
            raise ValueError("the copies share their attributes, so set them for all or none")
        setattr(self.native, attr_name, value)

    def env_method(self, method_name: str, *args: Any, indices: Any = None, **kwargs: Any) -> Any:
        if method_name not in ("action_masks", "render"):
            raise AttributeError(f"batched copies have no method {method_name!r} of their own")
        results = self.action_masks() if method_name == "action_masks" else self.native.render()
        return [results[i] for i in self._get_indices(indices)]

    def env_is_wrapped(self, wrapper_class: Any, indices: Any = None) -> list[bool]:
        # Told of a monitor, `evaluate_policy` reads `episode` instead of summing shaped rewards.
        return [wrapper_class is Monitor for _ in self._get_indices(indices)]


def _floats(encoding: Encoding | None) -> bool | str:
    return "one_hot" if encoding and encoding.one_hot else bool(encoding and encoding.scaled)
