"""The environments as Gymnasium, SB3 and PettingZoo use them, and under bad input."""

import os
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode
from pettingzoo.test import parallel_api_test, parallel_seed_test

from cbm_baselines import ThresholdPolicy, evaluate, plot_policy, solve
from cbm_envs import CostRateReward, FlatActions, VectorCostRateReward
from cbm_envs.multi_agent import ComponentTeam
from instances import SYSTEMS, make, random_policy


@pytest.mark.parametrize(
    ("name", "parameters", "named"),
    [
        ("LoadSharing", {"rate": -1}, "rate"),
        ("LoadSharing", {"rate": float("nan")}, "rate"),
        ("LoadSharing", {"rate": [1, 2, 3]}, "rate takes one number or 2"),
        ("LoadSharing", {"rate": "fast"}, "rate"),
        ("LoadSharing", {"n_components": 2.5}, "n_components"),
        ("LoadSharing", {"n_components": True}, "n_components"),
        ("LoadSharing", {"min_working": 3}, "min_working"),
        ("LoadSharing", {"setup_cots": 3}, "Did you mean 'setup_cost'"),
        ("LoadSharing", {"horizon": 0}, "horizon"),
        ("Series", {"dynamics": "smooth"}, "dynamics"),
        ("Series", {"scale": 0}, "scale"),
        ("Series", {"n_levels": 2}, "n_levels"),
        ("Geometric", {"failure_probability": [0.5, 0.6]}, "failure_probability"),
        ("Geometric", {"reliability_levels": [0.5, 1]}, "reliability_levels"),
        ("Geometric", {"max_failures": 50_000}, "max_failures"),
        ("Tubes", {"interaction": [([0, 0], [1, 2])] * 2}, "interaction"),
        ("Tubes", {"preventive_residual": 200}, "preventive_residual"),
        ("Tubes", {"grid_step": 500}, "grid_step"),
        ("Tubes", {"loss": 3}, "loss"),
        ("Tubes", {"model_file": "nowhere.json"}, "nowhere.json"),
        ("Bridge", {"counts": [0, 0]}, "counts"),
        ("Bridge", {"inspection_cost": 10}, "inspection_cost"),
        ("Bridge", {"repair_cost": [[9000, 9000]]}, "repair_cost"),
    ],
)
def test_bad_parameters_are_named(name, parameters, named):
    for build in (gym.make, gym.make_vec):
        with pytest.raises((ValueError, TypeError), match=named):
            build(f"cbm/{name}-v0", **parameters)


@pytest.mark.parametrize(
    "action", [[2, 0], [-1, 0], [0.5, 0], [np.nan, 0], [1], 1, [1, 0, 0], "10", None, [[1], [0, 1]]]
)
def test_an_action_outside_the_space_is_refused_and_changes_nothing(action):
    env, twin = make("LoadSharing"), make("LoadSharing")
    env.reset(seed=0), twin.reset(seed=0), env.step([0, 0]), twin.step([0, 0])
    with pytest.raises(ValueError, match="action"):
        env.step(action)
    np.testing.assert_equal(env.step([0.0, 1.0]), twin.step([False, True]))
    envs = gym.make_vec("cbm/LoadSharing-v0", 2)
    envs.reset()
    with pytest.raises(ValueError, match="action"):
        envs.step([[0, 0], action])


def test_the_penalty_comes_before_the_action_and_the_load_after_it():
    env = make("LoadSharing", rate=1e3)
    env.reset(seed=0)
    assert env.step([0, 0])[0].tolist() == [5, 5]
    info = env.step([1, 0])[-1]
    assert info == {
        "cost": 315, "duration": 1, "setup": 4, "preventive": 0, "corrective": 11, "penalty": 300,
    }  # fmt: skip


def test_the_horizon_is_in_time_and_only_truncates():
    env = make("Series", horizon=3)
    for interval, steps in ((0, 15), (4, 3), (14, 1)):
        env.reset(seed=0)
        flags = [env.step([0, 0, interval])[2:4] for _ in range(steps)]
        assert flags == [(False, False)] * (steps - 1) + [(False, True)]
        assert {type(flag) for pair in flags for flag in pair} == {bool}


