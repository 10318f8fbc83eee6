import itertools

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import binom, chisquare

import cbm_envs
from capacity_models import RandomRepairs, options_by_definition, step_by_definition
from cbm_envs import Component, ComponentModel, NoisyModel, Repair, Wear
from cbm_envs.interface import SimulatorStack
from cbm_envs.registry import make_system

LIMITED = {
    "cbm/LoadSharing-v0": {"n_components": 3, "repair_cost": 1},
    "cbm/Series-v0": {"n_components": 3},
    "cbm/Series-Continuous-v0": {"n_components": 3},
    "cbm/Tubes-v0": {"grid_step": 10},
    "cbm/Tubes-Inspected-v0": {"grid_step": 10},
    "cbm/Bridge2-v1": {},
    "cbm/KOutOfN-v0": {},
}


def _random_pairs(system, n, seed):
    rng, simulator = np.random.default_rng(seed), system.cached_simulator
    levels = rng.integers(simulator.observation_sizes, size=(n, simulator.n))
    actions = rng.integers(simulator.action_sizes, size=(n, len(simulator.action_sizes)))
    return levels, actions.astype(float)


@settings(max_examples=40)
@given(st.integers(0, 10**6))
def test_the_model_states_each_step_as_the_definitions_do(seed):
    system = RandomRepairs(seed=seed)
    model, (levels, actions) = system.cached_model, _random_pairs(system, 6, seed)
    stated = model.step_distribution(levels, actions)
    options = system.cached_simulator.options(levels, actions)
    for k, pair in enumerate(zip(levels, actions, strict=True)):
        cost, duration, following = step_by_definition(model, *pair)
        assert options[k].tolist() == options_by_definition(model, *pair)[0]
        assert (stated.costs[k], stated.durations[k]) == pytest.approx((cost, duration))
        for i, (values, probabilities) in enumerate(stated.parts):
            marginal = np.bincount([x[i] for x in following], list(following.values()), 4)
            np.testing.assert_allclose(np.bincount(values[k], probabilities[k], 4), marginal)


@pytest.mark.parametrize("seed", range(30))
def test_a_step_draws_the_joint_distribution_of_the_definitions(seed):
    system, n = RandomRepairs(seed=seed), 20_000
    model, simulator = system.cached_model, system.cached_simulator
    for levels, action in zip(*_random_pairs(system, 3, seed), strict=True):
        cost, _, following = step_by_definition(model, levels, action)
        state = np.tile(levels, (n, 1))
        outcome = simulator.step(state, np.tile(action, (n, 1)), np.random.default_rng(seed))
        assert abs(outcome[0].mean() - cost) <= 5 * outcome[0].std() / n**0.5 + 1e-9
        np.testing.assert_allclose(outcome[2:][: len(simulator.parts)].sum(axis=0), outcome[0])
        if model.capacity:
            assert (outcome[-1] == options_by_definition(model, levels, action)[1]).all()
        seen = np.array([(state == reached).all(axis=1).sum() for reached in following])
        assert seen.sum() == n
        expected = n * np.array(list(following.values()))
        pools = np.where(expected > 10, np.arange(len(seen)), expected.argmax())
        if len(set(pools)) > 1:
            pooled = [np.bincount(pools, x)[np.unique(pools)] for x in (seen, expected)]
            assert chisquare(*pooled).pvalue > 1e-5


@pytest.mark.parametrize("seed", range(6))
def test_decide_repairs_as_the_step_on_the_same_noise_does(seed):
    still = {"rate": 0, "repair_cost": 1, "capacity": 2, "repair_effect": seed / 5}
    system = make_system("cbm/Fleet4-v0", still)
    simulator, (levels, actions) = system.cached_simulator, _random_pairs(system, 200, seed)
    noise = np.random.default_rng(seed).random(levels.shape)
    decided = simulator.decide(levels, actions, noise)
    np.testing.assert_array_equal(
        simulator.step_with_noise(levels, actions, noise), decided.outcome
    )
    np.testing.assert_array_equal(levels, decided.levels)


