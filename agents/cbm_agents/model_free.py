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
from cbm_agents.clock import CLOCK_LEVELS, with_clock
from cbm_agents.problem import Problem
from cbm_agents.vec_env import SB3VecEnv
from cbm_envs.interface import Array

MAX_TABLE_STATES = 5_000


class Features:
    """The network's input. Each level is thermometer-encoded, and a table's state is one-hot.

    Where more than two entries have the same size, the mean of their encodings is appended. A
    belief is given as its probabilities and their square roots, which spread out small values.
    Any clock and context come last. Nothing here is learnt from data, so a loaded agent sees
    exactly what it saw in training.
    """

    def __init__(self, problem: Problem, most_features: int) -> None:
        system, self._context = problem.system, np.flatnonzero(problem.layout.observation.context)
        sizes = system.cached_simulator.observation_sizes.tolist()
        tables = {size: thermometer_encoding(size, most_features) for size in sizes if size}
        self._beliefs = np.flatnonzero(np.equal(sizes, 0))  # sites may mix them with levels
        if not system.cached_model.ordered_levels:
            if sizes[0] > MAX_TABLE_STATES:
                raise UnsuitableError(f"ppo and dqn take tables of up to {MAX_TABLE_STATES} states")
            tables = {sizes[0]: np.eye(sizes[0], dtype=np.float32)}
        self._groups = [(np.flatnonzero(np.equal(sizes, n)), table) for n, table in tables.items()]
        n_entries = len(sizes) + len(self._context)
        if problem.horizon:
            clock = np.array([n_entries]), thermometer_encoding(CLOCK_LEVELS, most_features)
            self._groups.append(clock)
        self.width = self(np.zeros((1, n_entries + 1), np.int64)).shape[1]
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
        return np.hstack([*parts, 2 * rows[:, self._context]], dtype=np.float32)


class FeatureEnv(VecEnvWrapper):
    """With a `horizon`, the copies show a clock, and their episodes terminate there."""

    def __init__(self, env: SB3VecEnv, features: Features, horizon: int | None) -> None:
        super().__init__(env, features.space)
        self._features, self._horizon = features, horizon
        self._times = np.zeros(self.num_envs, np.int64)

    def reset(self) -> Array:
        self._times[:] = 0
        return self._encode(self.venv.reset(), self._times)

    def step_wait(self) -> Any:
        observations, rewards, ended, infos = self.venv.step_wait()
        self._times += 1
        for i in ended.nonzero()[0]:
            last = np.asarray(infos[i]["terminal_observation"])
            infos[i]["terminal_observation"] = self._encode(last[None], self._times[i])[0]
            infos[i]["TimeLimit.truncated"], self._times[i] = not self._horizon, 0
        return self._encode(observations, self._times), rewards, ended, infos

    def _encode(self, observations: Any, times: Any) -> Array:
        rows = np.asarray(observations)
        return self._features(with_clock(rows, times, self._horizon) if self._horizon else rows)


class Reporter(BaseCallback):
    def __init__(self, report: Callable[[int], None]) -> None:
        super().__init__()
        self._report = report

    def _on_step(self) -> bool:
        self._report(self.num_timesteps)
        return True


class ModelFreeAgent(Agent):
    def __init__(self, problem: Problem, settings: dict[str, Any], **adapter: bool) -> None:
        super().__init__(problem, settings)
        if self.system.cached_model.has_forbidden_actions:
            raise UnsuitableError(
                f"{self.name} cannot avoid forbidden actions: set on_forbidden='first_allowed'"
            )
        self.features = Features(problem, settings["ramps"])
        self.batch = SB3VecEnv(problem, settings["n_envs"], **adapter)
        self.env = FeatureEnv(self.batch, self.features, problem.horizon)

    def learning_rate(self, remaining: float) -> float:
        return float(self.settings["learning_rate"] * max(remaining, 0.01))
