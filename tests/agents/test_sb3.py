"""Stable-Baselines3 on our envs."""

import numpy as np
import pytest
from sb3_contrib import MaskablePPO
from stable_baselines3 import DQN, PPO

from cbm_agents import SB3VecEnv
from cbm_baselines import evaluate
from cbm_envs import FlatActions
from cbm_envs.faces.wrappers import unflatten_actions
from instances import make


def test_the_vec_env_keeps_sb3s_contract():
    envs = SB3VecEnv(make("LoadSharing", horizon=3, rate=1e3), 4)
    envs.seed(0)
    envs.reset()
    for _ in range(2):
        steps = [envs.step(np.zeros((4, 2), np.float32)) for _ in range(3)]
        assert [ended.all() for _, _, ended, _ in steps] == [False, False, True]
        observations, *_, infos = steps[-1]
        assert not observations.any()
        assert infos[0]["terminal_observation"].tolist() == [5, 5]
        assert infos[0]["TimeLimit.truncated"]
        assert infos[0]["episode"] == {"r": -600, "l": 3}


@pytest.mark.filterwarnings("ignore::UserWarning:stable_baselines3")
@pytest.mark.parametrize("kind", ["ppo", "dqn", "masked", "masked single", "masked flat"])
def test_stock_sb3_models_are_scored_as_they_act(kind):
    env = make("Series", n_levels=5)
    if kind == "dqn":
        model = DQN("MlpPolicy", SB3VecEnv(env, 4, flat_actions=True), seed=0)
    else:
        given = {"masked single": env, "masked flat": FlatActions(env)}.get(kind) or SB3VecEnv(
            env, 4
        )
        model = (PPO if kind == "ppo" else MaskablePPO)("MlpPolicy", given, n_steps=64, seed=0)
    model.learn(128)
    if kind in ("ppo", "dqn"):

        def by_hand(observations):
            actions = model.predict(observations, deterministic=True)[0]
            return unflatten_actions(actions, [2, 2, 15]) if kind == "dqn" else actions

        assert evaluate(env, model) == evaluate(env, by_hand)
    assert evaluate(env, model).exact


@pytest.mark.parametrize("name", ["Bridge1", "Tubes", "Geometric1", "Tabular"])
def test_maskable_ppo_accepts_the_masks(name):
    forbidden = {"transitions": np.full((2, 2, 2), 0.5), "costs": [[1, np.inf], [np.inf, 1]]}
    env = make(name, **(forbidden if name == "Tabular" else {}))
    model = MaskablePPO("MlpPolicy", env, n_steps=64, seed=0).learn(64)
    assert evaluate(env, model).exact
