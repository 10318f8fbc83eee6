"""The solver's guarantees and refusals."""

import numpy as np
import pytest
import quantecon

import brute_force
from cbm_baselines import ConvergenceError, solve, to_arrays
from instances import make


@pytest.mark.parametrize("name", ["LoadSharing", "MixedFleet4"])
def test_quantecon_solves_the_export_to_our_values(name):
    env = make(name)
    arrays = to_arrays(env)
    states, actions = np.indices(arrays.costs.shape).reshape(2, -1)
    problem = quantecon.markov.DiscreteDP(
        -arrays.costs.ravel(), arrays.transitions, 0.95, states, actions
    )
    ours = solve(env, discount=0.95, tolerance=1e-9).value(arrays.observations)
    np.testing.assert_allclose(ours, -problem.solve("policy_iteration").v, 1e-8)


def test_relative_values_solve_the_optimality_equation():
    env = make("LoadSharing", n_components=3)
    best, dense = solve(env, tolerance=1e-10), brute_force.load_sharing(env.unwrapped.system)
    values = best.value(dense.observations)
    backed_up = (dense.costs + dense.transitions @ values).min(axis=1)
    np.testing.assert_allclose(backed_up, values + best.cost_rate, atol=1e-8)
    assert values[0] == 0


def test_a_finite_horizon_policy_depends_on_the_time_left():
    best = solve(make("LoadSharing"), horizon=50)
    assert best.policy([4, 4]).tolist() == [1, 1]
    assert best.policy([4, 4], time=49).tolist() == [0, 0]
    assert best.cost_rate == pytest.approx(best.value([0, 0]) / 50)


@pytest.mark.parametrize(
    ("parameters", "rate"),
    [
        ({"penalty": 0}, 0),
        ({"rate": 0}, 0),
        ({"penalty": 0, "setup_cost": 0, "preventive_cost": 0, "corrective_cost": 0}, 0),
        ({"penalty": 0.5}, 0.5),  # cheaper to give up
        ({"n_components": 1, "failure_level": 1, "rate": 1e-6}, 315 * -np.expm1(-1e-6)),
    ],
)
def test_degenerate_costs_and_rates(parameters, rate):
    best = solve(make("LoadSharing", **parameters))
    assert best.lower <= rate <= best.upper
    assert best.cost_rate == pytest.approx(rate, 1e-6, 1e-9)


@pytest.mark.parametrize("scale", [1e-50, 1e50])
def test_the_units_of_cost_do_not_matter(scale):
    costs = {"penalty": 300, "setup_cost": 4, "preventive_cost": 5, "corrective_cost": 11}
    env = make("LoadSharing", **{name: scale * cost for name, cost in costs.items()})
    assert solve(env).cost_rate / scale == pytest.approx(1.604329, 2e-6)


def test_very_slow_wear_converges():
    env = make("LoadSharing", rate=[1e-4, 2e-4])
    expected = brute_force.optimal_rate(brute_force.load_sharing(env.unwrapped.system))
    assert solve(env).cost_rate == pytest.approx(expected, 1e-5)


def test_an_unconverged_answer_is_an_error():
    with pytest.raises(ConvergenceError, match="max_sweeps=3"):
        solve(make("LoadSharing"), max_sweeps=3)


@pytest.mark.parametrize(
    ("name", "options", "named"),
    [
        ("LoadSharing", {"discount": 1}, "discount"),
        ("LoadSharing", {"discount": -0.1}, "discount"),
        ("LoadSharing", {"horizon": 0}, "horizon"),
        ("LoadSharing", {"tolerance": 0}, "tolerance"),
        ("Series", {"horizon": 5}, "one unit of time"),
        ("Geometric", {"discount": 0.9}, "fixed length"),
    ],
)
def test_bad_options_are_named(name, options, named):
    with pytest.raises(ValueError, match=named):
        solve(make(name), **options)


def test_observations_outside_the_space_are_refused():
    best = solve(make("LoadSharing"))
    for bad in ([6, 0], [[0, -1]], [0, 0, 0], [0.5, 0]):
        with pytest.raises(ValueError, match="observation"):
            best.policy(bad)
