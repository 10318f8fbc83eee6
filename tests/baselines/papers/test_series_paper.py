"""The methods of the series paper."""

import pytest

from cbm_baselines import evaluate, heuristics
from cbm_baselines.papers import series
from instances import make


def test_series_policy_iteration_refuses_what_it_cannot_do():
    with pytest.raises(ValueError, match="too many"):
        series.policy_iteration(make("Series5"))


def test_heuristics_follow_each_components_own_levels():
    env = make("Series-Setup30", n_levels=[5, 14])
    rules = heuristics(env)
    gaps = {name: evaluate(env, rule).gap for name, rule in rules.items()}
    assert gaps["policy iteration"] == pytest.approx(0, abs=1e-6)
    assert gaps["monotone"] < 0.01
    assert gaps["opportunistic"] < 0.03
    # Level 4 is failure for the first component, and early wear for the second.
    assert rules["opportunistic"]([4, 0])[:2].tolist() == [1, 0]
    assert rules["opportunistic"]([0, 4])[:2].tolist() == [0, 0]
