"""What must hold for every registered id, and for every simulator."""

import copy
import json
import pickle
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env
from scipy import stats
from stable_baselines3.common.env_checker import check_env as check_env_sb3

from cbm_baselines import evaluate, solve
from cbm_envs import check_system
from cbm_envs.registry import SCALING_SERIES, latest_id, registered_ids
from cbm_envs.simulators.conformance import departure
from instances import SYSTEMS, instance, make, random_policy

IDS = [name for name in registered_ids() if name.startswith("cbm/")]
SIMULATORS = [*SYSTEMS, "Series-Continuous", "Tubes-Continuous", "Tubes-Inspected", "Tabular"]
SIMULATORS += ["KOutOfN"]
TRAJECTORIES = Path(__file__).parents[1] / "data" / "trajectories.json"


def trajectory(env_id, steps=40):
    env, rng = gym.make(env_id), np.random.default_rng(1)
    simulator = env.unwrapped.system.cached_simulator
    env.reset(seed=0)
    totals = np.zeros(3)
    for step in range(steps):
        draws = rng.random(len(simulator.action_sizes))
        action = np.where(simulator.action_sizes == 2, draws < 0.1, draws * simulator.action_sizes)
        observation, reward, *_, info = env.step(simulator.show(action[None].astype(int))[0])
        levels = np.ravel(observation)
        # Weighted by step and position, so that any change of order shows.
        totals += (step + 1) * np.array(
            [levels @ np.arange(1, len(levels) + 1), reward, info["duration"]]
        )
    return totals.tolist()


@pytest.mark.parametrize("env_id", IDS)
def test_library_checkers_pass_without_warnings(env_id):
    env = gym.make(env_id)
    check_env(env.unwrapped)
    check_env_sb3(env)
    again = gym.make(EnvSpec.from_json(env.spec.to_json()))
    assert again.observation_space == env.observation_space


@pytest.mark.parametrize("env_id", IDS)
def test_an_id_keeps_its_behaviour(env_id):
    """If this fails, register a new version. Add a new id's line from `trajectory`."""
    assert trajectory(env_id) == pytest.approx(json.loads(TRAJECTORIES.read_text())[env_id], 1e-9)


def test_scaling_series_grow():
    for ids in SCALING_SERIES.values():
        sizes = [gym.make(env_id).unwrapped.system.cached_model.n_states for env_id in ids]
        assert len(sizes) >= 3
        assert sizes == sorted(set(sizes))


@pytest.mark.parametrize("name", SIMULATORS)
@pytest.mark.parametrize("n", [None, 3])
def test_pickled_env_continues_the_same_run(name, n):
    env = gym.make_vec(latest_id(name), n) if n else make(name)
    env.action_space.seed(0)
    env.reset(seed=5)
    for _ in range(5):
        env.step(env.action_space.sample())
    twin = pickle.loads(pickle.dumps(env))
    for _ in range(20):
        action = env.action_space.sample()
        np.testing.assert_equal(twin.step(action), env.step(action))


