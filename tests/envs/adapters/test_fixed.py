"""What is fixed when an env is made cannot be set later."""

import copy
import pickle

import gymnasium as gym
import pytest

from cbm_envs.multi_agent import ComponentTeam

ID = "cbm/LoadSharing-v0"
NAMES = "setup_cost horizon instance system float_observations flat_actions max_episode_steps"
WAYS = {
    "single": lambda name: setattr(gym.make(ID), name, 5),
    "pickled": lambda name: setattr(pickle.loads(pickle.dumps(gym.make(ID))).unwrapped, name, 5),
    "wrapped": lambda name: gym.wrappers.Autoreset(gym.make(ID)).set_wrapper_attr(name, 5),
    "batch": lambda name: setattr(gym.make_vec(ID, 2), name, 5),
    "copied": lambda name: setattr(copy.deepcopy(gym.make_vec(ID, 2)), name, 5),
    "set_attr": lambda name: gym.make_vec(ID, 2).set_attr(name, 5),
    "sync": lambda name: gym.make_vec(ID, 2, "sync").set_attr(name, 5),
    "team": lambda name: setattr(ComponentTeam(ID), name, 5),
}


@pytest.mark.parametrize("way", WAYS)
def test_setting_a_parameter_or_an_option_is_refused_by_name(way):
    for name in NAMES.split():
        with pytest.raises(AttributeError, match=f"{name} is fixed"):
            WAYS[way](name)


def test_options_of_one_adapter_are_fixed_too():
    for env, name in ((gym.make_vec(ID, 2), "num_envs"), (ComponentTeam(ID), "observe")):
        with pytest.raises(AttributeError, match=name):
            setattr(env, name, 5)


def test_what_can_be_set_takes_effect():
    for env in (gym.make(ID).unwrapped, gym.make_vec(ID, 1), ComponentTeam(ID)):
        env.reset(seed=0)
        env.n_intervals, env.render_mode = 3, "ansi"  # another system's parameter
        assert env.n_intervals == 3
        assert "time 0" in str(env.render())
    envs = gym.make_vec(ID, 1, horizon=1)
    envs.autoreset_mode = "SameStep"
    envs.reset(seed=0)
    assert envs.metadata["autoreset_mode"] is gym.vector.AutoresetMode.SAME_STEP
    assert "final_obs" in envs.step([[0, 0]])[-1]
