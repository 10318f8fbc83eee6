"""The contracts of Gymnasium's single and vector envs."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode

from cbm_baselines import solve
from cbm_envs import CostRateReward, VectorCostRateReward
from cbm_envs.adapters.vector import MaintenanceVectorEnv
from instances import SYSTEMS, make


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
        "cost": 315,
        "duration": 1,
        "setup": 4,
        "preventive": 0,
        "corrective": 11,
        "penalty": 300,
    }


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
    def episodes(**how):
        envs = gym.make_vec("cbm/LoadSharing-v0", 3, rate=0, **limit, **how)
        envs = gym.wrappers.vector.RecordEpisodeStatistics(envs)
        envs.reset(seed=0)
        infos = [envs.step(np.ones((3, 2)))[-1] for _ in range(18)]
        return [[x["episode"][key].tolist() for key in "lr"] for x in infos if "episode" in x]

    ours, right = episodes(autoreset_mode=mode), [[[5] * 3, [-5 * 14] * 3]] * 3
    assert ours == episodes(vectorization_mode="sync", vector_kwargs={"autoreset_mode": mode})
    # The wrapper of Gymnasium 1.1 loses a step per episode under same-step resets, in any env.
    if mode is AutoresetMode.NEXT_STEP or not gym.__version__.startswith("1.1."):
        assert ours == right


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
        "cbm_envs:cbm/LoadSharing-v0",
        2,
        env_kwargs={"horizon": 1},
        vec_env_cls=SubprocVecEnv,
        vec_env_kwargs={"start_method": "spawn"},
    )
    envs.reset()
    _, rewards, ended, infos = envs.step(np.ones((2, 2)))
    envs.close()
    assert rewards.tolist() == [-14, -14]
    assert ended.all()
    assert infos[0]["TimeLimit.truncated"]


@pytest.mark.parametrize("name", ["Series", "Geometric", "Tubes", "Bridge", "Tubes-Inspected"])
def test_a_masked_value_acts_like_the_allowed_one(name):
    caps = {"max_failures": 2} if name == "Geometric" else {}
    simulator = make(name, **caps).unwrapped.system.cached_simulator
    state, rng, masked = simulator.start(64), np.random.default_rng(0), 0
    n_bits = int((simulator.action_sizes == 2).sum())
    for step in range(120):
        actions = (rng.random((64, len(simulator.action_sizes))) < 0.02).astype(float)
        masks = simulator.masks(simulator.observe(state))[:, : 2 * n_bits].reshape(64, n_bits, 2)
        allowed = actions.copy()
        allowed[:, :n_bits] = np.where(masks.all(axis=2), actions[:, :n_bits], masks[..., 1])
        masked += (allowed != actions).sum()
        twin = state.copy()
        outcome = simulator.step(state, actions, np.random.default_rng(step))
        np.testing.assert_equal(simulator.step(twin, allowed, np.random.default_rng(step)), outcome)
        np.testing.assert_equal(twin, state)
    assert masked > 10


@pytest.mark.parametrize("name", [*SYSTEMS, "Tabular"])
def test_the_info_of_reset_has_the_keys_of_a_step(name):
    env = make(name)
    info = env.reset()[1]
    assert info == dict.fromkeys(env.step(env.action_space.sample())[-1], 0)
    infos = []
    for mode in (None, "sync"):
        envs = gym.make_vec(f"cbm/{name}-v0", 2, vectorization_mode=mode)
        envs.reset()
        infos.append(envs.reset(options={"reset_mask": np.array([False, True])})[1])
    np.testing.assert_equal(*infos)


def test_the_copies_answer_as_those_of_gymnasiums_own_vector_env():
    keywords = {"render_mode": "ansi", "disable_env_checker": True}
    both = [gym.make_vec("cbm/Bridge2-v0", 3, mode, **keywords) for mode in (None, "sync")]
    for envs in both:
        envs.reset(seed=[1, None, 3], options={"state": [16, 2, 0, 1]})
        envs.set_attr("label", ["a", "b", "c"]), envs.set_attr("site", "north")
        for wrong in ([1, 2], [1, 2, 3, 4]):
            refusal = ValueError if envs is both[0] else (ValueError, AssertionError)  # as in 1.1
            with pytest.raises(refusal, match="seed"):
                envs.reset(seed=wrong)
            with pytest.raises(ValueError, match="alues"):
                envs.set_attr("label", wrong)
        with pytest.raises(AttributeError):
            envs.get_attr("nothing")
    names = "action_masks render action_space observation_space system render_mode label site"
    for name in names.split():
        np.testing.assert_equal(*(envs.call(name) for envs in both))
        np.testing.assert_equal(*(envs.get_attr(name) for envs in both))
    assert both[0].autoreset_mode is both[1].autoreset_mode


def test_what_batched_copies_cannot_do_alone_is_refused():
    envs = gym.make_vec("cbm/LoadSharing-v0", 2)
    with pytest.raises(AttributeError, match="no method 'reset'"):
        envs.call("reset")
    for name in ("setup_cost", "system", "action_space"):
        with pytest.raises(AttributeError, match="fixed"):
            envs.set_attr(name, 1)
    with pytest.raises(ValueError, match="share"):
        envs.set_attr("render_mode", ["ansi", None])
    envs.set_attr("render_mode", "ansi")
    assert envs.call("render")[1].startswith("time 0")


def test_an_unknown_keyword_is_refused_in_the_words_on_which_torchrl_drops_it():
    with pytest.raises(TypeError, match="unexpected keyword argument 'frameskip'"):
        make("LoadSharing", frameskip=1)


def native_and_sync(mode, env_id="cbm/LoadSharing-v0", **keywords):
    sync = {"vectorization_mode": "sync", "vector_kwargs": {"autoreset_mode": mode}}
    return [gym.make_vec(env_id, 2, **keywords, **how) for how in ({"autoreset_mode": mode}, sync)]


@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
def test_steps_are_those_of_gymnasiums_own_vector_env_but_for_two_entries_of_info(mode):
    both = native_and_sync(mode, rate=1e3, horizon=3)  # wear is certain
    for envs in both:
        envs.reset(seed=0)
        envs.step(np.ones((2, 2), np.int8))
        envs.reset(options={"reset_mask": np.array([False, True])})  # so they end apart
    ended, n_ends = np.zeros(2, bool), 0
    for actions in np.random.default_rng(0).integers(2, size=(12, 2, 2), dtype=np.int8):
        ours, theirs = (envs.step(actions) for envs in both)
        info = theirs[-1]
        for key in ("cost", "duration", "setup", "preventive", "corrective", "penalty"):
            if mode is AutoresetMode.NEXT_STEP:
                info[f"_{key}"] &= ~ended
            elif "final_info" in info:
                info[key] += info["final_info"][key]
        for step in (ours, theirs):
            step[-1]["final_obs"] = list(step[-1].get("final_obs", []))
        np.testing.assert_equal(ours, theirs)
        ended, n_ends = theirs[3], n_ends + theirs[3].sum()
    assert n_ends >= 6


def test_stepping_past_the_end_is_refused_when_autoreset_is_disabled():
    idle, first = np.zeros((2, 2), np.int8), np.array([True, False])
    envs, sync = native_and_sync(AutoresetMode.DISABLED, horizon=2, rate=2)
    twin = gym.make_vec("cbm/LoadSharing-v0", 2, autoreset_mode="Disabled", horizon=2, rate=2)
    for each in (envs, sync, twin):
        each.reset(seed=0), each.step(idle), each.step(idle)
        each.reset(options={"reset_mask": first})
    with pytest.raises((AssertionError, gym.error.Error)):
        sync.step(idle)
    with pytest.raises(gym.error.ResetNeeded, match="copy 1"):
        envs.step(idle)
    for each in (envs, twin):
        each.reset(options={"reset_mask": ~first})
    np.testing.assert_equal(envs.step(idle), twin.step(idle))


def test_the_step_that_resets_a_copy_ignores_its_action():
    table = {"transitions": np.full((2, 2, 2), 0.5), "costs": [[np.inf, 1]] * 2, "horizon": 1}
    for envs in native_and_sync(AutoresetMode.NEXT_STEP, "cbm/Tabular-v0", **table):
        envs.reset(seed=0)
        with pytest.raises(ValueError, match="forbidden"):
            envs.step(np.array([0, 0]))
        rewards = [envs.step(np.array([action] * 2))[1].tolist() for action in (1, 0, 1)]
        assert rewards == [[-1, -1], [0, 0], [-1, -1]]


def test_a_made_env_must_be_reset_first():
    with pytest.raises(gym.error.ResetNeeded):
        make("LoadSharing").step(np.zeros(2, np.int8))


@pytest.mark.parametrize("name", [*SYSTEMS, "KOutOfN", "Series-Continuous", "Tabular"])
def test_threads_may_step_envs_of_one_system(name):
    def run(system, seed):
        envs = MaintenanceVectorEnv(system, 500)
        envs.reset(seed=seed), envs.action_space.seed(seed)
        return [envs.step(envs.action_space.sample())[:2] for _ in range(10)]

    shared, other = (make(name).unwrapped.system for _ in range(2))
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(partial(run, shared), range(4)))
    np.testing.assert_equal(together, [run(other, seed) for seed in range(4)])
