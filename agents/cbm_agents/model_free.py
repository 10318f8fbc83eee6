"""What PPO and DQN share: they learn from observations, costs and durations alone.

Their default settings are chosen by the structure of the model, in `settings.py`.
"""

from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import VecEnvWrapper

from cbm_agents.agent import Agent, UnsuitableError, thermometer_encoding
from cbm_agents.vec_env import SB3VecEnv
from cbm_envs.interface import Array, System

MAX_TABLE_STATES = 5_000


class Features:
    """The network's input. Each level is thermometer-encoded, and a table's state is one-hot.

    Where more than two entries have the same size, the mean of their encodings is appended. A
    belief is given as its probabilities and their square roots, which spread out small values.
    Nothing here is learnt from data, so a loaded agent sees exactly what it saw in training.
    """

    def __init__(self, system: System, most_features: int) -> None:
        sizes = system.cached_simulator.observation_sizes.tolist()
        tables = {size: thermometer_encoding(size, most_features) for size in sizes if size}
        self._beliefs = np.flatnonzero(np.equal(sizes, 0))  # sites may mix them with levels
        if not system.cached_model.ordered_levels:
            if sizes[0] > MAX_TABLE_STATES:
                raise UnsuitableError(f"ppo and dqn take tables of up to {MAX_TABLE_STATES} states")
            tables = {sizes[0]: np.eye(sizes[0], dtype=np.float32)}
        self._groups = [(np.flatnonzero(np.equal(sizes, n)), table) for n, table in tables.items()]
        self.width = self(np.zeros((1, len(sizes)), np.int64)).shape[1]
        self.space = gym.spaces.Box(-4, 4, (self.width,), np.float32)

    def __call__(self, observations: Array) -> Array:
        rows, parts = observations.reshape(len(observations), -1), []
        if len(self._beliefs):
            beliefs = rows[:, self._beliefs]
            parts += [4 * beliefs - 2, 4 * np.sqrt(beliefs) - 2]
        for columns, table in self._groups:
            encoded = table.take(rows[:, columns].astype(np.int64, copy=False), axis=0)
            parts.append(2 * encoded.reshape(len(rows), -1) - 1)
            if len(columns) > 2:
                parts.append(8 * encoded.mean(axis=1) - 4)
        return np.hstack(parts, dtype=np.float32)


class FeatureEnv(VecEnvWrapper):
    def __init__(self, env: SB3VecEnv, features: Features) -> None:
        super().__init__(env, features.space)
        self._features = features

    def reset(self) -> Array:
        return self._features(np.asarray(self.venv.reset()))

    def step_wait(self) -> Any:
        observations, rewards, ended, infos = self.venv.step_wait()
        for i in ended.nonzero()[0]:
            last = np.asarray(infos[i]["terminal_observation"])
            infos[i]["terminal_observation"] = self._features(last[None])[0]
        return self._features(np.asarray(observations)), rewards, ended, infos


class Reporter(BaseCallback):
    def __init__(self, report: Callable[[int], None]) -> None:
        super().__init__()
        self._report = report

    def _on_step(self) -> bool:
        self._report(self.num_timesteps)
        return True


class ModelFreeAgent(Agent):
    def __init__(self, system: System, settings: dict[str, Any], **adapter: bool) -> None:
        super().__init__(system, settings)
        if system.cached_model.has_forbidden_actions:
            raise UnsuitableError(
                f"{self.name} cannot avoid forbidden actions: set on_forbidden='first_allowed'"
            )
        self.features = Features(system, settings["ramps"])
        self.batch = SB3VecEnv(system, settings["n_envs"], **adapter)
        self.env = FeatureEnv(self.batch, self.features)

    def learning_rate(self, remaining: float) -> float:
        return float(self.settings["learning_rate"] * max(remaining, 0.01))
