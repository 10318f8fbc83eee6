"""Scores under a discount or up to a horizon."""

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import brute_force
from cbm_baselines import ThresholdPolicy, WithMemory, evaluate, solve
from instances import instance, make

pytestmark = pytest.mark.filterwarnings("ignore::cbm_baselines.LongestIntervalWarning")
OBJECTIVES = [{"discount": 0.8}, {"horizon": 12}, {"discount": 0.9, "horizon": 12}]


def total(dense, choose, discount=1.0, horizon=600):
    """By backward induction; `choose(time)` gives each state's action."""
    values = np.zeros(len(dense.costs))
    for time in reversed(range(horizon)):
        at = np.arange(len(values)), choose(time)
        values = dense.costs[at] + discount ** dense.durations[at] * (
            dense.transitions[at] @ values
        )
    return values[0]


@pytest.mark.parametrize("name", ["LoadSharing", "Series", "Bridge"])
@given(seed=st.integers(0, 11), objective=st.sampled_from(OBJECTIVES))
def test_totals_agree_with_brute_force(name, seed, objective):
    env, dense = instance(name, seed)
    objective = OBJECTIVES[0] if name == "Series" else objective
    choices = np.random.default_rng(seed).integers(len(dense.actions), size=len(dense.costs))
    score = evaluate(env, brute_force.as_policy(dense, choices), **objective)
    best = solve(env, **objective)
    assert (score.exact, score.reference) == (True, "optimum")
    assert score.value == pytest.approx(total(dense, lambda _: choices, **objective), 1e-6)
    assert score.gap == pytest.approx(score.value / best.value(dense.observations[0]) - 1, abs=1e-5)
    assert evaluate(env, best.policy, solution=best, **objective).gap == 0


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_policies_that_know_the_time(objective):
    env = make("LoadSharing")
    dense = brute_force.load_sharing(env.unwrapped.system)

    def rule(levels, time):
        return levels >= 2 + time % 3

    def start():
        clock = iter(range(10**6))
        return lambda levels: rule(levels, next(clock))

    expected = total(dense, lambda time: rule(dense.observations, time) @ [2, 1], **objective)
    if "horizon" in objective:
        exact = evaluate(env, rule, **objective)
        assert (exact.exact, exact.value) == (True, pytest.approx(expected, 1e-9))
    stepped = gym.wrappers.DelayObservation(make("LoadSharing", horizon=5), 0)
    for where, method in ((env, "advantage"), (env, "simulation"), (stepped, "advantage")):
        score = evaluate(where, WithMemory(start), method=method, steps=12_000, **objective)
        low, high = score.value_interval
        assert abs(score.value - expected) < high - low < 0.6 * expected


def test_a_solution_of_another_objective_is_refused():
    env = make("LoadSharing")
    with pytest.raises(ValueError, match="discount and horizon"):
        evaluate(env, np.zeros_like, discount=0.9, solution=solve(env, discount=0.8))
    with pytest.raises(ValueError, match="one unit of time"):
        evaluate(make("Series"), np.zeros_like, horizon=5)


def test_a_horizon_does_not_start_the_long_solve_behind_a_shipped_optimum(monkeypatch):
    monkeypatch.setattr("cbm_baselines.references.lookup.solve", pytest.fail)
    monkeypatch.setattr("cbm_baselines.references.best_known._learnt", lambda *_: [])
    monkeypatch.setattr("cbm_baselines.references.best_known.STEPS", 0)
    rule = ThresholdPolicy(4)
    monkeypatch.setattr("cbm_baselines.references.best_known.heuristics", lambda _: {"rule": rule})
    score = evaluate(make("Fleet100"), np.zeros_like, horizon=3, steps=2560)
    assert (score.reference, score.value) == ("best known", 0)  # in no episode do half fail
