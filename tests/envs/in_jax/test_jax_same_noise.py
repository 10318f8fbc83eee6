"""On the same noise, a JAX step is the NumPy step: its observation, its `info` and its masks."""

from functools import partial

import gymnasium as gym
import jax
import numpy as np
import pytest

import cbm_envs.jax
from capacity_models import RandomRepairs
from cbm_envs import Component, ComponentModel, SharedCost, Sums, Wear
from cbm_envs.env import MaintenanceEnv
from cbm_envs.ids import make_system
from cbm_envs.jax import episodes
from cbm_envs.jax.sampling import Fixed
from noisy_instances import Noisy
from random_models import Given, random_system

pytestmark = pytest.mark.usefixtures("quick_compile")
N_COPIES, N_STEPS = 48, 40


def as_noise(uniforms):
    """The JAX step's V = 1 - 2^-63 - u."""
    units = np.uint64(2**63 - 1) - (uniforms * 2.0**63).astype(np.uint64)
    return Fixed((units >> np.uint64(32)).astype(np.uint32), units.astype(np.uint32))


def step_one(simulator, state, actions, rng):
    """The outcome, and the same noise in JAX's layout. There a repair has a number of its own."""
    noise = rng.random((len(state), *simulator.noise_shape))
    same = noise.swapaxes(1, -1).reshape(len(state), -1)
    if simulator.model.has_repairs:
        rest, rows = [], np.arange(len(state))
        outcomes = simulator.post_decision_distributions(state, actions)
        for u, (_, probabilities) in zip(noise.T, outcomes, strict=True):
            ends = probabilities.cumsum(axis=1)
            drawn = (ends <= u[:, None]).sum(axis=1)
            rest.append(1 - (ends[rows, drawn] - u) / probabilities[rows, drawn])
        same = np.column_stack([*rest, noise])
    return simulator.step_with_noise(state, actions, noise), same


def step_sites(simulator, dynamics, state, actions, rng):
    noises = {}

    def step_group(group, own, own_actions, _):
        outcomes = np.empty((len(group.first.info_keys), len(own)))
        for k, site in enumerate(group.sites):
            rows = slice(k, None, len(group.sites))
            part, asked = own[rows].copy(), own_actions[rows].copy()
            outcomes[:, rows], noises[site] = step_one(simulator.sites[site], part, asked, rng)
            own[rows] = part
        return outcomes

    steps = [partial(step_group, group) for group in simulator.groups]
    outcome = simulator.step_groups(steps, state, actions, rng)
    return outcome, np.hstack([noises[k] for group in dynamics.groups for k in group.sites])


@jax.jit
@partial(jax.vmap, in_axes=(0, 0, 0, None))
def step_copies(noise, state, action, params):
    _, state, reward, _, info = episodes.advance(noise, state, action, params)
    return state, reward, info, episodes.masks(state, params)


def compare(encoding, params, states, step):
    """Run both under random actions, from rare to frequent."""
    simulator, rng = encoding.system.cached_simulator, np.random.default_rng(0)
    state, sizes = simulator.start(N_COPIES), simulator.action_sizes
    if getattr(params.static.dynamics, "view", None) == "state":
        state = simulator.restore(np.asarray(states.hidden.levels))
    totals = 0
    for _ in range(N_STEPS):
        actions = rng.integers(sizes, size=(N_COPIES, len(sizes))).astype(float)
        actions *= rng.random(actions.shape) < np.geomspace(0.02, 1, N_COPIES)[:, None]
        if simulator.n_sites:
            outcome, noise = step_sites(simulator, params.static.dynamics, state, actions, rng)
        else:
            outcome, noise = step_one(simulator, state, actions, rng)
        given = encoding.show_actions(actions)
        states, *found = step(as_noise(noise), states, given)
        reward, info, masks = jax.device_get(found)
        rows = simulator.observe(state)
        expected = encoding.observations(rows)
        np.testing.assert_allclose(info["final_observation"], expected, rtol=2e-5, atol=1e-29)
        np.testing.assert_equal(masks, encoding.masks(rows))
        ours = np.column_stack([info[key] for key in simulator.info_keys] + [-reward])
        theirs = np.column_stack([*outcome[: len(simulator.info_keys)], outcome[0]])
        np.testing.assert_allclose(ours, theirs, rtol=2e-5, atol=1e-6 * abs(outcome).max())
        if simulator.n_sites:
            np.testing.assert_allclose(info["site_costs"], outcome[-simulator.n_sites :].T, 2e-5)
        totals += abs(theirs).sum(axis=0)
    assert totals.all()  # every part of the cost arose, and any limit was met


def new_states(params):
    keys = np.arange(2 * N_COPIES, dtype=np.uint32).reshape(-1, 2)
    return jax.vmap(episodes.reset, (0, None))(keys, params)[1]


