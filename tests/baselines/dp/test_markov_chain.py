"""Exact average costs of multichain and periodic policies."""

from dataclasses import dataclass

import numpy as np
import pytest

from cbm_baselines import evaluate
from cbm_envs import Component, ComponentModel, System, Wear
from instances import make


@pytest.mark.parametrize("rate", [[0.5, 1.2], [0.8, 0.8]])
def test_a_policy_with_several_closed_classes_is_scored_from_new(rate):
    """Each component stays for good at the first worn level that it reaches."""

    @dataclass(frozen=True)
    class Settling(System):
        def model(self):
            def component(p):
                probabilities = np.array([[1, p, 2], [0, 1, 0], [0, 0, 1]])
                wear = Wear.from_matrices(probabilities / probabilities.sum(axis=1, keepdims=True))
                return Component(wear=wear, replacement_cost=[1, 1, 1], running_cost=[0, 2, 7])

            return ComponentModel([component(p) for p in rate])

    expected = sum((2 * p + 7 * 2) / (p + 2) for p in rate)
    score = evaluate(Settling(), np.zeros_like)
    assert (score.exact, score.cost_rate) == (True, pytest.approx(expected, 1e-7))


def test_a_periodic_policy():
    env = make("Bridge1", max_wait=3, drift=1e3)  # fails at once, and is found every third year
    assert evaluate(env, np.zeros_like).cost_rate == pytest.approx((1200 + 57_000 + 350_000) / 3)
