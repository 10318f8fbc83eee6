"""The JAX environments in rejax, gymnax and Flax. `make recipe-rejax` runs this in their venv."""

import runpy
from functools import partial
from pathlib import Path

import gymnasium as gym
import jax
import numpy as np
import pytest
from flax import nnx
from gymnax.wrappers.purerl import FlattenObservationWrapper, LogWrapper

import cbm_envs.jax
from cbm_baselines import evaluate

RECIPE = Path(__file__).parents[2] / "examples" / "recipes" / "rejax_ppo.py"
KEYWORDS = {"float_observations": True, "flat_actions": True}
pytestmark = pytest.mark.filterwarnings("ignore")  # those of the libraries are not ours to mend


def test_the_recipe_comes_close_to_the_optimum():
    score = runpy.run_path(str(RECIPE))["score"]
    assert score.exact
    assert score.gap < 0.05


def test_gymnax_wrappers_log_whole_episodes():
    env, params = cbm_envs.jax.make("cbm/KOutOfN-v0", horizon=3, **KEYWORDS)
    env = LogWrapper(FlattenObservationWrapper(env))

    def step(state, key):
        action_key, key = jax.random.split(key)
        action = env.action_space(params).sample(action_key)
        _, state, reward, _, info = env.step(key, state, action, params)
        return state, (reward, info)

    state = env.reset(jax.random.key(0), params)[1]
    rewards, info = jax.lax.scan(step, state, jax.random.split(jax.random.key(1), 6))[1]
    assert info["returned_episode"].tolist() == [False, False, True] * 2
    returns = info["returned_episode_returns"][2::3]
    np.testing.assert_allclose(returns, rewards.reshape(2, 3).sum(axis=1), rtol=1e-6)


def test_a_flax_module_is_scored_exactly():
    network = nnx.Linear(2, 4, rngs=nnx.Rngs(0))
    policy = partial(nnx.jit(lambda module, batch: module(batch).argmax(-1)), network)
    env, weights = gym.make("cbm/LoadSharing-v0", **KEYWORDS), np.asarray(network.kernel[...])
    score = evaluate(env, policy)
    assert score.exact
    assert score.cost_rate == evaluate(env, lambda batch: (batch @ weights).argmax(-1)).cost_rate
