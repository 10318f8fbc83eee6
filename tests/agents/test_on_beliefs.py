"""The model-free agents where observations are beliefs."""

import gymnasium as gym
import pytest

from cbm_agents import load, train
from cbm_baselines import evaluate
from instances import visited


@pytest.mark.parametrize("name", ["ppo", "dqn"])
def test_an_agent_learns_from_beliefs_and_acts_the_same_when_loaded(name, tmp_path):
    """Doing nothing is 200% off, and random actions 220%."""
    env = gym.make("cbm/KOutOfN-1of2-v0")
    small = {"n_envs": 32, "batch_size": 256}
    trained = train(env, name, steps=20_000, seed=0, **small)
    trained.save(tmp_path / "agent")
    loaded, beliefs = load(tmp_path / "agent", env), visited(env.unwrapped.system)
    assert loaded(beliefs).tolist() == trained(beliefs).tolist()
    score = evaluate(env, loaded, discount=0.8, steps=5_000)
    assert 0 <= score.gap_range[0] <= score.gap_range[1] < 0.6
