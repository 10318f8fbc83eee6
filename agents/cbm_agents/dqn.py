"""DQN (Mnih et al., 2015) from Stable-Baselines3, on flat actions, for steps of unequal length.

The problem is a semi-Markov decision process, so DQN discounts by time instead of by step. With
the step's cost c and duration t, the running average cost g and the decay rate b, the target is

    Q(s, a) <- (g t - c) (1 - exp(-b t)) / (b t) + exp(-b t) max over a' of Q(s', a').

The decay rate is such that a step of median duration is discounted by `gamma`. A discounted
objective gives the rate itself, and there the cost is paid at the start of a step.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from stable_baselines3 import DQN
from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.type_aliases import ReplayBufferSamples

from cbm_agents.agent import UnsuitableError
from cbm_agents.model_free import ModelFreeAgent, Reporter
from cbm_agents.problem import Problem
from cbm_agents.vec_env import SB3VecEnv
from cbm_envs.adapters.wrappers import RunningRate, count_flat_actions, unflatten_actions
from cbm_envs.interface import Array

MAX_ACTIONS = 1024
BUFFER_BYTES = 2 * 10**9
# SB3's Huber loss would treat rare failures as outliers. Rewards and values are scaled by this,
# which keeps all TD errors within its quadratic part.
VALUE_SCALE = 0.002


class _SemiMarkovBuffer(ReplayBuffer):
    """Stores costs and durations, and turns them into rewards and discounts when sampled.

    A running average cost inside the stored reward would go stale, and would count exploration.
    Under discounting by time it only shifts all values alike, and serves to keep them small.
    """

    def __init__(
        self, *args: Any, source: SB3VecEnv, problem: Problem, gamma: float, **kwargs: Any
    ) -> None:
        super().__init__(*args, **kwargs)
        self._source, self._problem, self._gamma = source, problem, gamma
        self._durations = np.zeros(self.rewards.shape, np.float32)
        self._rate = RunningRate(200 * self.n_envs)
        self._offset = self._scale = self._typical_duration = 0.0

    def add(self, *args: Any, **kwargs: Any) -> None:
        info = self._source.last_info
        self._durations[self.pos] = info["duration"]
        self._offset = self._rate.update(info["cost"].sum(), info["duration"].sum(), self.n_envs)
        super().add(*args, **kwargs)

    def _get_samples(self, batch_inds: Array, env: Any = None) -> ReplayBufferSamples:
        if not self._scale:  # units are fixed once, from the steps before learning starts
            seen = slice(self.size())
            self._scale = float(self.rewards[seen].std()) or 1.0
            self._typical_duration = float(np.median(self._durations[seen]))
        at = batch_inds, np.random.randint(self.n_envs, size=len(batch_inds))  # noqa: NPY002
        rewards, factors = self._discounted(self.rewards[at], self._durations[at])
        terminated = self.dones[at] * (1 - self.timeouts[at])
        columns = terminated, VALUE_SCALE * (rewards / self._scale), factors
        ended, rewards, discounts = (column.astype(np.float32)[:, None] for column in columns)
        data = self.observations[at], self.actions[at], self.next_observations[at]
        return ReplayBufferSamples(*map(torch.from_numpy, (*data, ended, rewards, discounts)))

    def _discounted(self, rewards: Array, durations: Array) -> tuple[Array, Array]:
        """The centred rewards of steps, and their discount factors."""
        if self._problem.discount is not None:
            factors, times = self._problem.discounting(self._gamma, durations)
            return rewards + self._offset * times, np.broadcast_to(factors, times.shape)
        decay = -np.log(self._gamma) / self._typical_duration
        exponent = np.maximum(decay * durations, 1e-12)
        mean_discount = -np.expm1(-exponent) / exponent  # the cost accrues evenly over the step
        return (rewards + self._offset * durations) * mean_discount, np.exp(-exponent)


class DQNAgent(ModelFreeAgent):
    name = "dqn"

    def __init__(self, problem: Problem, settings: dict[str, Any]) -> None:
        try:
            count_flat_actions(problem.system.cached_simulator.action_sizes, MAX_ACTIONS)
        except ValueError as error:
            raise UnsuitableError(f"dqn is not applicable: {error}") from None
        super().__init__(problem, settings, flat_actions=True)
        passed = ["batch_size", "target_update_interval", "exploration_fraction"]
        passed += ["exploration_initial_eps", "exploration_final_eps"]
        every: Any = settings["train_freq"]  # a pair such as (4, "step") is stored as a list
        self._model = DQN(
            "MlpPolicy",
            self.env,
            learning_rate=self.learning_rate,
            buffer_size=min(settings["buffer_size"], BUFFER_BYTES // (8 * self.features.width)),
            learning_starts=min(50 * settings["n_envs"], settings["steps"] // 4),
            replay_buffer_class=_SemiMarkovBuffer,
            replay_buffer_kwargs={
                "source": self.batch,
                "problem": problem,
                "gamma": settings["gamma"],
            },
            policy_kwargs={"net_arch": settings["layers"], "optimizer_kwargs": {"eps": 1e-14}},
            train_freq=tuple(every) if isinstance(every, list) else every,
            device="cpu",
            **{name: settings[name] for name in passed},
        )
        self._model.set_logger(Logger(None, []))
        self._model._sample_action = self._explore  # type: ignore[method-assign, assignment]
        self.network = self._model.q_net
        for network in (self.network, self._model.q_net_target):
            network.register_forward_hook(lambda _, __, values: VALUE_SCALE * values)
        self._rng = np.random.default_rng(0)

    def learn(self, steps: int, seed: int, report: Callable[[int], None]) -> None:
        self._rng = np.random.default_rng(seed)
        self._model.set_random_seed(seed)
        self._model.learn(steps, Reporter(report), log_interval=None)  # type: ignore[arg-type]

    def act(self, observations: Array) -> Array:
        best = self._greedy(self.features(observations))
        return unflatten_actions(best, self.system.cached_simulator.action_sizes)

    def _greedy(self, features: Any) -> Array:
        with torch.no_grad():
            return np.asarray(self.network(torch.from_numpy(features)).argmax(dim=1).numpy())

    def _explore(self, *_: Any) -> tuple[Array, Array]:
        """Epsilon-greedy in each copy independently. SB3 explores in all copies or in none."""
        actions = self._greedy(self._model._last_obs)
        rate = self._model.exploration_rate or self.settings["exploration_initial_eps"]
        random = self._rng.integers(self.env.action_space.n, size=len(actions))  # type: ignore[attr-defined]
        actions = np.where(self._rng.random(len(actions)) < rate, random, actions)
        return actions, actions
