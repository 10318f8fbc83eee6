"""Solving and scoring tables."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import brute_force
from cbm_baselines import MultichainError, evaluate, solve, to_arrays
from instances import make


def table(transitions, costs, **more):
    return make("Tabular", transitions=transitions, costs=costs, **more)


def moves(targets):
    """Deterministic transitions from `targets[s][a]`."""
    return np.eye(len(targets))[np.array(targets)]


@settings(max_examples=80)
@given(seed=st.integers(0, 10**6))
def test_sparse_periodic_and_tied_models_agree_with_brute_force(seed):
    rng = np.random.default_rng(seed)
    n, n_actions = rng.integers(1, 12), rng.integers(1, 4)
    transitions = moves(rng.integers(n, size=(n, n_actions)))
    if rng.random() < 0.5:
        transitions = (transitions + moves(rng.integers(n, size=(n, n_actions)))) / 2
    transitions[:, 0] = np.roll(np.eye(n), 1, axis=1)  # a cycle joins all states
    costs = rng.integers(-1, 3, (n, n_actions)).astype(float)
    costs[:, 1:][rng.random((n, n_actions - 1)) < 0.2] = np.inf
    durations = rng.choice([1, 1, 0.5, 3], (n, n_actions))
    dense = brute_force.Dense(None, None, transitions, costs, durations)
    env = table(transitions, costs, durations=durations)
    best = solve(env)
    assert best.cost_rate == pytest.approx(brute_force.optimal_rate(dense), 1e-6, 1e-9)
    choices = best.policy(np.arange(n))
    assert brute_force.policy_rate(dense, choices) == pytest.approx(best.cost_rate, 1e-6, 1e-9)
    choices = np.where(np.isfinite(costs), rng.random(costs.shape), 2).argmin(axis=1)
    expected = brute_force.policy_rate(dense, choices)
    assert evaluate(env, choices.__getitem__).cost_rate == pytest.approx(expected, 1e-6, 1e-9)
    values = solve(env, discount=0.8).value(np.arange(n))
    np.testing.assert_allclose(values, brute_force.optimal_values(dense, 0.8, 400), 1e-5, 1e-5)


@pytest.mark.parametrize("cost", [0.0, 3.0, -3.0])
def test_constant_costs(cost):
    env = table(moves([[1, 0], [0, 1]]), np.full((2, 2), cost))
    assert solve(env).cost_rate == pytest.approx(cost)
    assert solve(env, discount=0.9).value(0) == pytest.approx(10 * cost)
    assert evaluate(env, lambda states: states).gap == 0


def test_a_gap_to_an_optimum_of_zero_is_infinite():
    score = evaluate(table(moves([[0, 0]]), [[0, 1]]), lambda states: states + 1)
    assert (score.gap, score.excess) == (np.inf, 1)


def test_multichain_models():
    trap = moves([[1, 2], [1, 1], [2, 2]]), [[0, 0], [1, 1], [5, 5]]
    with pytest.raises(MultichainError, match="multichain"):
        solve(table(*trap))
    score = evaluate(table(*trap), np.ones_like)
    assert (score.cost_rate, score.exact, score.reference) == (5, True, "optimum")
    assert score.reference_rate == pytest.approx(1)
    assert solve(table(*trap, start=2)).cost_rate == pytest.approx(5)
    assert solve(table(*trap), discount=0.5).value(0) == pytest.approx(1)


def test_a_multichain_policy_is_weighted_by_where_it_ends():
    transitions = moves([[0, 0], [1, 0], [3, 0], [2, 0]])
    transitions[0, 0] = [0.2, 0.2, 0.6, 0]
    env = table(transitions, [[0, 9], [1, 9], [2, 9], [10, 9]], durations=[[1, 1]] * 3 + [[2, 1]])
    assert evaluate(env, np.zeros_like).cost_rate == pytest.approx(0.25 * 1 + 0.75 * 12 / 3)


def test_a_long_sparse_cycle_is_never_made_dense():
    n = 50_000
    order = np.random.default_rng(0).permutation(n)
    cycle = sparse.csr_array((np.ones(n), (order, np.roll(order, 1))))
    costs = np.column_stack([np.arange(n) % 2, np.full(n, 0.6)])
    solve(make("Tabular"))
    tracemalloc.start()
    best = solve(table([cycle, sparse.eye_array(n)], costs))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert best.cost_rate == pytest.approx(0.5)
    assert peak < 200e6


def test_an_export_solves_to_the_same_optimum():
    arrays = to_arrays(make("Series"))
    env = table(arrays.transitions, arrays.costs, durations=arrays.durations)
    assert solve(env, tolerance=1e-8).cost_rate == pytest.approx(19.489416, abs=1e-6)
