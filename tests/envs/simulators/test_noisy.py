"""The model, simulator and filter of components with noisy inspections."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from hypothesis import given
from hypothesis import strategies as st
from pettingzoo.test import parallel_api_test, parallel_seed_test
from stable_baselines3.common.env_checker import check_env as check_env_sb3

from cbm_envs import Component, ComponentModel, NoisyModel, Wear, check_system
from cbm_envs.multi_agent import ComponentTeam
from cbm_envs.simulators.noisy import NoisySimulator
from cbm_envs.systems.k_out_of_n import KOutOfN
from noisy_instances import Joint, Noisy

VIEWS = ["belief", "readings", "state"]


@pytest.mark.parametrize("system", [KOutOfN(), Noisy(seed=1, n=3)], ids=["published", "random"])
def test_the_filter_is_calibrated_on_the_true_levels(system):
    """Of all the times that a level is given probability p, it is the true one a share p."""
    simulator, rng = system.cached_simulator, np.random.default_rng(0)
    state = simulator.draw_start(40_000, rng)
    for step in range(13):
        beliefs = simulator.beliefs(state)
        truth = np.eye(beliefs.shape[-1])[simulator.levels(state)]
        assert (beliefs[truth > 0] > 0).all()
        for i, level in np.ndindex(beliefs.shape[1:]) if step % 4 == 0 else ():
            p = beliefs[:, i, level]
            bins = (p * 10).astype(int)
            errors = np.bincount(bins, truth[:, i, level] - p)
            assert (abs(errors) <= 4.5 * np.sqrt(np.bincount(bins, p * (1 - p))) + 2).all()
        # Actions that follow the readings, as a policy's do.
        repair = beliefs[..., 0] < 0.3 * rng.random(beliefs.shape[:2])
        simulator.step(state, np.where(repair, 1.0, 2 * (rng.random(repair.shape) < 0.6)), rng)
    assert beliefs[:, 0, 0].std() > 0.2


@given(st.integers(0, 1000))
def test_beliefs_and_costs_are_those_of_a_filter_on_joint_states(seed):
    system, rng = Noisy(seed=seed, n=3, observe="readings"), np.random.default_rng(seed)
    simulator, joint, parts = system.cached_simulator, Joint(system), list(system.arguments())
    state, belief = simulator.start(1), joint.start
    for a in rng.integers(27, size=15):
        cost = simulator.step(state, np.array([joint.actions[a]], float), rng)[0, 0]
        assert cost == pytest.approx(joint.costs[a] @ belief)
        readings, actions = simulator.observe(state).reshape(2, -1)
        assert tuple(actions) == joint.actions[a]
        belief, levels = belief @ joint.moves[a], np.transpose(joint.states)
        for x, action, reading, level in zip(parts, actions, readings, levels, strict=True):
            table = x["readings"] if action == 2 else x["monitoring"]
            assert (table is None) == (reading == system.cached_model.no_reading)
            belief = belief if table is None else belief * table[level, reading]
        belief /= belief.sum()
        for shown, level in zip(simulator.beliefs(state)[0], levels, strict=True):
            np.testing.assert_allclose(shown, np.bincount(level, belief, len(shown)), atol=1e-12)


def test_the_views_show_the_same_run():
    envs = [gym.make("cbm/KOutOfN-v0", observe=view).unwrapped for view in VIEWS]
    starts = [[env.reset(seed=seed)[0] for env in envs] for seed in range(500)]
    assert np.mean([levels for *_, levels in starts]) == pytest.approx(0.4, abs=0.04)
    np.testing.assert_allclose(starts[0][0], [0.6, 0.4, 0] * 4)
    for action in np.random.default_rng(0).integers(3, size=(40, 4)):
        (belief, paid, *_), (_, same, *_), (levels, *_) = (env.step(action) for env in envs)
        assert paid == same
        assert (belief.reshape(4, 3)[range(4), levels] > 0).all()
        assert all((env.system.cached_simulator.levels(env._state) == levels).all() for env in envs)


@pytest.mark.parametrize("observe", VIEWS)
def test_checkers_pass_and_it_renders(observe):
    env = gym.make("cbm/KOutOfN-v0", observe=observe, render_mode="ansi")
    check_env(env.unwrapped)
    check_env_sb3(env)
    check_system(env, steps=20_000)
    check_system(Noisy(seed=1, n=3, observe=observe), steps=20_000)
    env.reset(seed=0)
    env.step([0, 1, 2, 0])
    caption = {"belief": "1: 0.49 0.46 0.05", "readings": "1: not read", "state": "1: "}[observe]
    assert f"component {caption}" in env.render()


@pytest.mark.parametrize("observe", VIEWS)
@pytest.mark.parametrize("fault", [{"repair_chance": 0.7}, {"damage_chance": 0.35}])
def test_check_system_finds_a_simulator_with_other_laws(observe, fault):
    class Wrong(KOutOfN):
        def simulator(self):
            return KOutOfN(observe=observe, **fault).cached_simulator

    with pytest.raises(AssertionError):
        check_system(Wrong(observe=observe), steps=20_000)


@pytest.mark.parametrize("observe", VIEWS[:2])
def test_check_system_finds_true_levels_that_the_filter_does_not_expect(observe):
    class Failing(NoisySimulator):
        def step(self, state, actions, rng):
            levels = state[:, self._levels]
            levels[(levels == 1) & (rng.random(levels.shape) < 0.3)] = 2
            return super().step(state, actions, rng)

    class Wrong(KOutOfN):
        def simulator(self):
            return Failing(self.cached_model)

    with pytest.raises(AssertionError, match="standard errors"):
        check_system(Wrong(observe=observe, start_damaged=0, accuracy=0.6), steps=20_000)


@pytest.mark.parametrize(
    ("observe", "shown"),
    [("own", [0.6, 0.4, 0]), (("own", "readings"), [3, 0]), ("readings", [3, 3, 0, 0])],
)
def test_a_team_has_an_agent_per_component(observe, shown):
    def build():
        return ComponentTeam("cbm/KOutOfN-1of2-v0", observe=observe)

    parallel_api_test(build(), num_cycles=60)
    parallel_seed_test(build)
    team = build()
    np.testing.assert_allclose(team.reset(seed=0)[0]["component_1"], shown)
    info = team.step({"component_0": 2, "component_1": 1})[-1]["component_0"]
    assert (info["inspection"], info["repair"]) == pytest.approx((5, 30))


def test_an_episode_starts_at_a_given_belief():
    envs = gym.make_vec("cbm/KOutOfN-v0", 4000, n_components=1, accuracy=1, failure_accuracy=1)
    envs.reset(seed=0, options={"state": [0, 0.5, 0.5]})
    beliefs, rewards, *_ = envs.step(np.full((4000, 1), 2))
    np.testing.assert_allclose(rewards, -(5 + 4 + 150 / 2))
    np.testing.assert_allclose(beliefs.mean(axis=0), [0, 0.435, 0.565], atol=0.03)
    with pytest.raises(ValueError, match="readings do not tell"):
        gym.make("cbm/KOutOfN-1of2-v0", observe="readings").reset(options={"state": [3, 3, 0, 0]})


def component(**changes):
    settings = {"wear": Wear.from_increments([0.7, 0.3]), "replacement_cost": [1, 2]}
    return Component(**settings | {"inspection_cost": 1} | changes)


@pytest.mark.parametrize(
    "settings",
    [{"readings": np.eye(2)}, {"monitoring": np.eye(2)}, {"repair_chance": 0.9}, {"start": [0, 1]}],
)
def test_a_plain_model_refuses_noisy_components(settings):
    with pytest.raises(ValueError, match="NoisyModel"):
        ComponentModel([component(**settings)])


@pytest.mark.parametrize(
    "bad",
    [
        {"readings": [[0.5, 0.4], [0, 1]]},
        {"readings": [[1], [0, 1]]},
        {"monitoring": [[np.nan, 1], [0, 1]]},
        {"start": [1, 0, 0]},
        {"repair_chance": 1.2},
        {"inspection_cost": None},
        {"load": 1},
        {"must_replace": True},
        {"must_inspect": True},
        {"replaceable": [False, True]},
        {"group": 1},
    ],
    ids=str,
)
def test_bad_laws_are_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        NoisyModel([component(**bad)])


@pytest.mark.parametrize("bad", [[0.5, 0.4, 0], [1.5, -0.5, 0], [np.nan, 1, 0], [1, 0]])
def test_what_is_no_belief_is_refused(bad):
    with pytest.raises(ValueError, match="not a belief"):
        KOutOfN(n_components=1).cached_simulator.check_observations(bad)
