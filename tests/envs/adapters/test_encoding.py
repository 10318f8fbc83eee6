"""Float observations and numbered actions."""

import itertools
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env

from cbm_envs import FlatActions
from instances import SYSTEMS, make

BOTH = {"float_observations": True, "flat_actions": True}


@pytest.mark.parametrize("name", [*SYSTEMS, "Tubes-Inspected", "Tabular"])
@pytest.mark.parametrize("floats", [True, "one_hot"])
def test_an_encoded_env_runs_as_the_plain_one(name, floats):
    keywords = {"float_observations": floats, "flat_actions": True}
    check_env(make(name, **keywords).unwrapped)
    plain = gym.make_vec(f"cbm/{name}-v0", 3, max_episode_steps=4, autoreset_mode="SameStep")
    envs = gym.make_vec(plain.spec, **keywords)
    space, sizes = plain.single_observation_space, plain.system.cached_simulator.action_sizes
    joint = np.array(list(itertools.product(*map(range, sizes))))

    def expected(batch):
        if floats == "one_hot" or name == "Tabular":
            return [gym.spaces.flatten(space, row) for row in batch]
        return np.stack(batch) / (space.nvec - 1)

    plain.reset(seed=0), envs.reset(seed=0), envs.action_space.seed(0)
    for _ in range(9):
        numbers = envs.action_space.sample()
        shown, rewards, _, ended, info = envs.step(numbers)
        raw, plain_rewards, *_, plain_info = plain.step(
            joint[numbers].reshape(plain.action_space.shape)
        )
        assert shown in envs.observation_space
        np.testing.assert_allclose(shown, expected(raw), 1e-6)
        np.testing.assert_equal(rewards, plain_rewards)
        if ended.all():
            finals = np.stack(info["final_obs"]), expected(plain_info["final_obs"])
            np.testing.assert_allclose(*finals, 1e-6)
        allowed = plain.action_masks()[:, joint + sizes.cumsum() - sizes].all(axis=-1)
        np.testing.assert_equal(envs.action_masks(), allowed)
        np.testing.assert_equal(envs.encoding.show_actions(joint[numbers]), numbers)
    for state in (shown, raw):
        np.testing.assert_equal(envs.reset(options={"state": state})[0], shown)


def test_the_keywords_survive_specs_pickles_and_every_kind_of_batch():
    env = make("Series", **BOTH)
    spec = EnvSpec.from_json(env.spec.to_json())
    for twin in (gym.make(spec), pickle.loads(pickle.dumps(env)), FlatActions(gym.make(spec))):
        env.reset(seed=0), twin.reset(seed=0)
        np.testing.assert_equal(twin.step(33), env.step(np.int64(33)))
        np.testing.assert_equal(twin.get_wrapper_attr("action_masks")(), np.ones(60, bool))
    for mode in (None, "sync"):
        envs = gym.make_vec(spec, 2, vectorization_mode=mode)
        assert envs.single_observation_space == gym.spaces.Box(0, 1, (2,))
        assert envs.single_action_space == gym.spaces.Discrete(60)


@pytest.mark.parametrize("action", [4, -1, 0.5, np.nan, [1], [0, 1], "1", None, 2**70])
def test_a_number_outside_the_space_is_refused(action):
    env, envs = make("LoadSharing", **BOTH), gym.make_vec("cbm/LoadSharing-v0", 2, **BOTH)
    env.reset(), envs.reset(), env.step(1)
    with pytest.raises(ValueError, match="action"):
        env.step(action)
    with pytest.raises(ValueError, match="action"):
        envs.step([0, action])


@pytest.mark.parametrize("state", [[0.3, 0.2], [3.0, 1.0], [np.inf, 0], [0.2], [6, 0]])
def test_floats_that_the_env_never_shows_are_no_start(state):
    with pytest.raises(ValueError, match="observation"):
        make("LoadSharing", **BOTH).reset(options={"state": state})


def test_bad_keywords_are_named():
    for keywords in ({"float_observations": "onehot"}, {"flat_actions": "no"}):
        with pytest.raises(ValueError, match=next(iter(keywords))):
            make("Series", **keywords)
    with pytest.raises(ValueError, match="flat actions"):
        make("Fleet40", flat_actions=True)
