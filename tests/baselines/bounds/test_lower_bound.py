"""No bound exceeds the optimum."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cbm_baselines import (
    evaluate,
    lower_bound,
    solve,
)
from instances import instance, make


@pytest.mark.filterwarnings("ignore::cbm_baselines.LongestIntervalWarning")
@pytest.mark.parametrize("name", ["Series", "Bridge"])
@given(seed=st.integers(0, 10**6))
def test_the_lower_bound_lies_below_the_optimum(name, seed):
    env, _ = instance(name, seed)
    best, bound = solve(env), lower_bound(env)
    assert bound <= best.upper
    if len(env.unwrapped.system.laws.components) == 1:
        assert bound == pytest.approx(best.cost_rate, 1e-5)


def test_the_bound_is_tight_without_common_costs_and_its_shares_are_optimised():
    free = {"setup_cost": 0, "inspection_setup_cost": 0, "dynamics": "published"}
    env = make("Bridge2", **free)
    assert lower_bound(env) == pytest.approx(solve(env).cost_rate, 1e-6)
    # Equal halves of the common set-up costs, by hand.
    halves = {"setup_cost": 500, "inspection_setup_cost": 75, "inspection_cost": [1125, 725]}
    prices = np.array(env.unwrapped.system.repair_cost) - 500
    alone = [make("Bridge", counts=c, repair_cost=prices, **halves) for c in ([1, 0], [0, 1])]
    assert lower_bound(make("Bridge2")) > sum(solve(env).upper for env in alone) + 1
    with pytest.raises(ValueError, match="independently"):
        lower_bound(make("LoadSharing"))
    with pytest.raises(ValueError, match="independently"):
        evaluate(make("LoadSharing"), np.zeros_like, method="control")