@pytest.mark.parametrize("name", SYSTEMS)
def test_results_share_no_memory_and_the_global_generator_is_left_alone(name):
    before = np.random.get_state()[1].copy()  # noqa: NPY002
    envs = gym.make_vec(f"cbm/{name}-v0", 4)
    envs.reset()
    steps = [envs.step(envs.action_space.sample()) for _ in range(2)]
    first, second = ([*step[:4], *step[4].values()] for step in steps)
    assert not any(np.shares_memory(a, b) for a in first for b in second)
    assert (np.random.get_state()[1] == before).all()  # noqa: NPY002


@pytest.mark.parametrize("limit", [{"horizon": 5}, {"max_episode_steps": 5}])
@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
def test_episode_statistics_are_right_under_autoreset(limit, mode):
    envs = gym.make_vec("cbm/LoadSharing-v0", 3, autoreset_mode=mode, rate=0, **limit)
    envs = gym.wrappers.vector.RecordEpisodeStatistics(envs)
    envs.reset(seed=0)
    infos = [envs.step(np.ones((3, 2)))[-1] for _ in range(18)]
    episodes = [info["episode"] for info in infos if "episode" in info]
    assert len(episodes) == 3
    assert all((x["l"] == 5).all() and (x["r"] == -5 * 14).all() for x in episodes)


def test_copies_can_be_reset_one_by_one():
    envs = gym.make_vec("cbm/Tubes-v0", 2, autoreset_mode="Disabled")
    envs.reset(seed=[1, 2])
    worn = envs.step(np.zeros((2, 2)))[0]
    observations, _ = envs.reset(options={"reset_mask": np.array([True, False])})
    assert observations.tolist() == [[0, 0], worn[1].tolist()]


@pytest.mark.parametrize("name", SYSTEMS)
def test_standard_wrappers(name):
    env, wrappers = make(name), gym.wrappers
    for wrap in (wrappers.FlattenObservation, wrappers.NormalizeReward, CostRateReward):
        env = wrap(env)
    env = wrappers.FrameStackObservation(wrappers.RecordEpisodeStatistics(env), 2)
    env.reset(seed=0)
    assert env.step(env.action_space.sample())[0] in env.observation_space
    envs = gym.make_vec(f"cbm/{name}-v0", 3, max_episode_steps=2)
    for wrap in (
        VectorCostRateReward,
        wrappers.vector.NormalizeReward,
        wrappers.vector.FlattenObservation,
    ):
        envs = wrap(envs)
    envs = wrappers.vector.DictInfoToList(envs)
    envs.reset(seed=0)
    infos = [envs.step(envs.action_space.sample())[-1][0] for _ in range(4)]
    assert ["cost" in info for info in infos] == [True, True, False, True]


def test_async_envs_in_spawned_workers_match_local_ones():
    options = {"vector_kwargs": {"context": "spawn"}, "vectorization_mode": "async"}
    far = gym.make_vec("cbm/Series-v0", 2, **options)
    near = gym.make_vec("cbm/Series-v0", 2, vectorization_mode="sync")
    far.reset(seed=0), near.reset(seed=0)
    for _ in range(5):
        action = near.action_space.sample()
        np.testing.assert_equal(far.step(action), near.step(action))
    far.close()
    assert solve(near).cost_rate == pytest.approx(19.489416)


def test_sb3_make_vec_env_with_spawned_workers():
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.vec_env import SubprocVecEnv

    envs = make_vec_env(
        "cbm_envs:cbm/LoadSharing-v0", 2, env_kwargs={"horizon": 1}, vec_env_cls=SubprocVecEnv,
        vec_env_kwargs={"start_method": "spawn"},
    )  # fmt: skip
    envs.reset()
    _, rewards, ended, infos = envs.step(np.ones((2, 2)))
    envs.close()
    assert rewards.tolist() == [-14, -14]
    assert ended.all()
    assert infos[0]["TimeLimit.truncated"]


def test_flat_actions():
    env, plain = FlatActions(make("Series")), make("Series")
    env.reset(seed=0), plain.reset(seed=0)
    assert env.action_space.n == 60
    np.testing.assert_equal(env.step(2 * 15 + 3), plain.step([1, 0, 3]))
    with pytest.raises(ValueError, match="outside"):
        env.step(60)
    with pytest.raises(ValueError, match="flat actions"):
        FlatActions(make("Fleet40"))


