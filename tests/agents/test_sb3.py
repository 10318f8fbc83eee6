"""Stable-Baselines3 on our envs."""

from functools import partial
from unittest.mock import ANY

import gymnasium as gym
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
from cbm_envs.adapters.wrappers import unflatten_actions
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
        assert infos[0]["episode"] == {"r": -600, "l": 3, "t": ANY}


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
                assert info["episode"].pop("t") >= 0 <= expected["episode"].pop("t")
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


def test_attributes_are_those_of_sb3s_own_vec_env():
    answers = []
    for envs in (SB3VecEnv(make("Bridge2"), 3), make_vec_env(lambda: make("Bridge2"), 3)):
        envs.set_options([{"state": x} for x in ([0, 0, 0, 0], [16, 2, 0, 1], [5, 6, 1, 2])])
        envs.reset()
        envs.set_attr("site", "north"), envs.set_attr("site", "south", [1])
        envs.set_attr("double", lambda x: 2 * x)
        envs.env_method("set_wrapper_attr", "site", "east", indices=2)
        masks = [method() for method in envs.get_attr("action_masks", [1, 2])]
        sites = envs.get_attr("site"), envs.env_method("get_wrapper_attr", "site", indices=[1])
        doubled = envs.env_method("double", 4)
        answers.append((masks, sites, doubled, envs.reset_infos, envs.has_attr("nothing")))
    np.testing.assert_equal(*answers)


def test_what_is_set_on_the_vec_env_takes_effect_or_is_refused():
    envs = SB3VecEnv(failing(), 2)
    for name in ("setup_cost", "horizon", "flat_actions", "cost_rate_reward", "num_envs"):
        for way in (envs.set_attr, envs.__setattr__, partial(envs.env_method, "set_wrapper_attr")):
            with pytest.raises(AttributeError, match=name):
                way(name, 500)
    envs.set_attr("render_mode", "ansi")
    assert envs.env_method("render")[1].startswith("time 0")
    assert envs.render_mode == "ansi"


def test_refused_options_do_not_spoil_the_next_reset():
    envs = SB3VecEnv(failing(), 2)
    envs.set_options({"state": [9, 9]})
    with pytest.raises(ValueError, match="state"):
        envs.reset()
    assert not envs.reset().any()


@pytest.mark.parametrize("kind", ["single", "native", "sync", "async", "dummy", "ours"])
def test_the_options_of_any_env_are_kept(kind):
    options = {"float_observations": "one_hot", "flat_actions": True, "max_episode_steps": 2}
    env = make("LoadSharing", **options)
    given = {
        "single": lambda: env,
        "native": lambda: gym.make_vec(env.spec.id, 2, **options),
        "dummy": lambda: VecNormalize(make_vec_env(lambda: make("LoadSharing", **options))),
        "ours": lambda: SB3VecEnv(env, 3),
    }.get(kind, lambda: gym.make_vec(env.spec.id, 1, kind, **options))()
    envs = SB3VecEnv(given, 2)
    given.close()
    assert (envs.observation_space, envs.action_space) == (env.observation_space, env.action_space)
    envs.reset()
    assert [envs.step(np.zeros(2))[2].all() for _ in range(2)] == [False, True]
