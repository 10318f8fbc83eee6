"""The closed form of the geometric process."""

import pytest
from scipy import stats

from cbm_baselines import (
    evaluate,
)
from cbm_baselines.papers import geometric
from instances import make


def test_geometric_closed_form():
    env = make("Geometric")
    assert geometric.cost_rate(env, 0.6488, 6) == pytest.approx(69.7530, abs=5e-5)
    assert geometric.optimise(env) == pytest.approx((0.5770, 7, 69.0237), abs=5e-5)
    journal = geometric.optimise(env, repair_last=False)
    assert journal == pytest.approx((0.5833, 7, 66.1192), abs=5e-5)
    with pytest.raises(ValueError, match="reliability"):
        geometric.cost_rate(env, 0.98, 3)


@pytest.mark.parametrize(
    ("parameters", "r"),
    [
        ({}, 0.6488),
        ({}, 0.0),
        ({"n_failure_types": 1}, 0.5),
        ({"lifetime": stats.uniform(500, 3000)}, 0.5),
        ({"preventive_life_factor": 1, "preventive_repair_factor": 1}, 0.5),
    ],
)
def test_geometric_closed_form_is_the_envs_rate(parameters, r):
    env = make(
        "Geometric", reliability_levels=[r], max_preventive=150, max_failures=7, **parameters
    )
    rate = evaluate(env, geometric.FailureLimitPolicy(0, 6)).cost_rate
    assert rate == pytest.approx(geometric.cost_rate(env, r, 6), 1e-7)


def test_a_pair_that_is_only_the_end_of_the_search_is_not_passed_off_as_optimal():
    with pytest.warns(geometric.NoOptimumWarning, match="raise max_failures"):
        assert geometric.optimise(make("Geometric", max_failures=6)).n_failures == 6
    assert geometric.optimise(make("Geometric", max_failures=7)).n_failures == 7
    with pytest.warns(geometric.NoOptimumWarning, match="endless repair"):
        geometric.optimise(make("Geometric", replacement_cost=2e6))


def test_an_exponential_life_is_the_same_however_it_is_given_and_gets_no_preventive_action():
    lives = [{"life_shape": 1}, {"lifetime": "gamma", "life_shape": 1}]
    lives.append({"lifetime": stats.expon(scale=2000)})
    first, *others = (geometric.optimise(make("Geometric", max_failures=9, **x)) for x in lives)
    assert first.reliability == 0
    assert others == [pytest.approx(first, 1e-9)] * 2
