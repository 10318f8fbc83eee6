"""`reference` brackets the optimum, and gives an id's numbers to that id alone."""

import pytest

from cbm_baselines import evaluate, reference, solve
from instances import make


def test_a_solvable_system_has_an_exact_reference():
    env = make("LoadSharing", penalty=299)
    found = reference(env)
    assert found.exact and found.upper_error == 0
    assert found.lower <= evaluate(env, found.policy).cost_rate <= found.upper
    total = solve(env, discount=0.9).value([0, 0])
    assert reference(env, 0.9).lower == pytest.approx(total, 1e-5)