def test_decide_refuses_a_random_repair_without_noise():
    simulator = make_system("cbm/LoadSharing-v0", {"repair_cost": 1}).cached_simulator
    assert simulator.decide(np.array([[3, 0]]), np.array([[1.0, 2]])).levels.tolist() == [[0, 0]]
    with pytest.raises(ValueError, match="random outcome"):
        simulator.decide(np.array([[3, 0]]), np.array([[2.0, 0]]))


def test_a_repair_removes_each_level_by_itself():
    model = make_system("cbm/LoadSharing-v0", {"repair_cost": 1, "repair_effect": 0.7}).cached_model
    matrix = model.components[0].actions.matrix(2)
    np.testing.assert_allclose(matrix[:5], binom.pmf(range(6), np.arange(5)[:, None], 0.3))
    assert matrix[5].tolist() == [0, 0, 0, 0, 0, 1]


@pytest.mark.parametrize(
    ("levels", "action", "after", "cost", "dropped"),
    [
        ([1, 4, 2, 3], [1, 1, 1, 1], [1, 0, 2, 0], 8 + 10, 2),
        ([2, 2, 2, 2], [2, 1, 2, 2], [0, 0, 2, 2], 8 + 5 + 1.5, 2),
        ([5, 1, 0, 0], [2, 2, 0, 0], [5, 0, 0, 0], 8 + 1.5, 0),
        ([5, 1, 0, 0], [2, 0, 0, 0], [5, 1, 0, 0], 0, 0),
    ],
)
def test_requests_are_served_from_the_most_worn(levels, action, after, cost, dropped):
    env = gym.make("cbm/Fleet4-v0", rate=0, capacity=2, repair_cost=1.5, repair_effect=1)
    env.reset(options={"state": levels})
    observation, reward, _, _, info = env.step(action)
    assert (observation.tolist(), -reward, info["dropped"]) == (after, cost, dropped)


@pytest.mark.parametrize("capacity", [1, 4, 8])
def test_every_copy_of_a_large_batch_is_cut_as_the_definition_says(capacity):
    rates = [1, 2, 3] * 3
    parameters = {"n_components": 9, "rate": rates, "capacity": capacity, "repair_cost": 1}
    system = make_system("cbm/LoadSharing-v0", parameters)
    simulator, (levels, actions) = system.cached_simulator, _random_pairs(system, 300, capacity)
    pairs = zip(levels, actions, strict=True)
    options, dropped = zip(
        *(options_by_definition(system.cached_model, *x) for x in pairs), strict=True
    )
    assert simulator.options(levels, actions).tolist() == list(options)
    noise = np.random.default_rng(0).random(levels.shape)
    given = actions.astype(np.int8), noise.copy()
    assert simulator.step_with_noise(levels, *given)[-1].tolist() == list(dropped)
    assert (given[0] == actions).all() and (given[1] == noise).all()


@pytest.mark.parametrize("bad", [3, -1, 256, 2**32 + 1])
def test_an_option_that_would_wrap_around_in_a_byte_is_refused(bad):
    envs = gym.make_vec("cbm/LoadSharing-v0", 2, repair_cost=1)
    envs.reset(seed=0)
    with pytest.raises(ValueError, match="outside the action space"):
        envs.step(np.array([[0, 2], [bad, 1]]))


def test_forced_replacements_use_no_capacity():
    env = gym.make("cbm/Series-v0", n_components=4, capacity=1)
    env.reset(options={"state": [11, 11, 3, 5]})
    info = env.step([1, 0, 1, 1, 0])[4]
    assert (info["corrective"], info["preventive"], info["dropped"]) == (198, 39, 1)


@pytest.mark.parametrize("name", LIMITED)
def test_a_capacity_for_all_changes_no_trajectory(name):
    plain, roomy = (gym.make_vec(name, 8, **LIMITED[name], capacity=x) for x in (None, 4))
    for envs in (plain, roomy):
        envs.reset(seed=1)
    plain.action_space.seed(0)
    for actions in [plain.action_space.sample() for _ in range(30)]:
        first, second = plain.step(actions), roomy.step(actions)
        np.testing.assert_array_equal(first[0], second[0])
        np.testing.assert_array_equal(first[1], second[1])
        assert "dropped" not in first[4]
        assert not second[4]["dropped"].any()


