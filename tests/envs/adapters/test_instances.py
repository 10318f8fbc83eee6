"""Envs that draw an instance at every reset, and the context that shows its parameters."""

import pickle
from dataclasses import dataclass

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from hypothesis import given
from hypothesis import strategies as st

import cbm_envs
from cbm_envs.env import MaintenanceEnv
from cbm_envs.multi_agent import ComponentTeam
from cbm_envs.registry import make_system
from cbm_envs.simulators import component_step
from cbm_envs.simulators.conformance import random_actions
from cbm_envs.systems.load_sharing import LoadSharing

ID = "cbm/LoadSharing-v0"
FAMILIES = [
    (ID, {"n_components": 3}),
    (ID, {"n_components": 8, "capacity": 2, "repair_cost": 1}),
    ("cbm/Series-v0", {"n_levels": 5}),
    ("cbm/Series-v0", {"n_components": 6, "n_levels": 5}),  # its downtime has no table
    ("cbm/Series-v0", {"n_levels": 5, "dynamics": "continuous"}),
    ("cbm/KOutOfN-v0", {}),
    ("cbm/Bridge2-v1", {"max_wait": 4}),
    ("cbm/MultiSite-v0", {"n_sites": 3, "crews": 1}),
]


class Fixed:
    """A generator whose every draw is one quantile, however copies are batched."""

    def __init__(self, value):
        self.value = value

    def random(self, size):
        return np.full(size, self.value)

    def gamma(self, shape, scale):
        return self.value * shape * scale

    def beta(self, first, second):
        return first / (first + second)


@pytest.mark.parametrize(("env_id", "parameters"), FAMILIES)
def test_each_copy_steps_as_its_own_instance_does(env_id, parameters):
    envs = gym.make_vec(env_id, 4, instances="train", context=True, **parameters)
    envs.reset(seed=0)
    observations, info = envs.reset(seed=1)  # over the tables of the first draws
    systems = [make_system(env_id, parameters | {"instance": k}) for k in info["instance"]]
    assert len(set(info["instance"])) == 4
    rng, state = np.random.default_rng(0), envs.unwrapped._state.copy()
    for _ in range(25):
        shown = systems[0].cached_simulator.observe(state)
        contexts = [system.context_features().values for system in systems]
        assert np.array_equal(observations, np.hstack([shown, contexts]))
        actions = random_actions(systems[0].cached_simulator, shown, rng)
        masks = [x.cached_simulator.masks(shown[[i]])[0] for i, x in enumerate(systems)]
        assert np.array_equal(envs.unwrapped.action_masks(), masks)
        noise = envs.unwrapped._np_random = Fixed(rng.random())
        observations, rewards, *_ = envs.step(actions)
        for i, system in enumerate(systems):
            cost = system.cached_simulator.step(state[i : i + 1], actions[i : i + 1], noise)[0, 0]
            assert -rewards[i] == pytest.approx(cost, rel=1e-12)


@pytest.mark.parametrize(
    ("instances", "allowed"),
    [("train", range(100, 2**31)), ("test", range(100)), ([3, 250], [3, 250])],
)
def test_draws_come_from_the_set_and_follow_the_seed(instances, allowed):
    env = gym.make(ID, instances=instances)

    def draws(seed):
        return [env.reset(seed=seed if k == 0 else None)[1]["instance"] for k in range(12)]

    assert draws(0) == draws(0) != draws(1)
    assert all(number in allowed for number in draws(0)) and len(set(draws(0))) > 1


def test_a_single_env_becomes_the_instance_that_is_picked():
    env, twin = gym.make(ID, instances="train"), gym.make(ID, instance=7)
    assert env.reset(seed=0, options={"instance": 7})[1]["instance"] == 7
    twin.reset(seed=0)
    for action in [[0, 0]] * 9 + [[1, 1]]:
        (seen, reward, *_, info), expected = env.step(action), twin.step(action)
        assert (seen.tolist(), reward, info["instance"]) == (expected[0].tolist(), expected[1], 7)
    assert pickle.loads(pickle.dumps(env)).unwrapped.system == twin.unwrapped.system


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_a_copy_draws_again_when_its_episode_ends(mode):
    envs = gym.make_vec(ID, 3, instances="train", context=True, horizon=2, autoreset_mode=mode)
    first = envs.reset(seed=0, options={"instance": [1, 2, 3]})[1]["instance"]
    nothing, compiled = np.zeros((3, 2)), None
    for _ in range(2 + (mode == "NextStep")):
        observations, *_, info = envs.step(nothing)
        compiled = compiled or list(component_step.advance._machine_code.signatures)
    assert first.tolist() == [1, 2, 3] and info["instance"].min() >= 100
    assert mode == "NextStep" or info["final_info"]["instance"].tolist() == [1, 2, 3]
    alone = gym.make(ID, instance=info["instance"][1], context=True)
    assert np.array_equal(observations[1], alone.reset()[0])
    envs.step(nothing)
    assert component_step.advance._machine_code.signatures == compiled


