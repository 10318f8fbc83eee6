"""PPO (Schulman et al., 2017) from Stable-Baselines3, on the batched env.

The reward is the differential one, g t - c, with the step's cost c and duration t and the running
average cost g. Plain rewards would favour short steps, whatever they cost per unit of time.
"""

import copy
import math
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.vec_env import VecNormalize

from cbm_agents.model_free import ModelFreeAgent, Reporter
from cbm_envs.adapters.wrappers import unflatten_actions
from cbm_envs.interface import SHARED, Array, System


class PPOAgent(ModelFreeAgent):
    name = "ppo"

    def __init__(self, system: System, settings: dict[str, Any]) -> None:
        # A categorical policy over joint actions learns to share a set-up. A factored one rarely.
        sizes = system.cached_simulator.action_sizes
        self._flat = math.prod(sizes.tolist()) <= settings["flat_up_to"]
        super().__init__(system, settings, cost_rate_reward=True, flat_actions=self._flat)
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
