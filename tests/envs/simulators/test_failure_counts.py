"""The expected penalty on the number of failed components, against a product of polynomials."""

from functools import reduce

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cbm_envs.runtime.compiler import compiled
from cbm_envs.simulators.failure_counts import expected_penalties, room_for_penalties


@compiled
def calculated(failed, tables, variants):
    out = np.empty(failed.shape[1])
    counts, terms = room_for_penalties(len(out))
    expected_penalties(failed, tables, variants, counts, terms, out)
    return out


def by_polynomials(probabilities, penalties):
    distribution = reduce(np.convolve, ([1 - p, p] for p in probabilities))
    return distribution @ penalties.take(np.arange(len(distribution)), mode="clip")


@given(st.integers(0, 1000), st.sampled_from([1, 2, 5, 30, 31, 32, 100, 1000]))
def test_any_table_and_probabilities_give_the_exact_expectation(seed, n):
    rng = np.random.default_rng(seed)
    failed = rng.random((n, 6)) ** [1, 1, 0.05, 40, 3, 1]
    failed[:, 0], failed[:, 1] = failed[:, 0].round(), 0.5  # the least and the most variance
    lengths, variants = rng.integers(1, n + 2, 2), rng.integers(2, size=6)
    tables = np.column_stack([lengths, 100 * rng.random((2, lengths.max()))])
    expected = [
        by_polynomials(own, tables[variant, 1 : 1 + lengths[variant]])
        for own, variant in zip(failed.T, variants, strict=True)
    ]
    assert calculated(failed, tables, variants) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("n", [4, 100])
def test_a_copy_steps_alike_alone_and_in_any_block_of_a_batch(n):
    simulator = gym.make("cbm/KOutOfN-v0", n_components=n).unwrapped.system.cached_simulator
    rng = np.random.default_rng(0)
    batch = simulator.draw_start(1100, rng)
    chosen = [0, 511, 512, 1099]
    alone = [batch[[copy]] for copy in chosen]
    for _ in range(30):
        actions = rng.choice(3, (1100, n), p=[0.8, 0.02, 0.18]).astype(float)
        noise = rng.random((1100, n, 2))
        outcome = simulator.step_with_noise(batch, actions, noise)
        for copy, state in zip(chosen, alone, strict=True):
            own = simulator.step_with_noise(state, actions[[copy]], noise[[copy]])
            np.testing.assert_allclose(own[:, 0], outcome[:, copy], rtol=1e-12, atol=1e-12)
            np.testing.assert_array_equal(state[0], batch[copy])