def many_groups():
    """Too large for any table of its shared costs, or for comparing all pairs of requests."""
    rng, wear = np.random.default_rng(0), Wear.from_increments([0.7, 0.2, 0.1])
    parts = [Component(wear=wear, replacement_cost=[1, 2, 3, 9], group=k // 2) for k in range(70)]
    terms = rng.random((len(parts), 2, 4, 3))
    sums = Sums(terms.__getitem__, lambda x, wait: x[:, 0] * x[:, 2] / (20 + wait))
    model = ComponentModel(
        parts,
        group_setup_cost=rng.random(35).tolist(),
        waits=[1, 2.5],
        state_cost=SharedCost("outage", lambda x, _: 7.0 * (x[:, :3] == 3).any(axis=1)),
        running_cost=SharedCost("loss", sums.function, sums=sums),
        capacity=5,
    )
    return Given(given=model)


def site(name, **parameters):
    return {"id": f"cbm/{name}", "parameters": parameters}


SITES = [
    site("LoadSharing-v0", instance=1),
    site("Bridge1-v1", max_wait=6, drift=9),
    site("KOutOfN-v0", n_components=2, capacity=1),
    site("LoadSharing-v0", instance=2),
    site("LoadSharing-v0", instance=1),
]
FLAT, FLOATS = {"flat_actions": True}, {"float_observations": True}
CASES = {
    "repairs": (
        make_system("cbm/MixedFleet4-v0", {"capacity": 2, "repair_cost": 1.5}),
        FLAT | FLOATS | {"context": True},
    ),
    "series": (
        make_system("cbm/Series-v0", {"n_components": 4, "n_levels": [5, 12, 30, 7]}),
        {"float_observations": "one_hot"},
    ),
    "tubes": (make_system("cbm/Tubes8-v0", {"rate": 6, "setup_cost": 9, "capacity": 3}), {}),
    "bridge": (make_system("cbm/Bridge-v1", {"drift": 6, "downtime_cost": 99}), {"context": True}),
    "beliefs": (make_system("cbm/KOutOfN-v0", {"n_components": 5, "capacity": 2}), FLAT),
    "readings": (Noisy(n=3, observe="readings"), FLOATS),
    "levels in view": (Noisy(seed=1, observe="state"), {}),
    "inspected repairs": (RandomRepairs(seed=2), {}),
    "intervals and loads": (
        random_system(3, modes="waits", loads="any", state_cost="counted", running_cost="convex"),
        {},
    ),
    "many groups": (many_groups(), {}),
    "sites": (make_system("cbm/MultiSite-v0", {"sites": SITES, "crews": 2}), {"context": True}),
}


@pytest.mark.parametrize("name", CASES)
def test_a_step_is_that_of_numpy(name):
    system, keywords = CASES[name]
    _, params = cbm_envs.jax.make(system, **keywords)
    encoding = MaintenanceEnv(system, **keywords).encoding
    compare(encoding, params, new_states(params), lambda *given: step_copies(*given, params))


@pytest.mark.parametrize(
    ("name", "keywords"),
    [("LoadSharing", {"n_components": 3}), ("Series", {"n_components": 4})],
)
def test_stacked_instances_each_follow_their_own_tables(name, keywords):
    env_id, keywords, numbers = f"cbm/{name}-v0", keywords | {"context": True}, [1, 2, 4]
    each = [cbm_envs.jax.make(env_id, instance=k, **keywords)[1] for k in numbers]
    assert len({tuple(x.shape for x in jax.tree.leaves(own)) for own in each}) > 1
    stacked = cbm_envs.jax.stack(each)
    step_all = jax.jit(jax.vmap(step_copies, (None, None, None, 0)))
    states = new_states(each[0])
    for row, number in enumerate(numbers):

        def step(*given, row=row):
            return jax.tree.map(lambda x: np.asarray(x)[row], step_all(*given, stacked))

        encoding = gym.make(env_id, instance=number, **keywords).encoding
        compare(encoding, stacked, states, step)


def test_drawn_instances_each_follow_their_own_tables():
    keywords, numbers = {"n_sites": 3, "crews": 1, "context": True}, [7, 3]
    _, params = cbm_envs.jax.make("cbm/MultiSite-v0", instances=numbers, **keywords)
    states = new_states(params)
    assert 14 <= int(np.sum(states.variant)) <= N_COPIES - 14
    for variant, number in enumerate(numbers):

        def step(*given, number=number):
            found = step_copies(*given, params)
            assert (np.asarray(found[2]["instance"]) == number).all()
            return found

        encoding = gym.make("cbm/MultiSite-v0", instance=number, **keywords).encoding
        pinned = states._replace(variant=np.full(N_COPIES, variant, np.int32))
        compare(encoding, params, pinned, step)
