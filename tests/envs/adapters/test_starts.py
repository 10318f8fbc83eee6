"""Starting an episode at a given observation."""

import gymnasium as gym
import numpy as np
import pytest

from cbm_envs import Simulator, UnknownOptionWarning
from cbm_envs.env import MaintenanceEnv
from cbm_envs.multi_agent import ComponentTeam
from cbm_envs.systems.load_sharing import LoadSharing
from instances import SYSTEMS, make

HIDDEN = ["Series-Continuous", "Tubes-Continuous", "Tubes-Inspected"]


@pytest.mark.parametrize("name", [*SYSTEMS, *HIDDEN, "Tabular"])
def test_any_observation_is_a_start(name):
    env, envs = make(name), gym.make_vec(f"cbm/{name}-v0", 20)
    envs.observation_space.seed(0)
    wanted = envs.observation_space.sample()
    np.testing.assert_equal(envs.reset(seed=0, options={"state": wanted})[0], wanted)
    assert envs.step(envs.action_space.sample())[0] in envs.observation_space
    np.testing.assert_equal(env.reset(options={"state": wanted[0].tolist()})[0], wanted[0])
    masks = env.unwrapped.system.cached_simulator.masks(wanted.reshape(20, -1))
    np.testing.assert_equal(env.unwrapped.action_masks(), masks[0])
    assert (envs.reset(options={"state": wanted[1]})[0] == wanted[1]).all()
    assert not env.reset()[0].any()


@pytest.mark.parametrize("name", [*SYSTEMS, "Tabular"])
def test_a_run_goes_on_from_its_observation_as_it_would_have(name):
    env, twin = make(name), make(name)
    env.reset(seed=0), env.action_space.seed(0)
    for _ in range(7):
        observation = env.step(env.action_space.sample() * 0)[0]
    twin.reset(options={"state": observation})
    twin.unwrapped.np_random.bit_generator.state = env.unwrapped.np_random.bit_generator.state
    for _ in range(10):
        action = env.action_space.sample()
        np.testing.assert_equal(twin.step(action), env.step(action))


def test_hidden_states_are_those_that_the_manual_names():
    series = make("Series-Continuous").unwrapped.system.cached_simulator
    wear = series.restore(np.array([[0, 1], [10, 11]]))
    np.testing.assert_allclose(wear, [[0, 0.05], [0.95, 1.05]])
    steady = {"rate": [2, 3], "spread": 0, "interaction_scale": 0}
    for dynamics in ("grid", "continuous"):
        env = make("Tubes-Inspected", dynamics=dynamics, **steady)
        env.reset(options={"state": [10, 20, 4]})
        assert env.step([0, 0, 1])[0].tolist() == [10 + 5 * 2, 20 + 5 * 3, 0]
    env = make("Tubes-Continuous", **steady)
    env.reset(options={"state": [141, 20]})
    observation, *_, info = env.step([0, 0])
    assert (observation.tolist(), info["corrective"]) == ([2, 23], 1645)


def test_a_mask_starts_some_copies_and_automatic_resets_start_new():
    envs = gym.make_vec("cbm/LoadSharing-v0", 3, rate=0, horizon=2)
    envs.reset(options={"state": [1, 1]})
    envs.step(np.zeros((3, 2)))
    options = {"state": [[2, 2], [3, 3], [4, 4]], "reset_mask": np.array([False, True, False])}
    assert envs.reset(options=options)[0].tolist() == [[1, 1], [3, 3], [1, 1]]
    assert envs.step(np.zeros((3, 2)))[3].tolist() == [True, False, True]
    assert envs.step(np.zeros((3, 2)))[0].tolist() == [[0, 0], [3, 3], [0, 0]]


def test_a_team_starts_at_the_whole_state():
    team = ComponentTeam("cbm/Bridge2-v0", observe="own")
    observations, _ = team.reset(options={"state": [5, 6, 1, 2]})
    assert [own.tolist() for own in observations.values()] == [[5, 1], [6, 2]]


@pytest.mark.parametrize(
    "state", [[6, 0], [-1, 0], [0.5, 0], [np.nan, 0], [1], 1, "31", [[1], [0, 1]], [[1, 1]] * 4, {}]
)
def test_a_bad_start_is_refused_and_changes_nothing(state):
    for build in (lambda: make("LoadSharing"), lambda: gym.make_vec("cbm/LoadSharing-v0", 3)):
        env, twin = build(), build()
        env.reset(seed=0, options={"state": [2, 2]}), twin.reset(seed=0, options={"state": [2, 2]})
        with pytest.raises(ValueError, match=r"options\['state'\]"):
            env.reset(seed=1, options={"state": state})
        idle = np.zeros(env.action_space.shape)
        np.testing.assert_equal(env.step(idle), twin.step(idle))


def test_unknown_options_warn():
    name = "cbm/LoadSharing-v0"
    for env in (gym.make(name), gym.make_vec(name, 2), ComponentTeam(name)):
        with pytest.warns(UnknownOptionWarning, match="'stat'. Did you mean 'state'"):
            env.reset(options={"stat": [1, 1]})
        with pytest.raises(ValueError, match="options must be a dict"):
            env.reset(options=[1, 1])


class Halves(Simulator):
    """It counts half levels and shows whole ones."""

    observation_sizes, action_sizes, parts = np.full(2, 6), np.full(2, 2), ()

    def observe(self, state):
        return state // 2

    def step(self, state, actions, rng):
        state += 1
        return np.ones((2, len(state)))


def own(float_observations=False, **methods):
    class Own(LoadSharing):
        def simulator(self):
            return type("Mine", (Halves,), methods)()

    return MaintenanceEnv(Own, float_observations=float_observations)


def test_an_own_simulator_starts_where_it_is_told_or_refuses():
    options = {"state": [3, 1]}
    with pytest.raises(ValueError, match="Mine has its own observe"):
        own().reset(options=options)
    for wrong in (lambda _, x: x.copy(), lambda _, x: 2.0 * x):
        with pytest.raises(ValueError, match=r"Mine\.restore must"):
            own(restore=wrong).reset(options=options)
    assert own(restore=lambda _, x: 2 * x).reset(options=options)[0].tolist() == [3, 1]


@pytest.mark.parametrize("floats", [False, True, "one_hot"])
def test_real_observations_pass_through_and_are_checked_against_their_box(floats):
    env = own(
        floats,
        observation_space=lambda _: gym.spaces.Box(0, 1, (2,)),
        start=lambda _, n: np.zeros((n, 2)),
        observe=lambda _, state: state.astype(np.float32),
        restore=lambda _, x: x.astype(float),
    )
    assert env.reset(options={"state": [0.25, 1]})[0].tolist() == [0.25, 1]
    for state in ([0.25, 1.1], [np.nan, 0]):
        with pytest.raises(ValueError, match="outside"):
            env.reset(options={"state": state})


def test_a_refused_first_reset_leaves_the_env_usable():
    env = make("LoadSharing")
    with pytest.raises(ValueError, match="state"):
        env.reset(options={"state": [9, 9]})
    env.reset(seed=0)
    assert env.step([1, 1])[1] == -14