def test_cost_rate_reward_credits_time_at_the_policys_own_rate():
    envs = VectorCostRateReward(gym.make_vec("cbm/Series-v0", 500, horizon=20))
    policy = random_policy(make("Series"))
    observations, _ = envs.reset(seed=0)
    for _ in range(100):
        observations, rewards, *_, info = envs.step(policy(observations))
    live = info["duration"] > 0
    rates = (rewards + info["cost"])[live] / info["duration"][live]
    np.testing.assert_allclose(rates, evaluate(envs, policy).cost_rate, 0.1)
    env = CostRateReward(make("Series"))
    env.reset(seed=0)
    assert [env.step([1, 1, 0])[1] for _ in range(3)] == pytest.approx([0] * 3, abs=0.01)


@pytest.mark.parametrize("name", ["Series", "Geometric", "Tubes", "Bridge", "Tubes-Inspected"])
def test_a_masked_value_acts_like_the_allowed_one(name):
    caps = {"max_failures": 2} if name == "Geometric" else {}
    engine = make(name, **caps).unwrapped.system.engine
    state, rng, masked = engine.start(64), np.random.default_rng(0), 0
    n_bits = int((engine.action_sizes == 2).sum())
    for step in range(120):
        actions = (rng.random((64, len(engine.action_sizes))) < 0.02).astype(float)
        masks = engine.masks(engine.observe(state))[:, : 2 * n_bits].reshape(64, n_bits, 2)
        allowed = actions.copy()
        allowed[:, :n_bits] = np.where(masks.all(axis=2), actions[:, :n_bits], masks[..., 1])
        masked += (allowed != actions).sum()
        twin = state.copy()
        outcome = engine.step(state, actions, np.random.default_rng(step))
        np.testing.assert_equal(engine.step(twin, allowed, np.random.default_rng(step)), outcome)
        np.testing.assert_equal(twin, state)
    assert masked > 10


@pytest.mark.parametrize("name", SYSTEMS)
def test_rendering_shows_the_state(name):
    for mode in ("ansi", "rgb_array"):
        env = make(name, render_mode=mode)
        env.reset(seed=0)
        new = env.render()
        for _ in range(30):
            env.step(np.zeros(env.action_space.shape, int))
        worn = env.render()
        assert new.count("#") < worn.count("#") if mode == "ansi" else (new != worn)[:200].any()


@pytest.mark.filterwarnings("ignore::UserWarning:gymnasium.wrappers.rendering")
def test_record_video(tmp_path):
    env = gym.wrappers.RecordVideo(make("Bridge", render_mode="rgb_array"), str(tmp_path / "v"))
    env.reset(seed=0)
    for _ in range(3):
        env.step(env.action_space.sample())
    env.close()
    assert next((tmp_path / "v").glob("*.mp4")).stat().st_size > 1000


def test_plot_policy_shows_what_is_replaced():
    ax = plot_policy(make("Series"), ThresholdPolicy([3, 12], waits=[0] * 12))
    cells = ax.images[0].get_array().T
    assert [cells[2, 0], cells[3, 0], cells[0, 11], cells[3, 11]] == [0, 1, 2, 3]


@pytest.mark.parametrize("name", ["LoadSharing", "Tubes", "Tubes-Inspected", "Bridge"])
@pytest.mark.parametrize("observe", ["all", "own"])
def test_pettingzoo(name, observe):
    def build():
        return ComponentTeam(f"cbm/{name}-v0", observe=observe, horizon=30)

    parallel_api_test(build(), num_cycles=100)
    parallel_seed_test(build)


def test_a_team_is_scored_against_the_central_optimum():
    team = ComponentTeam("cbm/LoadSharing-v0", observe="own", n_components=3)
    policies = dict.fromkeys(team.possible_agents, lambda own: own[:, 0] >= 4)
    central = evaluate(make("LoadSharing", n_components=3), ThresholdPolicy(4))
    assert evaluate(team, team.central_policy(policies)).gap == pytest.approx(central.gap)
    team = ComponentTeam("cbm/Bridge2-v0")
    team.reset(seed=0)
    info = team.step({"component_0": 2, "component_1": 1})[-1]["component_0"]
    assert (info["inspection"], info["preventive"]) == (950, 500)
    with pytest.raises(ValueError, match="component_1"):
        team.step({"component_0": 0})


def test_imports_run_one_way_and_stay_light():
    code = """
import sys, cbm_envs, gymnasium
gymnasium.make("cbm/LoadSharing-v0")
assert not {"torch", "numba", "scipy", "cbm_baselines", "cbm_agents"} & set(sys.modules)
from cbm_experiments.cli import main
main(["list"])
assert not {"torch", "numba", "matplotlib"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True, env=os.environ)
