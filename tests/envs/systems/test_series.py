"""Components in series."""

import numpy as np
import pytest
from scipy import stats

import brute_force
from cbm_baselines import (
    LongestIntervalWarning,
    evaluate,
    solve,
)
from instances import make


def test_series_warns_of_its_longest_interval():
    with pytest.warns(LongestIntervalWarning, match="n_intervals"):
        solve(make("Series", n_intervals=4))


def test_continuous_wear_is_labelled_as_approximated():
    env = make("Series-Continuous")
    best = solve(env)
    score = evaluate(env, best.policy, steps=100_000)
    assert (best.exact, score.exact, score.reference) == (False, False, "lower bound")


def test_continuous_downtime_has_the_grids_expectation_from_new():
    """Level 0 is a point, so there the grid's downtime is that of the gamma process."""
    costs = []
    for dynamics in ("grid", "continuous"):
        simulator = make(
            "Series", dynamics=dynamics, scale=[0.7, 1]
        ).unwrapped.system.cached_simulator
        actions = np.tile([0.0, 0, 14], (40_000, 1))
        costs.append(simulator.step(simulator.start(40_000), actions, np.random.default_rng(0))[-1])
    assert costs[1].mean() == pytest.approx(costs[0][0], abs=4 * costs[1].std() / 200)


def test_each_component_has_its_own_number_of_levels():
    env = make("Series", n_levels=[4, 9], n_intervals=3, interval_step=1.5, downtime_cost=40)
    assert env.observation_space.nvec.tolist() == [4, 9]
    dense = brute_force.series(env.unwrapped.system)
    assert solve(env).cost_rate == pytest.approx(brute_force.optimal_rate(dense), 1e-6)
    assert make("Series", n_levels=[7, 7]).unwrapped.system.n_levels == 7


def test_continuous_wear_is_shown_on_each_components_own_levels():
    simulator = make(
        "Series", dynamics="continuous", n_levels=[4, 9]
    ).unwrapped.system.cached_simulator
    state = simulator.start(20_000)
    simulator.step(state, np.tile([0.0, 0, 14], (20_000, 1)), np.random.default_rng(0))
    for levels, n in zip(simulator.observe(state).T, (4, 9), strict=True):
        probabilities = np.diff([0, *stats.gamma(3, scale=1 / 3).cdf(np.linspace(0, 2, n - 1)), 1])
        assert np.bincount(levels) / 20_000 == pytest.approx(probabilities, abs=0.012)