@pytest.mark.parametrize("name", SIMULATORS)
def test_single_and_vector_envs_have_the_same_distribution(name):
    n, steps = 200, 12
    env, envs = make(name), gym.make_vec(latest_id(name), 10 * n)
    assert type(envs).__name__ == "MaintenanceVectorEnv"
    own = {"Tabular": lambda x: x // 2, "KOutOfN": lambda x: np.where(x[:, 2::3] > 0.2, 1, 2)}
    policy = own.get(name) or random_policy(env)

    def summary(env, observations, act):
        cost = time = 0
        for _ in range(steps):
            observations, reward, *_, info = env.step(act(observations))
            cost, time = cost - reward, time + info["duration"]
        return cost, time, np.reshape(observations, (*np.shape(cost), -1)).sum(axis=-1)

    singles = [summary(env, env.reset(seed=i)[0], lambda x: policy(x[None])[0]) for i in range(n)]
    batch = summary(envs, envs.reset(seed=n)[0], policy)
    for one, many in zip(np.transpose(singles), batch, strict=True):
        assert stats.ks_2samp(one.round(6), many.round(6), method="asymp").pvalue > 1e-3


@pytest.mark.parametrize("name", SIMULATORS)
def test_a_batch_of_one_replays_the_single_env(name):
    env, envs = make(name), gym.make_vec(latest_id(name), 1)
    env.reset(seed=3), envs.reset(seed=3), env.action_space.seed(0)
    for _ in range(50):
        action = env.action_space.sample()
        observation, reward, *_, info = env.step(action)
        observations, rewards, *_, infos = envs.step(np.array([action]))
        np.testing.assert_equal((observation, reward), (observations[0], rewards[0]))
        assert info == {key: infos[key][0] for key in info}
        assert reward == -info["cost"]
        if name != "Tabular":
            assert sum(list(info.values())[2:]) == pytest.approx(info["cost"])


@pytest.mark.parametrize("name", [*SYSTEMS, "Tabular", "Fleet8", "Series5", "Tubes3"])
def test_simulator_follows_the_model(name):
    system = make(name).unwrapped.system
    check_system(system, steps=60_000)
    # With fewer steps still, the same check must find a small fault in costs and in transitions.
    model, simulator = system.cached_model, system.cached_simulator

    def overcharging(state, actions, rng):
        outcome = simulator.step(state, actions, rng)
        outcome[0] *= 1.1
        outcome[2:] *= 1.1
        return outcome

    def wearing_faster(state, actions, rng):
        noise = rng.random((len(state), *simulator.noise_shape))
        return simulator.step_with_noise(state, actions, noise**0.7)

    for step, fault in ((overcharging, "the cost"), (wearing_faster, "differs from the model")):
        faulty = copy.copy(simulator)
        faulty.step = step
        assert fault in departure(model, faulty, steps=15_000)


@pytest.mark.parametrize("name", SYSTEMS)
@pytest.mark.parametrize("seed", range(3))
def test_the_model_is_the_papers(name, seed):
    """`check_system` takes the model on trust, so its steps are held against brute force."""
    env, dense = instance(name, seed)
    model, rng = env.unwrapped.system.cached_model, np.random.default_rng(seed)
    at = tuple(rng.integers(size, size=40) for size in dense.costs.shape)
    before, actions = dense.observations[at[0]], dense.actions[at[1]].astype(float)
    step = model.step_distribution(before, actions)
    np.testing.assert_allclose(step.costs, dense.costs[at], rtol=1e-5)
    np.testing.assert_allclose(step.durations, dense.durations[at], rtol=1e-5)
    n = len(dense.observations)
    for k, row in enumerate(dense.transitions[at]):
        reached = model.observed_parts(before[[k] * n], actions[[k] * n], dense.observations)
        each = [(x[k] == reached[:, i, None]) @ p[k] for i, (x, p) in enumerate(step.parts)]
        np.testing.assert_allclose(np.prod(each, axis=0), row, atol=1e-7)


@pytest.mark.parametrize(
    "name", ["LoadSharing", "Fleet4", "Series", "Geometric", "Tubes", "Bridge1"]
)
@pytest.mark.parametrize("which", ["optimal", "random"])
def test_simulated_cost_agrees_with_exact_cost(name, which):
    env, envs = make(name), gym.make_vec(latest_id(name), 400, horizon=1e12)
    policy = solve(env).policy if which == "optimal" else random_policy(env)
    exact = evaluate(env, policy)
    assert exact.exact
    observations, _ = envs.reset(seed=0)
    costs, times = np.zeros((2, 400))
    first = np.linspace(300, 500, 400)
    for step in range(1500):
        observations, rewards, *_, info = envs.step(policy(observations))
        counts = (step >= first) & (step < first + 1000)
        costs, times = costs - counts * rewards, times + counts * info["duration"]
    rate = costs.sum() / times.sum()
    error = (costs - rate * times).std() / 20 / times.mean()
    assert abs(rate - exact.cost_rate) < 4 * error + 1e-9
    assert error < 0.02 * abs(rate)  # the comparison has teeth
