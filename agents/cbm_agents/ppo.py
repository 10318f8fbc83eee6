"""PPO (Schulman et al., 2017) from Stable-Baselines3, on the batched env.

The reward is the differential one, g t - c, with the step's cost c and duration t and the running
average cost g. Plain rewards would favour short steps, whatever they cost per unit of time.

Under a discounted objective, a step's discount factor follows from its duration, and the time t is
discounted alike.
"""

import copy
import math
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.buffers import RolloutBuffer
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.vec_env import VecNormalize

from cbm_agents.model_free import ModelFreeAgent, Reporter
from cbm_agents.problem import Problem
from cbm_agents.vec_env import SB3VecEnv
from cbm_envs.adapters.wrappers import unflatten_actions
from cbm_envs.interface import SHARED, Array


class _SemiMarkovBuffer(RolloutBuffer):
    """Generalised advantage estimation with a discount factor for each step."""

    def __init__(self, *args: Any, source: SB3VecEnv, problem: Problem, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._source, self._problem = source, problem
        self._durations = np.ones((self.buffer_size, self.n_envs))

    def add(self, *args: Any, **kwargs: Any) -> None:
        self._durations[self.pos] = self._source.last_info["duration"]
        super().add(*args, **kwargs)

    def compute_returns_and_advantage(self, last_values: torch.Tensor, dones: Array) -> None:
        factors, times = self._problem.discounting(self.gamma, self._durations)
        factors = factors * (1 - np.vstack([self.episode_starts[1:], dones]))
        next_values = np.vstack([self.values[1:], last_values.numpy().ravel()])
        rate = self.rewards.sum() / times.sum()
        errors = self.rewards - rate * times + factors * next_values - self.values
        later = np.zeros(self.n_envs)
        for step in reversed(range(self.buffer_size)):
            self.advantages[step] = later = errors[step] + self.gae_lambda * factors[step] * later
        self.returns = self.advantages + self.values


class PPOAgent(ModelFreeAgent):
    name = "ppo"

    def __init__(self, problem: Problem, settings: dict[str, Any]) -> None:
        system = problem.system
        # A categorical policy over joint actions learns to share a set-up. A factored one rarely.
        sizes = system.cached_simulator.action_sizes
        self._flat = math.prod(sizes.tolist()) <= settings["flat_up_to"]
        discounted = problem.discount is not None
        super().__init__(
            problem, settings, cost_rate_reward=not discounted, flat_actions=self._flat
        )
        of_buffer = {"source": self.batch, "problem": problem} if discounted else None
        # Rare, large costs are the point of maintenance, so rewards are scaled but never clipped.
        env = VecNormalize(self.env, norm_obs=False, clip_reward=np.inf, gamma=settings["gamma"])
        passed = ("n_steps", "batch_size", "n_epochs", "gamma", "gae_lambda", "clip_range")
        self._model = PPO(
            "MlpPolicy",
            env,
            learning_rate=self.learning_rate,
            policy_kwargs={
                "net_arch": settings["layers"],
                "activation_fn": torch.nn.ReLU,
                "optimizer_kwargs": {"eps": 1e-5, "fused": True},
            },
            rollout_buffer_class=_SemiMarkovBuffer if discounted else None,
            rollout_buffer_kwargs=of_buffer,
            device="cpu",
            **{name: settings[name] for name in passed},
        )
        self._model.set_logger(Logger(None, []))
        self.network = self._model.policy
        # Start with little maintenance: a policy that replaces half the time never sees any wear.
        rare = sizes == 2
        if system.cached_model.has_repairs or system.cached_simulator.n_sites:
            rare |= system.space_layout.action.component != SHARED
        bias = self._model.policy.action_net.bias.data
        assert isinstance(bias, torch.Tensor)
        if self._flat and not system.cached_simulator.scalar:
            n_on = np.count_nonzero(unflatten_actions(range(len(bias)), sizes)[:, rare], axis=1)
            bias[:] = torch.from_numpy(settings["initial_logit"] * np.sqrt(n_on))
        elif isinstance(env.action_space, gym.spaces.MultiBinary):
            bias[:] = settings["initial_logit"]
        elif not system.cached_simulator.scalar:
            options = np.concatenate([np.arange(size) for size in sizes])
            bias[np.flatnonzero(rare.repeat(sizes) & (options > 0))] = settings["initial_logit"]

    def learn(self, steps: int, seed: int, report: Callable[[int], None]) -> None:
        def anneal(done: int) -> None:
            # The policy is scored on its mode, so it must end up nearly deterministic.
            self._model.ent_coef = self.settings["ent_coef"] * max(0, 1 - 1.25 * done / steps)
            report(done)

        self._model.set_random_seed(seed)
        self._model.learn(steps, Reporter(anneal), log_interval=None)  # type: ignore[arg-type]

    def act(self, observations: Array) -> Array:
        features = torch.from_numpy(self.features(observations))
        policy = self._model.policy
        logits = policy.action_net(policy.mlp_extractor.forward_actor(features.float()))
        # The policy's own distribution keeps its last logits, which threads would overwrite.
        actions = copy.copy(policy.action_dist).proba_distribution(logits).mode().numpy()
        if self._flat:
            return unflatten_actions(actions, self.system.cached_simulator.action_sizes)
        return actions.reshape(len(observations), -1)
