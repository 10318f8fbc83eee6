"""The rules that the load-sharing thesis compares."""

import pytest

from cbm_baselines import (
    best_threshold,
    evaluate,
)
from instances import make


def test_exact_cost_of_a_threshold_that_the_paper_simulated():
    env = make("LoadSharing2-None-Setup8")
    assert evaluate(env, best_threshold(env)).cost_rate == pytest.approx(5.1317, abs=5e-5)


def test_thresholds_are_far_off_on_the_large_fleet():
    env = make("Fleet20")
    single, pair = (best_threshold(env, opportunistic=flag) for flag in (False, True))
    assert evaluate(env, single).gap == pytest.approx(1.5, abs=0.05)
    assert evaluate(env, pair).gap == pytest.approx(0.25, abs=0.01)
