"""The recipes for systems of your own, against what can be worked out without them."""

import runpy

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.stats import binom

from cbm_baselines import evaluate, solve
from tools import ROOT


def run(name):
    return runpy.run_path(str(ROOT / "examples" / "recipes" / f"{name}.py"))


def least_rate_by_age(rates, prior, failed, longest=200):
    """The wear and the age tell all about the grade, so this is a renewal problem in those two."""
    wear, ages = np.arange(failed)[:, None], np.arange(longest)[:, None, None]
    weights = np.array(prior) * binom.pmf(wear, 2 * ages, rates)  # [age, wear, grade]
    posterior = weights / np.maximum(weights.sum(axis=2, keepdims=True), 1e-300)
    rises = posterior @ binom.pmf(np.arange(3), 2, np.array(rates)[:, None])
    reached = np.minimum(wear + np.arange(3), failed)

    def cycle(rate):
        """The least cost of one part's life, less `rate` for each step."""
        values = np.array([10.0] * failed + [16])
        for age in reversed(range(longest)):
            kept = (rises[age] * values[reached]).sum(axis=1) - rate
            values[:-1] = np.minimum(kept, 10)
        return kept[0]

    return brentq(cycle, 0, 10)


def test_an_unknown_wear_rate_is_bracketed_around_its_true_optimum():
    recipe = run("unknown_wear_rate")
    optimum = least_rate_by_age(recipe["RATES"], recipe["PRIOR"], recipe["FAILED"])
    bracket = recipe["inferred"]
    assert bracket.lower - 1e-9 <= optimum <= bracket.upper + bracket.upper_error + 1e-9
    assert bracket.upper - bracket.lower < 0.01 * optimum
    assert recipe["told"].upper < optimum < recipe["on_wear_alone"] - 0.02


def test_spare_parts_that_come_at_once_and_for_free_leave_a_renewal_problem():
    recipe = run("spare_parts")
    env = recipe["make"](delivery=1, holding_cost=0)
    # A spare and its fitting cost 8, and it takes 3 / 0.3 steps to reach the last working level.
    assert solve(env).cost_rate == pytest.approx(8 / 10, 1e-5)
    assert evaluate(env, recipe["base_stock"]).gap == 0
    assert 0.8 < solve(recipe["env"]).upper < recipe["found"].score.cost_rate
