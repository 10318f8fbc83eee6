"""Objects that were pickled by the release at commit 2520121 load, and answer as they did then."""

import pickle
from pathlib import Path

import numpy as np
import pytest

from cbm_baselines import Score, ThresholdPolicy, evaluate
from instances import make

FOLDER = Path(__file__).parents[2] / "data" / "pickles-v1"
METHODS = {
    "counts": "counts",
    "groups": "counts",
    "horizon": "counts",
    "intervals": "product",
    "inspections": "product",
    "renewal": "lattice",
    "repairs": "repairs",
    "table": "table",
}


def load(name):
    return pickle.loads((FOLDER / f"{name}.pickle").read_bytes())


def answered(name, what):
    with np.load(FOLDER / "expected.npz") as answers:
        return answers[f"{name}_{what}"]


@pytest.mark.parametrize(("name", "method"), METHODS.items())
def test_an_old_solution_acts_the_same_and_pickles_again(name, method):
    observations = answered(name, "observations")
    for best in (load(name), pickle.loads(pickle.dumps(load(name)))):
        assert best.method == method
        for time, actions in enumerate(answered(name, "actions")):
            np.testing.assert_array_equal(best.policy(observations, time=time), actions)
        np.testing.assert_array_equal(best.value(observations), answered(name, "values"))


@pytest.mark.parametrize("name", ["counts", "intervals", "inspections", "renewal", "repairs"])
def test_an_old_solution_still_serves_as_the_optimum(name):
    best, observations = load(name), answered(name, "observations")
    assert not best.regret(observations, answered(name, "actions")[0]).any()
    score = evaluate(best.policy.system, best.policy, solution=best)
    assert (score.gap, score.cost_rate) == (0, pytest.approx(best.cost_rate, 1e-6))


def test_an_old_threshold_policy_and_its_score():
    rule, score = load("threshold"), load("score")
    assert (type(rule), type(score)) == (ThresholdPolicy, Score)
    actions = rule(answered("threshold", "observations"))
    np.testing.assert_array_equal(actions, answered("threshold", "actions"))
    now = evaluate(make("LoadSharing"), rule)
    assert (score.cost_rate, score.gap) == pytest.approx((now.cost_rate, now.gap))
    assert vars(score).keys() == vars(now).keys()
