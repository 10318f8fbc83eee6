"""The closed form of the geometric process."""

import pytest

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
        ({"preventive_life_factor": 1, "preventive_repair_factor": 1}, 0.5),
    ],
)
def test_geometric_closed_form_is_the_envs_rate(parameters, r):
    env = make(
        "Geometric", reliability_levels=[r], max_preventive=150, max_failures=7, **parameters
    )
    rate = evaluate(env, geometric.FailureLimitPolicy(0, 6)).cost_rate
    assert rate == pytest.approx(geometric.cost_rate(env, r, 6), 1e-7)
