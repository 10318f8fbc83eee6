"""What JAX libraries and `evaluate` rely on, and what is refused."""

import copy
import pickle
import re
from dataclasses import dataclass
from functools import partial

import gymnasium as gym
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cbm_envs
from cbm_baselines import evaluate
from cbm_baselines.evaluation.fingerprint import fingerprint
from cbm_envs import Component, ComponentModel, SharedCost, Wear
from cbm_envs.ids import make_system
from cbm_envs.jax import make, stack
from cbm_envs.simulators.components import ComponentSimulator
from cbm_envs.systems.load_sharing import LoadSharing
from random_models import Given
from source_files import MODULES

pytestmark = pytest.mark.usefixtures("quick_compile")
PAIR, KEY = "cbm/LoadSharing-v0", np.zeros(2, np.uint32)
KEYS = np.arange(200, dtype=np.uint32).reshape(-1, 2)


@partial(jax.jit, static_argnums=0)
def rollout(env, params, actions):
    def step(state, given):
        observation, state, *rest = env.step(given[0], state, given[1], params)
        return state, (observation, *rest)

    state = env.reset(KEY, params)[1]
    return jax.device_get(jax.lax.scan(step, state, (KEYS[: len(actions)], actions))[1])


def test_the_step_that_ends_an_episode_starts_the_next():
    env, params = cbm_envs.jax.make(PAIR, rate=50, horizon=2.5, flat_actions=True)
    actions = np.zeros(7, int)
    observations, rewards, done, info = rollout(env, params, actions)
    assert done.tolist() == info["truncated"].tolist() == [False, False, True] * 2 + [False]
    assert observations[:3].tolist() == [[5, 5], [5, 5], [0, 0]]
    assert info["final_observation"].tolist() == [[5, 5]] * 7
    assert rewards.tolist() == [0, -300, -300] * 2 + [0]
    assert type(info) is dict
    assert set(info) == {*gym.make(PAIR).reset()[1], "truncated", "final_observation"}
    for limited in (
        params.replace(max_steps_in_episode=np.int32(4)),
        make(PAIR, max_episode_steps=4, flat_actions=True)[1],
    ):
        assert np.flatnonzero(rollout(env, limited, actions)[2]).tolist() == [3]

    for bad in (4, -1):
        rewards = rollout(env, params, np.array([3, bad, 0, 0, 0, 0, 0]))[1]
        assert np.isnan(rewards).tolist() == [False, True] + [False] * 5


def test_without_a_reset_an_episode_stays_ended():
    env, params = make("cbm/Series-v0", n_components=1, horizon=3)
    state, longest = env.reset(KEY)[1], [0, 14]
    for steps in range(1, 6):
        observation, state, _, done, _ = env.step_env(KEY, state, longest, params)
        assert done and state.time == steps
        assert env.get_obs(state).tolist() == observation.tolist() != [0]
    assert env.action_masks(state).shape == (17,)


def test_every_reset_draws_an_instance_and_initial_levels():
    keywords = {"n_components": 1, "observe": "state", "context": True, "start_damaged": 0.5}
    env, params = make("cbm/KOutOfN-v0", instances=[5, 9], horizon=1, **keywords)
    observations, _, _, info = rollout(env, params, np.zeros((100, 1), int))
    observations, numbers = np.asarray(observations), np.asarray(info["instance"])
    for number in (5, 9):
        context = gym.make("cbm/KOutOfN-v0", instance=number, **keywords).reset()[0][1:]
        starts = observations[:-1][numbers[1:] == number]
        assert len(starts) > 30
        assert (starts[:, 1:] == context).all()
        assert 0.25 < starts[:, 0].mean() < 0.75


def test_it_runs_with_64_bits_enabled():
    sites = [{"id": PAIR, "parameters": {"capacity": 1, "repair_cost": 1}}, "cbm/KOutOfN-v0"]
    with jax.enable_x64():
        env, params = make("cbm/MultiSite-v0", sites=sites, crews=1)
        # Tracing the scan checks that the state keeps its types.
        shapes = jax.eval_shape(rollout, env, params, np.zeros((3, 6), int))
    assert shapes[0].dtype == shapes[1].dtype == np.float32


def test_spaces_are_those_of_gymnasium():
    env, params = make("cbm/Series-v0")
    actions, observations = env.action_space(params), env.observation_space(params)
    samples = jax.jit(jax.vmap(lambda key: (actions.sample(key), observations.sample(key))))(KEYS)
    assert [np.ptp(x, axis=0).tolist() for x in samples] == [[1, 1, 14], [11, 11]]
    assert actions.nvec.tolist() == [2, 2, 15] and observations.dtype == np.int32
    assert observations.contains(np.array([0, 11])) and not observations.contains(np.array([0, 12]))
    keywords = {"float_observations": True, "flat_actions": True, "context": True}
    env, twin = make("cbm/Series-v0", **keywords)[0], gym.make("cbm/Series-v0", **keywords)
    assert env.action_space().n == env.num_actions == twin.action_space.n
    np.testing.assert_equal(env.observation_space().high, twin.observation_space.high)
    for same in (copy.deepcopy(env), pickle.loads(pickle.dumps(env))):
        assert same.action_space(env.default_params).n == 60


