"""Every system's optima, scores and exports, against its dense model."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import brute_force
from cbm_baselines import evaluate, solve, to_arrays
from instances import SYSTEMS, instance

seeds = st.integers(0, 11)  # few, so that the tests share their dense models
any_interval = pytest.mark.filterwarnings("ignore::cbm_baselines.LongestIntervalWarning")


@any_interval
@pytest.mark.parametrize("name", SYSTEMS)
@given(seed=seeds)
def test_solver_agrees_with_brute_force(name, seed):
    env, dense = instance(name, seed)
    best, expected = solve(env), brute_force.optimal_rate(dense)
    slack = 1e-8 * abs(expected)  # of the linear programme and the quadrature
    assert best.lower - slack <= expected <= best.upper + slack
    assert best.upper - best.lower <= 1e-6 * abs(expected)
    number = {tuple(action): j for j, action in enumerate(dense.actions)}
    choices = [number[tuple(action)] for action in best.policy(dense.observations)]
    assert brute_force.policy_rate(dense, choices) <= best.upper + slack


@any_interval
@pytest.mark.parametrize("name", [name for name in SYSTEMS if name != "Geometric"])
@given(seed=seeds)
def test_discounted_and_finite_values_agree_with_brute_force(name, seed):
    env, dense = instance(name, seed)
    values = solve(env, discount=0.5, tolerance=1e-9).value(dense.observations)
    np.testing.assert_allclose(values, brute_force.optimal_values(dense, 0.5, 130), 1e-7, 1e-6)
    if name != "Series":
        for discount in (None, 0.9):
            values = solve(env, horizon=7, discount=discount).value(dense.observations)
            expected = brute_force.optimal_values(dense, discount or 1.0, 7)
            np.testing.assert_allclose(values, expected, 1e-10, 1e-9)


@any_interval
@pytest.mark.parametrize("name", SYSTEMS)
@given(seed=seeds)
def test_exact_score_agrees_with_brute_force(name, seed):
    env, dense = instance(name, seed)
    rng = np.random.default_rng(seed)
    choices = rng.integers(len(dense.actions), size=len(dense.costs))
    choices *= rng.random(len(choices)) < rng.random()  # idleness makes for several classes
    score = evaluate(env, brute_force.as_policy(dense, choices))
    assert (score.exact, score.reference) == (True, "optimum")
    assert score.cost_rate == pytest.approx(brute_force.policy_rate(dense, choices), 1e-6)
    assert score.gap >= 0


@pytest.mark.parametrize("name", SYSTEMS)
@given(seed=seeds)
def test_export_is_the_dense_model(name, seed):
    env, dense = instance(name, seed)
    arrays = to_arrays(env)
    number = {tuple(row): s for s, row in enumerate(arrays.observations)}
    order = [number[tuple(row)] for row in dense.observations]
    table = arrays.transitions.toarray().reshape(dense.transitions.shape)
    np.testing.assert_allclose(table[order][:, :, order], dense.transitions, atol=1e-12)
    np.testing.assert_allclose(arrays.costs[order], dense.costs, 1e-7)
    np.testing.assert_allclose(arrays.durations[order], dense.durations, 1e-7)
