"""Models and vector envs of Stable-Baselines3 and sb3-contrib."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from sb3_contrib import MaskablePPO, RecurrentPPO
from sb3_contrib.common.wrappers import ActionMasker
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecMonitor, VecNormalize
from test_any_policy import LEVEL_4, assert_estimates, assert_exact, scaled, truth

from cbm_agents import SB3VecEnv
from cbm_baselines import evaluate
from cbm_envs import FlatActions
from instances import make

BITS = [divmod(a, 2) for a in range(4)]


@pytest.mark.parametrize("flat", [False, True])
def test_a_random_model_has_an_exact_rate(flat):
    env = make("LoadSharing", flat_actions=flat)
    model = PPO("MlpPolicy", env, seed=0)
    model.policy.action_net.weight.data *= 100

    def behave(levels, _):
        law = model.policy.get_distribution(torch.tensor(levels[None])).distribution
        p = law.probs[0].detach().numpy().astype(float)
        probabilities = p / p.sum() if flat else [np.where(bits, p, 1 - p).prod() for bits in BITS]
        return [
            (probability, bits, 0) for probability, bits in zip(probabilities, BITS, strict=True)
        ]

    expected = truth(behave)
    assert_exact(evaluate(env, model, deterministic=False), expected)
    scores = [
        evaluate(env, model, deterministic=False, method="advantage", steps=50_000) for _ in "ab"
    ]
    assert_estimates(scores[0], expected)
    assert scores[0] == scores[1]


def test_an_exploring_dqn():
    env = FlatActions(make("LoadSharing"))
    model = DQN("MlpPolicy", env, seed=0, buffer_size=1)
    model.exploration_rate = 0.4

    def behave(levels, _):
        greedy = BITS[model.predict(levels, deterministic=True)[0]]
        return [(0.6, greedy, 0), *[(0.1, bits, 0) for bits in BITS]]

    assert_exact(evaluate(env, model, deterministic=False), truth(behave))
    score = evaluate(env, model, deterministic=False, method="advantage", steps=100_000)
    assert_estimates(score, truth(behave))


def test_a_recurrent_model_keeps_its_memory():
    env = make("LoadSharing", penalty=10, float_observations=True)
    model = RecurrentPPO("MlpLstmPolicy", env, seed=2, policy_kwargs={"lstm_hidden_size": 8})
    for weights in model.policy.lstm_actor.parameters():
        weights.data *= 8
    envs, costs = gym.make_vec("cbm/LoadSharing-v0", 200, penalty=10, float_observations=True), {}
    for remembers in (True, False):
        levels, state, total = envs.reset(seed=0)[0], None, 0
        for step in range(200):
            actions, state = model.predict(levels, state if remembers else None, deterministic=True)
            levels, rewards, *_ = envs.step(actions)
            total -= rewards.mean() * (step >= 50) / 150
        costs[remembers] = total
    score = evaluate(env, model, steps=50_000)
    assert (score.exact, score.cost_rate) == (False, pytest.approx(costs[True], 0.02))
    assert abs(costs[False] / costs[True] - 1) > 0.05  # forgetting would show


def test_normalisation_that_was_saved_apart_from_the_model(tmp_path):
    def envs():
        return DummyVecEnv([lambda: scaled(make("LoadSharing"))] * 2)

    trained = VecNormalize(envs())
    trained.obs_rms.mean[:], trained.obs_rms.var[:] = 0.7, 0.01
    trained.save(tmp_path / "statistics")
    again = VecNormalize.load(tmp_path / "statistics", envs())
    assert_exact(evaluate(VecMonitor(again), lambda z: z > 0), LEVEL_4)
    stacked = evaluate(VecFrameStack(again, 2), lambda z: z[:, 2:] > 0, steps=8_000)
    assert_estimates(stacked, LEVEL_4)
    assert (again.training, again.obs_rms.mean.tolist()) == (True, [0.7, 0.7])


def test_our_own_vec_env():
    envs = SB3VecEnv(make("LoadSharing", float_observations=True, horizon=9), 32, flat_actions=True)
    assert_exact(evaluate(envs, lambda x: (x > 0.7) @ [2, 1]), LEVEL_4)
    stacked = evaluate(VecFrameStack(envs, 2), lambda x: (x[:, 2:] > 0.7) @ [2, 1], steps=20_000)
    assert_estimates(stacked, LEVEL_4)
    with pytest.raises(ValueError, match="trained on Box"):
        evaluate(make("LoadSharing"), PPO("MlpPolicy", envs))


def test_the_users_own_action_masks():
    class Remember(gym.ObservationWrapper):
        def observation(self, observation):
            self.last = observation
            return observation

    def only_at_level_4(env):
        due = env.get_wrapper_attr("last") >= 4
        return np.column_stack([~due, due]).ravel()

    env = ActionMasker(Remember(make("LoadSharing")), only_at_level_4)
    assert_estimates(evaluate(env, MaskablePPO("MlpPolicy", env, seed=0), steps=2_560), LEVEL_4)
