"""Wrappers that fit the environments to ordinary agents."""

import math
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv, VectorWrapper

from cbm_envs.adapters.encoding import (
    count_flat_actions,
    flat_masks,
    flatten_masks,
    unflatten_actions,
)
from cbm_envs.arrays import Array
from cbm_envs.parameters import check_number
from cbm_envs.system import system_of

__all__ = [
    "CostRateReward",
    "FlatActions",
    "RunningRate",
    "VectorCostRateReward",
    "count_flat_actions",
    "flatten_masks",
    "unflatten_actions",
]


class FlatActions(gym.ActionWrapper[Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Numbers the joint actions of an existing env, as `flat_actions=True` does.

    `evaluate` accepts the wrapped env with a policy that returns these numbers.

    Args:
        env: One of our environments. The last entry of its action counts fastest.

    Raises:
        ValueError: If there are more than 65,536 joint actions.

    Example:
        >>> import gymnasium as gym, cbm_envs
        >>> env = cbm_envs.FlatActions(gym.make("cbm/LoadSharing-v0"))
        >>> env.action_space, env.action(2).tolist()
        (Discrete(4), [1, 0])
    """

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        gym.ActionWrapper.__init__(self, env)
        self._sizes = system_of(env).cached_simulator.action_sizes
        if isinstance(env.action_space, gym.spaces.Discrete):  # numbered already
            self._sizes = np.array([env.action_space.n])
        self.action_space = gym.spaces.Discrete(count_flat_actions(self._sizes))

    def action(self, action: Any) -> Any:
        """The joint action with this number; a `ValueError` if there is none."""
        if not self.action_space.contains(action):
            raise ValueError(f"action {action!r} is outside the action space {self.action_space}")
        return unflatten_actions(action, self._sizes).reshape(self.env.action_space.shape or ())

    def actions(self, actions: Any) -> Array:
        """`action` for a batch."""
        given = np.asarray(actions)
        if given.ndim != 1 or not np.isin(given, np.arange(self._sizes.prod())).all():
            raise ValueError(f"actions {given} are not a batch from {self.action_space}")
        inner = self.env.action_space.shape or ()
        return unflatten_actions(given, self._sizes).reshape(len(given), *inner)

    def action_masks(self) -> Array:
        """Which numbers stand for actions in which every entry has an effect, within any limit."""
        masks = self.env.get_wrapper_attr("action_masks")()
        if isinstance(self.env.action_space, gym.spaces.Discrete):
            return np.asarray(masks)
        inner: Any = self.unwrapped
        return np.asarray(flat_masks(inner.system.cached_simulator, inner._rows(), masks[None])[0])


class RunningRate:
    """Recent cost over recent time, with exponential forgetting over about `memory` steps."""

    def __init__(self, memory: float) -> None:
        self._memory = check_number("memory", memory, at_least=1)
        self._cost = self._time = 0.0

    def update(self, cost: float, time: float, n_steps: int) -> float:
        kept = math.exp(-n_steps / self._memory)
        self._cost = kept * self._cost + cost
        self._time = kept * self._time + time
        return self._cost / self._time if self._time else 0.0


class CostRateReward(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Makes an agent that maximises reward per step minimise cost per unit of time.

    The reward becomes `rate * duration - cost`, the differential reward of a semi-Markov decision
    process. `rate` is the agent's own recent average cost, kept across episodes. The wrapper reads
    only `info`, never the model.

    Args:
        env: An environment whose `info` has `cost` and `duration`.
        memory: About how many steps the average covers.

    Raises:
        ValueError: If `memory` is below 1.

    Example:
        >>> import gymnasium as gym, cbm_envs
        >>> env = cbm_envs.CostRateReward(gym.make("cbm/LoadSharing-v0"))
        >>> _ = env.reset(seed=0)
        >>> env.step([1, 1])[1]  # a first step is exactly average
        0.0
    """

    def __init__(self, env: gym.Env[Any, Any], memory: float = 5_000) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, memory=memory)
        gym.Wrapper.__init__(self, env)
        self._rate = RunningRate(memory)

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        observation, _, terminated, truncated, info = self.env.step(action)
        rate = self._rate.update(info["cost"], info["duration"], 1)
        return observation, rate * info["duration"] - info["cost"], terminated, truncated, info


class VectorCostRateReward(VectorWrapper):
    """`CostRateReward` for a vector env, with one average cost for all copies.

    Args:
        env: A vector environment whose `info` has `cost` and `duration`.
        memory: About how many steps the average covers, of all copies together. By default it is
            50 steps of each, and at least 5,000.

    Raises:
        ValueError: If `memory` is below 1.

    Example:
        >>> import gymnasium as gym, cbm_envs
        >>> envs = cbm_envs.VectorCostRateReward(gym.make_vec("cbm/LoadSharing-v0", 2))
        >>> _ = envs.reset(seed=0)
        >>> envs.step([[0, 0], [1, 1]])[1].tolist()
        [7.0, -7.0]
    """

    def __init__(self, env: VectorEnv[Any, Any, Any], memory: float | None = None) -> None:
        super().__init__(env)
        self.autoreset_mode = env.metadata.get("autoreset_mode")  # TorchRL looks for it here
        self._rate = RunningRate(max(5_000, 50 * env.num_envs) if memory is None else memory)

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        observations, _, terminated, truncated, info = self.env.step(actions)
        # A copy that only resets reports nothing, and one that ends may report under final_info.
        cost, duration = (
            np.where(
                info.get("_final_info", False),
                info.get("final_info", {}).get(key, 0.0),
                info.get(key, np.zeros(self.num_envs)),
            )
            for key in ("cost", "duration")
        )
        rate = self._rate.update(cost.sum(), duration.sum(), self.num_envs)
        return observations, rate * duration - cost, terminated, truncated, info
