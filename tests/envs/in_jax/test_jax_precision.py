"""Single precision loses neither rare events, nor small beliefs, nor time."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cbm_envs.jax
from cbm_envs.ids import make_system
from cbm_envs.jax import episodes
from cbm_envs.jax.sampling import Fixed, draw, survival, uniform
from cbm_envs.jax.tables import select

pytestmark = pytest.mark.usefixtures("quick_compile")
KEY = np.zeros(2, np.uint32)


def as_fixed(units):
    units = np.asarray(units, np.uint64)
    return Fixed((units >> np.uint64(32)).astype(np.uint32), units.astype(np.uint32))


@pytest.mark.parametrize("name", ["Fleet100-v0", "Bridge1-v1"])  # short rows, and bisected ones
def test_every_outcome_has_its_probability_to_the_last_bits_of_a_double(name):
    """Counts the values of the noise that give each outcome, by searching for where it changes."""
    model = make_system(f"cbm/{name}").cached_model
    probabilities = model.wear_of(model.components[0]).probabilities
    probabilities = probabilities.reshape(-1, probabilities.shape[-1])
    assert probabilities[probabilities > 0].min() < 1e-15
    table = cbm_envs.jax.make(f"cbm/{name}")[1].tables.dynamics.wear
    rows, outcomes = np.indices(probabilities.shape)
    drawn = jax.jit(lambda noise: draw(select(table), (rows,), noise))
    later = np.zeros(probabilities.shape, np.uint64)  # values of the noise that give a later one
    for bit in reversed(range(64)):
        more = np.minimum(later + np.uint64(2**bit), np.uint64(2**63))
        later = np.where(np.asarray(drawn(as_fixed(more - np.uint64(1)))) > outcomes, more, later)
    counts = np.column_stack([np.uint64(2**63) - later[:, 0], later[:, :-1] - later[:, 1:]])
    assert abs(counts / 2.0**63 - probabilities).max() < 5e-16
    assert not counts[probabilities == 0].any()


@jax.jit
def draw_from_one_row(table, noise):
    return draw(select(table), (0,), noise)


@given(seed=st.integers(0, 2**32), width=st.sampled_from([6, 16, 17]), used=st.integers(1, 17))
def test_a_draw_inverts_any_distribution_on_both_sides_of_each_boundary(seed, width, used):
    rng, used = np.random.default_rng(seed), min(used, width)
    weights = 10.0 ** rng.uniform(-18, 0, used) * (rng.random(used) < 0.7)
    weights[rng.integers(used)] = 1
    cdf = np.zeros(width)  # the rest pads the row
    cdf[:used] = weights.cumsum() / weights.cumsum()[-1]
    steps = (np.ceil(cdf * 2**53) + np.array([[-1], [0]])).clip(0, 2**53 - 1).ravel()
    noise = as_fixed(np.uint64(2**63 - 1) - (steps.astype(np.uint64) << np.uint64(10)))
    expected = np.searchsorted(cdf[:used], steps / 2**53, side="right")
    assert draw_from_one_row(survival(cdf[None]), noise).tolist() == expected.tolist()


def test_a_step_makes_a_move_of_probability_1e_12_just_that_often():
    _, params = cbm_envs.jax.make(
        "cbm/KOutOfN-v0", n_components=1, damage_chance=1e-12, start_damaged=0
    )
    state, action = episodes.reset(KEY, params)[1], np.zeros(1, np.int32)
    noise = as_fixed([[2**63 * 1e-12 * share, 0] for share in (0, 0.999, 1.001, 1e4)])
    after = jax.jit(jax.vmap(lambda x: episodes.advance(x, state, action, params)[1]))(noise)
    assert after.hidden.levels.ravel().tolist() == [1, 1, 0, 0]


@pytest.mark.parametrize("kind", ["threefry2x32", "rbg"])
def test_the_noise_has_63_independent_fair_bits(kind):
    high, low = jax.jit(lambda: uniform(jax.random.key(0, impl=kind), 20_000))()
    bits = np.hstack([np.asarray(x)[:, None] >> np.arange(32) & 1 for x in (low, high)])
    assert not bits[:, 63].any()
    signs = 2.0 * bits[:, :63] - 1
    signs = np.column_stack([signs[1:], signs[:-1], np.ones(len(signs) - 1)])  # with a neighbour's
    moments = signs.T @ signs / len(signs) - np.eye(127)
    assert abs(moments).max() < 5 / np.sqrt(len(signs))


def test_small_beliefs_stay_accurate_over_a_long_run():
    keywords = {"n_components": 2, "damage_chance": [1e-9, 0.01], "failure_chance": [1e-7, 0.02]}
    keywords |= {"start_damaged": 0, "horizon": 1e6}
    env, params = cbm_envs.jax.make("cbm/KOutOfN-v0", **keywords)

    def idle(state, _):
        observation, state, *_ = env.step(KEY, state, np.zeros(2, int), params)
        return state, observation

    beliefs = jax.lax.scan(idle, env.reset(KEY)[1], length=5000)[1]
    moves = make_system("cbm/KOutOfN-v0", keywords).cached_model.stacked.transitions[:, 0]
    for steps in (2, 100, 5000):
        exact = np.linalg.matrix_power(moves, steps)[:, 0].ravel()
        np.testing.assert_allclose(beliefs[steps - 1], exact, rtol=2e-4, atol=1e-29)
    assert 0 < beliefs[1, 2] < 2e-16


def test_an_episode_ends_on_the_step_that_reaches_its_horizon():
    horizon, waits = 30_000, np.resize([0, 2, 0, 0], 110_000)
    env, params = cbm_envs.jax.make("cbm/Series-v0", n_components=1, horizon=horizon)

    def step(state, wait):
        _, state, _, done, _ = env.step(KEY, state, [0, wait], params)
        return state, done

    done = jax.lax.scan(step, env.reset(KEY)[1], waits)[1]
    last = np.flatnonzero(np.cumsum(waits + 1) == horizon * 5)  # in whole intervals of 0.2
    assert np.flatnonzero(done).tolist() == last.tolist() == [99_999]
    drifting = np.cumsum((0.2 * (waits + 1)).astype(np.float32))
    assert abs(np.argmax(drifting >= horizon) - last[0]) > 10
