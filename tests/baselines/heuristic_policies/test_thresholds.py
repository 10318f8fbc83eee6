"""Threshold rules and their tuning."""

import pytest

from cbm_baselines import (
    ThresholdPolicy,
    evaluate,
    heuristics,
)
from instances import make


def test_the_quorum_rule_is_the_best_of_its_kind_on_a_small_fleet():
    rule = ThresholdPolicy(4, 2, quorum=2)
    assert rule([[5, 3, 2, 1], [5, 4, 2, 1]]).tolist() == [[0, 0, 0, 0], [1, 1, 1, 0]]
    env = make("Fleet4")
    rates = [
        evaluate(env, ThresholdPolicy(due, also, quorum=quorum)).cost_rate
        for due in range(1, 6)
        for also in range(1, due + 1)
        for quorum in range(1, 5)
    ]
    assert evaluate(env, heuristics(env)["quorum"]).cost_rate == pytest.approx(min(rates))