@dataclass(frozen=True, kw_only=True)
class OwnSimulator(LoadSharing):
    def simulator(self):
        return type("Lucky", (ComponentSimulator,), {})(self.cached_model)


def with_cost(function):
    part = Component(wear=Wear.from_increments([0.5, 0.5]), replacement_cost=[1, 2])
    return Given(given=ComponentModel([part] * 30, state_cost=SharedCost("outage", function)))


@pytest.mark.parametrize(
    ("system", "keywords", "message"),
    [
        ("cbm/Geometric-v0", {}, "cbm/Geometric-v0 cannot run in JAX"),
        ("cbm/Tabular-v0", {}, "TableSimulator"),
        ("cbm/Series-Continuous-v0", {}, "ContinuousSimulator"),
        ("cbm/Tubes-v0", {"inspection_cost": 5}, "PressureSimulator"),
        (OwnSimulator, {}, "OwnSimulator cannot run in JAX: it is stepped by Lucky"),
        ("cbm/MultiSite-v0", {"sites": [PAIR, "cbm/Tubes-Continuous-v0"]}, r"sites\[1\]"),
        (with_cost(lambda x, _: np.sort(x)[:, 3]), {}, "'outage' .* cannot trace"),
        (with_cost(lambda x, _: x.sum(axis=1) ** 9), {}, "'outage' .* other values in 32 bits"),
        (PAIR, {"instances": "train"}, r"range\(100, 1100\)"),
        (PAIR, {"instances": [2**40]}, r"below 2\*\*31"),
        (PAIR, {"penalty": 1e39}, "too large for single precision"),
        (PAIR, {"render_mode": "ansi"}, "render_mode"),
        (PAIR, {"rate": -1}, "rate"),
        ("cbm/LoadSharin-v0", {}, "LoadSharing-v0"),
    ],
)
def test_what_it_cannot_take_is_refused_by_name(system, keywords, message):
    with pytest.raises(ValueError, match=message):
        make(system, **keywords)


def test_too_many_instances_are_refused_before_they_are_built(monkeypatch):
    monkeypatch.setattr("cbm_envs.runtime.memory.available_memory", lambda: 10**9)
    with pytest.raises(cbm_envs.TooLargeError, match="10,000 instances"):
        make("cbm/Bridge-v1", instances=range(10_000))


def test_wrong_actions_and_params_are_refused():
    env, params = make(PAIR)
    state = env.reset(KEY)[1]
    with pytest.raises(ValueError, match="outside the action space"):
        env.step(KEY, state, [0, 2])
    with pytest.raises(ValueError, match=r"shape \(2,\), got \(\)"):
        jax.eval_shape(env.step, KEY, state, 1)
    with pytest.raises(ValueError, match=r"jax\.vmap"):
        env.reset(KEY, stack([params] * 2))
    with pytest.raises(TypeError, match="params must come from"):
        env.reset(KEY, {})
    with pytest.raises(ValueError, match="list of params"):
        stack([make(PAIR)])
    for keywords, name in [
        ({"n_components": 3}, "observation_sizes"),
        ({"capacity": 1}, "info_keys"),
        ({"context": True}, "context"),
        ({"flat_actions": True}, "flat_actions"),
    ]:
        other = make(PAIR, **keywords)[1]
        for refused in (partial(env.reset, KEY, other), partial(stack, [params, other])):
            with pytest.raises(ValueError, match=f"differ in {name}"):
                refused()


def test_systems_with_a_traced_cost_stack_only_if_it_is_the_same():
    first, *others = (
        make(make_system("cbm/Tubes8-v0", own))[1] for own in ({}, {"rate": 3}, {"loss_scale": 61})
    )
    assert stack([first, others[0]]).max_steps_in_episode.shape == (2,)
    with pytest.raises(ValueError, match="differ in shared_costs"):
        stack([first, others[1]])


def test_nothing_else_imports_jax():
    imports = re.compile(r"^ *(import|from) .*\bjax\b", re.M)
    found = {name for name, path in MODULES.items() if imports.search(path.read_text("utf-8"))}
    assert found == {name for name in MODULES if name.startswith("cbm_envs.jax")}


def test_a_jax_policy_gets_its_exact_gap():
    weights = {"limits": jnp.array([4, 4])}
    policy = jax.jit(jax.vmap(lambda levels: (levels >= weights["limits"]).astype(jnp.int32)))
    score, plain = (evaluate(gym.make(PAIR), x) for x in (policy, lambda levels: levels >= 4))
    assert score.exact
    assert score.gap == plain.gap > 0


def test_a_change_in_what_a_jax_policy_holds_is_seen():
    """Or a policy that counts steps, or splits a key, could pass for a function of the state."""
    held = {"count": jnp.zeros(()), "key": jax.random.key(0), "cell": jax.new_ref(jnp.zeros(()))}
    policy = jax.jit(lambda levels: levels >= held["count"])
    prints = [fingerprint([policy]).contents]
    policy(np.zeros(2))
    assert fingerprint([policy]).contents == prints[0]
    for change in (
        partial(held.update, count=jnp.ones(())),
        partial(held.update, key=jax.random.key(1)),
        partial(held["cell"].__setitem__, ..., 1.0),
    ):
        change()
        prints.append(fingerprint([policy]).contents)
        assert prints[-1] != prints[-2]