def features(**parameters):
    env = gym.make(ID, context=True, **parameters)
    entries, observation = env.unwrapped.space_layout.observation, env.reset()[0]
    return {name: observation[entries.names == name] for name in entries.names[entries.context]}


def test_the_context_of_a_fleet_that_is_given_by_hand():
    found = features(n_components=3, rate=[1.5, 3, 15], preventive_cost=8, setup_cost=6, penalty=0)
    assert found["wear"] == pytest.approx(np.log10([1.01, 2.01, 10.01]))
    assert found["preventive_cost"] == pytest.approx(np.log10([0.81] * 3))
    assert found["setup_cost"] == pytest.approx(np.log10(0.21))
    assert (found["penalty"], found["cost_unit"]) == (-2, 1)
    assert found["spares"] == pytest.approx(np.log10(3))


@given(st.integers(0, 2**31), st.integers(1, 40))
def test_features_are_small_and_do_not_depend_on_the_currency(instance, n):
    system = make_system(ID, {"n_components": n, "instance": instance})
    given = system.parameters()
    costs = {x: np.multiply(given[x], 1000).tolist() for x in given if "cost" in x and given[x]}
    ours, theirs = features(**given), features(**given | costs | {"penalty": 1000 * system.penalty})
    assert theirs.pop("cost_unit") == pytest.approx(ours.pop("cost_unit") + 3)
    assert np.hstack([*theirs.values()]) == pytest.approx(np.hstack([*ours.values()]), abs=1e-6)
    assert abs(np.hstack([*ours.values()])).max() < 3


@pytest.mark.parametrize(
    ("name", "keywords"),
    [
        ("LoadSharing-v0", {"instances": "test", "float_observations": "one_hot"}),
        ("Series-v0", {"instances": [1, 2], "float_observations": True}),
        ("MultiSite-v0", {"instances": "train", "n_sites": 2}),
        ("KOutOfN-v0", {}),
        ("Tubes-v0", {}),
        ("Geometric-v0", {}),
    ],
)
def test_any_system_shows_a_context_that_its_layout_describes(name, keywords):
    env = gym.make(f"cbm/{name}", context=True, **keywords).unwrapped
    check_env(env, skip_render_check=True)
    entries, observation = env.space_layout.observation, env.reset(seed=0)[0]
    at = env.encoding.places(np.flatnonzero(entries.context))
    assert len(at) and np.array_equal(observation[at], env.system.context_features().values)
    assert entries.own.shape[0] == env.system.space_layout.n_components
    options = {"state": observation} | ({"instance": 1} if env.instances else {})
    assert np.array_equal(env.reset(options=options)[0][: at[0]], observation[: at[0]])


def test_an_agent_of_a_team_sees_its_own_context_and_the_shared_one():
    team = ComponentTeam(ID, observe="own", n_components=3, instances=[5], context=True)
    observations, infos = team.reset(seed=0)
    found = features(n_components=3, instance=5)
    expected = [0, *(values[-1] for values in found.values())]
    assert observations["component_2"].tolist() == expected
    assert infos["component_2"]["instance"] == 5


def test_a_system_keeps_its_own_parameter_named_context():
    @dataclass(frozen=True, kw_only=True)
    class Own(LoadSharing):
        context: float = cbm_envs.parameter(1.0)

    env = MaintenanceEnv(Own, context=2)
    assert env.system.context == 2 and env.observation_space.shape == (2,)


@pytest.mark.parametrize(
    ("env_id", "keywords", "message"),
    [
        (ID, {"instances": "valid"}, "instances must be 'train', 'test' or a list"),
        (ID, {"instances": []}, "instances must be"),
        (ID, {"instances": [1, -2]}, "instances must be"),
        (ID, {"instances": "test", "instance": 3}, "instance or instances"),
        ("cbm/Tubes-v0", {"instances": "test"}, "Tubes has none"),
        ("cbm/MultiSite-v0", {"instances": "test", "sites": [ID]}, "sites are given"),
        (ID, {"context": "yes"}, "context must be True or False"),
    ],
)
def test_bad_keywords_are_named(env_id, keywords, message):
    for make in (gym.make, gym.make_vec):
        with pytest.raises(ValueError, match=message):
            make(env_id, **keywords)


def test_a_bad_choice_of_instance_is_named():
    envs = gym.make_vec(ID, 3, instances="test")
    for choice in ([1, 2], 1.5, "one"):
        with pytest.raises(ValueError, match=r"options\['instance'\]"):
            envs.reset(options={"instance": choice})
