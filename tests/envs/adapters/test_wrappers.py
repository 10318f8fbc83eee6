"""Our own wrappers."""

import gymnasium as gym
import numpy as np
import pytest

from cbm_baselines import evaluate
from cbm_envs import CostRateReward, FlatActions, VectorCostRateReward
from instances import make, random_policy


def test_flat_actions():
    env, plain = FlatActions(make("Series")), make("Series")
    env.reset(seed=0), plain.reset(seed=0)
    assert env.action_space.n == 60
    np.testing.assert_equal(env.step(2 * 15 + 3), plain.step([1, 0, 3]))
    with pytest.raises(ValueError, match="outside"):
        env.step(60)
    with pytest.raises(ValueError, match="flat actions"):
        FlatActions(make("Fleet40"))


def test_cost_rate_reward_credits_time_at_the_policys_own_rate():
    envs = VectorCostRateReward(gym.make_vec("cbm/Series-v0", 500, horizon=20))
    policy = random_policy(make("Series"))
    observations, _ = envs.reset(seed=0)
    for _ in range(100):
        observations, rewards, *_, info = envs.step(policy(observations))
    live = info["duration"] > 0
    rates = (rewards + info["cost"])[live] / info["duration"][live]
    np.testing.assert_allclose(rates, evaluate(envs, policy).cost_rate, 0.1)
    env = CostRateReward(make("Series"))
    env.reset(seed=0)
    assert [env.step([1, 1, 0])[1] for _ in range(3)] == pytest.approx([0] * 3, abs=0.01)