@pytest.mark.parametrize("name", LIMITED)
def test_flat_masks_allow_just_the_actions_that_are_carried_out(name):
    flat = gym.make(name, **LIMITED[name], capacity=1, flat_actions=True).unwrapped
    wrapped = cbm_envs.FlatActions(gym.make(name, **LIMITED[name], capacity=1))
    free = gym.make(name, **LIMITED[name], flat_actions=True)
    simulator, rng = flat.system.cached_simulator, np.random.default_rng(0)
    every = np.array(list(itertools.product(*map(range, simulator.action_sizes))), float)
    state, n_cut = simulator.draw_start(1, rng), 0
    for _ in range(12):
        for env in (flat, wrapped, free):
            env.reset(options={"state": simulator.observe(state)[0]})
        dropped = simulator.step(state.repeat(len(every), axis=0), every, rng)[-1]
        np.testing.assert_array_equal(flat.action_masks(), free.action_masks() & (dropped == 0))
        np.testing.assert_array_equal(wrapped.action_masks(), flat.action_masks())
        n_cut += dropped.sum()
        simulator.step(state, every[:1], rng)
    assert n_cut


@pytest.mark.parametrize("name", ["cbm/LoadSharing-v0", "cbm/Bridge2-v1", "cbm/KOutOfN-v0"])
def test_check_system_passes_with_a_capacity(name):
    assert cbm_envs.check_system(gym.make(name, **LIMITED[name], capacity=1), steps=30_000) is None


def test_variants_with_certain_and_random_repairs_step_in_one_batch():
    options = [{"repair_effect": 1, "capacity": 1}, {"repair_effect": 0.4, "capacity": 3}]
    systems = [make_system("cbm/Fleet4-v0", {"repair_cost": 1} | x) for x in options]
    levels, actions = _random_pairs(systems[0], 100, 0)
    noise, variants = np.random.default_rng(0).random(levels.shape), np.arange(100) % 2
    together = levels.copy()
    stack = SimulatorStack([system.cached_simulator for system in systems])
    outcome = stack.step(together, actions, noise, variants)
    for v, system in enumerate(systems):
        alone = levels.copy()
        own = system.cached_simulator.step_with_noise(alone, actions, noise)
        np.testing.assert_array_equal(outcome[:, v::2], own[:, v::2])
        np.testing.assert_array_equal(together[v::2], alone[v::2])


def _pump(**options):
    return Component(wear=Wear.from_increments([0.7, 0.3]), replacement_cost=[2, 2, 9], **options)


HALF = Repair(1, [[1, 0, 0], [0.5, 0.5, 0], [0, 0, 1]])


@pytest.mark.parametrize(
    ("build", "named"),
    [
        (lambda: gym.make("cbm/LoadSharing-v0", capacity=0), "capacity"),
        (lambda: gym.make("cbm/KOutOfN-v0", capacity=1.5), "capacity"),
        (lambda: gym.make("cbm/LoadSharing-v0", repair_cost=-1), "repair_cost"),
        (lambda: gym.make("cbm/LoadSharing-v0", repair_effect=1.1), "repair_effect"),
        (lambda: ComponentModel([_pump()], capacity=0), "capacity"),
        (lambda: Repair(1, [[1, 0], [0.5, 0.4]]), "transition.*row 1"),
        (lambda: Repair(1, [[1, 0], [1.5, -0.5]]), "transition.*row 1"),
        (lambda: Repair(1, [[1, 0], [np.nan, 1]]), "transition.*row 1"),
        (lambda: Repair(1, [1, 0]), "transition"),
        (lambda: Repair(-1, np.eye(2)), "cost"),
        (lambda: _pump(repairs=[Repair(1, np.eye(2))]), "repairs.*transition"),
        (lambda: _pump(repairs=HALF), "repairs"),
        (lambda: _pump(repairs=[HALF], inspection_cost=1, must_inspect=[0, 1, 1]), "must_inspect"),
        (lambda: NoisyModel([_pump(repairs=[HALF], inspection_cost=1)]), "repairs"),
    ],
)
def test_bad_input_is_named(build, named):
    with pytest.raises(ValueError, match=named):
        build()
