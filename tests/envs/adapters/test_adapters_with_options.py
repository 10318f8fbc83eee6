"""PettingZoo, rendering and the checker, with a capacity and repairs."""

from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from pettingzoo.test import parallel_api_test

from capacity_models import RandomRepairs
from cbm_envs import Simulator, check_system, register
from cbm_envs.multi_agent import ComponentTeam
from cbm_envs.systems.load_sharing import LoadSharing

BOTH = {"capacity": 2, "repair_cost": 1}


def test_a_team_steps_as_the_env_does():
    team, env = ComponentTeam("cbm/Fleet4-v0", **BOTH), gym.make("cbm/Fleet4-v0", **BOTH)
    parallel_api_test(team, 20)
    team.reset(seed=3), env.reset(seed=3)
    dropped = 0
    for action in np.random.default_rng(0).choice(3, (60, 4), p=[0.6, 0.1, 0.3]):
        seen, _, _, _, infos = team.step(dict(zip(team.agents, action, strict=True)))
        levels, _, _, _, info = env.step(action)
        assert (seen["component_0"].tolist(), infos["component_3"]) == (levels.tolist(), info)
        dropped += info["dropped"]
    assert dropped


def test_inspecting_adds_an_agents_number_of_options():
    def suits(model):
        return model.inspected and [len(x.repairs) for x in model.components] == [2, 1]

    seed = next(k for k in range(999) if suits(RandomRepairs(seed=k).cached_model))
    register("test/RandomRepairs-v0", RandomRepairs)
    team = ComponentTeam("test/RandomRepairs-v0", seed=seed)
    del gym.registry["test/RandomRepairs-v0"]
    assert [space.n for space in team.action_spaces.values()] == [8, 6]
    policy = team.central_policy({"component_0": lambda _: [3, 5], "component_1": lambda _: [5, 1]})
    assert policy(np.zeros((2, 2), int)).tolist() == [[3, 2, 0, 1], [1, 1, 1, 0]]


def test_rendering_shows_the_levels_that_the_work_left():
    options = {"rate": 0, "repair_effect": 1} | BOTH
    for mode in ("ansi", "rgb_array"):
        env, plain = (
            gym.make("cbm/Fleet4-v0", render_mode=mode, **x) for x in (options, {"rate": 0})
        )
        env.reset(options={"state": [1, 4, 2, 3]})
        plain.reset(options={"state": [1, 0, 2, 0]})
        env.step([2, 2, 1, 1]), plain.step([0, 0, 0, 0])
        np.testing.assert_array_equal(env.render(), plain.render())


@pytest.mark.parametrize(
    "fault", [{}, {"capacity": 2}, {"repair_effect": 0.6}, {"repair_cost": 1.5}]
)
def test_the_checker_finds_a_wrong_capacity_or_repair(fault):
    truth = LoadSharing(capacity=1, repair_cost=1)
    other = replace(truth, **fault).cached_simulator

    class ByHand(Simulator):
        observation_sizes, action_sizes, parts = np.full(2, 6), np.full(2, 3), ()

        def step(self, state, actions, rng):
            return other.step(state, actions, rng)[:2]

    class Own(LoadSharing):
        def simulator(self):
            return ByHand()

    system = Own(capacity=1, repair_cost=1)
    if not fault:
        assert check_system(system, steps=50_000) is None
        return
    with pytest.raises(AssertionError):
        check_system(system, steps=50_000)
