"""Stable-Baselines3 on our envs."""

import numpy as np
import pytest
from sb3_contrib import MaskablePPO
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import VecMonitor, VecNormalize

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


def failing():
    """Left alone it fails in its first step, so an episode costs two penalties of 300."""
    return make("LoadSharing", horizon=3, rate=1e3)


class Idle:
    def predict(self, observations, **_):
        return np.zeros_like(observations), None


@pytest.mark.parametrize("flat", [False, True])
def test_each_copy_has_the_spaces_of_one_env(flat):
    env = make("Series")
    envs, single = SB3VecEnv(env, 3, flat_actions=flat), FlatActions(env) if flat else env
    assert envs.get_attr("action_space") == [single.action_space] * 3
    assert envs.get_attr("observation_space", [1]) == [single.observation_space]


@pytest.mark.parametrize("step_infos", [True, False])
def test_infos_are_those_of_sb3s_own_vec_env(step_infos):
    ours, theirs = SB3VecEnv(failing(), 2, step_infos=step_infos), make_vec_env(failing, 2)
    ours.reset()
    theirs.reset()
    for actions in ([[0, 0], [1, 1]], [[0, 0], [1, 0]], [[0, 1], [0, 0]]):
        *_, ended, infos = ours.step(np.array(actions))
        for info, expected in zip(infos, theirs.step(np.array(actions))[3], strict=True):
            if ended.all():
                del expected["episode"]["t"]
            else:
                del expected["TimeLimit.truncated"]
            np.testing.assert_equal(info, expected if step_infos or ended.all() else {})
    assert ended.all()


@pytest.mark.filterwarnings("ignore::UserWarning:stable_baselines3")  # of a second monitor
def test_a_vec_monitor_records_the_cost():
    envs = VecMonitor(SB3VecEnv(failing(), 2), info_keywords=("cost",))
    envs.reset()
    infos = [envs.step(np.zeros((2, 2)))[3] for _ in range(3)][-1]
    assert [info["episode"]["cost"] for info in infos] == [300, 300]


@pytest.mark.parametrize("shaped", [False, True])
@pytest.mark.parametrize(
    "wrap", [lambda envs: envs, lambda envs: VecNormalize(envs, norm_obs=False)]
)
def test_evaluate_policy_reports_the_true_return(shaped, wrap):
    envs = wrap(SB3VecEnv(failing(), 2, cost_rate_reward=shaped))
    assert evaluate_policy(Idle(), envs, 4) == (-600, 0)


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
