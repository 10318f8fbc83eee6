"""Threshold rules and their tuning."""

import pytest

from cbm_baselines import (
    ThresholdPolicy,
    evaluate,
    heuristics,
)
from cbm_baselines.heuristic_policies.local_search import coordinate_descent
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


def test_coordinate_descent_stays_in_range_and_evaluates_no_point_twice():
    tried = []

    def cost(x):
        tried.append(x)
        return (x[0] - 137) ** 2 + (x[1] + 5) ** 2

    assert coordinate_descent(cost, (0, 7), [range(500), range(2, 9)]) == (137, 2)
    assert len(set(tried)) == len(tried) < 100
