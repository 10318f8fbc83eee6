"""Scores, their intervals and their references."""

import gymnasium as gym
import numpy as np
import pytest

from cbm_baselines import (
    ThresholdPolicy,
    evaluate,
    heuristics,
    solve,
)
from cbm_baselines.evaluation.score import ReferenceBounds, compare
from cbm_envs import FlatActions
from instances import make


def test_a_random_policy_is_never_called_exact():
    env, rng = make("LoadSharing"), np.random.default_rng(0)

    def policy(levels):
        return (levels >= 4) | (rng.random(levels.shape) < 0.02)

    assert evaluate(env, policy, steps=20_000).method == "advantage"
    with pytest.raises(ValueError, match="random"):
        evaluate(env, policy, method="exact")


def test_a_false_claim_of_symmetry_is_caught():
    def policy(levels):
        return levels >= [2, 3, 4, 5]

    env = make("Fleet4")
    honest = evaluate(env, policy).cost_rate
    policy.symmetric = True
    assert evaluate(env, policy).cost_rate == pytest.approx(honest)


def test_policies_act_through_the_envs_wrappers():
    plain = evaluate(make("LoadSharing"), ThresholdPolicy(4)).cost_rate
    env = FlatActions(gym.wrappers.FlattenObservation(make("LoadSharing")))
    score = evaluate(env, lambda hot: hot.reshape(-1, 2, 6)[..., 4:].sum(axis=2) @ [2, 1])
    assert score.cost_rate == pytest.approx(plain)


@pytest.mark.parametrize("policy", [lambda x: x[0] > 3, lambda x: x + 2, lambda x: None, "ppo"])
def test_a_broken_policy_is_named(policy):
    with pytest.raises((ValueError, TypeError), match=r"action|policy"):
        evaluate(make("LoadSharing"), policy)


def test_a_solution_of_another_env_is_refused():
    with pytest.raises(ValueError, match="solution"):
        evaluate(make("LoadSharing"), np.zeros_like, solution=solve(make("LoadSharing", rate=1)))


@pytest.mark.parametrize(
    ("name", "less_noisy"),
    [
        *[(name, "advantage") for name in ("Fleet4", "Series", "Geometric1")],
        *[(name, "control") for name in ("Series-Unequal-Setup20", "Bridge2")],
    ],
)
def test_intervals_cover_the_exact_rate(name, less_noisy):
    env = make(name, **({"refinement": 1, "max_wait": 8} if name == "Bridge2" else {}))
    policy = next(iter(heuristics(env).values()))
    exact, widths = evaluate(env, policy).cost_rate, {}
    for method in (less_noisy, "simulation"):
        scores = [evaluate(env, policy, method=method, steps=50_000, seed=i) for i in range(30)]
        assert not any(score.exact for score in scores)
        # A true 95% interval misses more than 5 of 30 about three times in a thousand.
        assert sum(low <= exact <= high for low, high in (x.interval for x in scores)) >= 25
        widths[method] = np.mean([np.ptp(score.interval) for score in scores])
        spread = np.std([score.cost_rate for score in scores])
        below, above = np.mean([abs(np.subtract(x.interval, x.cost_rate)) for x in scores], axis=0)
        assert below < 3 * spread
        assert above < 6 * spread  # this side also allows for a rare event that was not seen
    assert widths[less_noisy] < widths["simulation"] / 1.5


def test_simulated_tubes_run_long_enough_to_forget_their_start():
    env, rule = make("Tubes"), ThresholdPolicy((120, 100))
    scores = [evaluate(env, rule, method="simulation", steps=64_000, seed=i) for i in range(4)]
    mean = np.mean([score.cost_rate for score in scores])
    assert mean == pytest.approx(evaluate(env, rule).cost_rate, abs=0.3)


def test_a_simulation_that_still_drifts_warns():
    class Tiring:  # slower than anything in the model
        def predict(self, levels, state=None):
            age = 0 if state is None else state + 1
            return (levels >= 4) & (age < 600), age

    with pytest.warns(RuntimeWarning, match="still drifts with steps=256,000"):
        evaluate(make("LoadSharing"), Tiring(), method="simulation", steps=256_000)


def test_a_system_that_takes_hundreds_of_steps_to_fail_gets_longer_runs():
    env = make("LoadSharing", rate=0.01)
    score = evaluate(env, np.zeros_like, method="simulation", steps=256_000)
    assert score.cost_rate == pytest.approx(evaluate(env, np.zeros_like).cost_rate, rel=1e-3)


def test_a_sample_without_mistakes_has_no_noise_but_proves_nothing():
    env = make("Fleet12")
    best = solve(env)
    score = evaluate(env, lambda x: best.policy(x), steps=20_000)
    assert (score.method, score.reference) == ("advantage", "optimum")
    assert (score.cost_rate, score.gap_range[0]) == (pytest.approx(best.cost_rate, 1e-12), 0)
    assert 1e-5 < score.gap_range[1] < 0.01


def test_intervals_cover_a_rare_costly_mistake():
    env = make("Bridge1")
    best = solve(env)

    def careless(seen):  # optimal, but never looks again at a component last seen at level 5
        return best.policy(seen) * (seen[:, :1] != 5)

    exact = evaluate(env, careless).cost_rate
    scores = [evaluate(env, careless, method="advantage", steps=5_000, seed=i) for i in range(40)]
    assert sum(x.cost_rate < exact - (exact - best.cost_rate) / 2 for x in scores) >= 8  # rare
    assert sum(x.interval[0] <= exact <= x.interval[1] for x in scores) >= 36


@pytest.mark.parametrize(
    ("cost", "standard", "offset", "expected"),
    [
        ((11, 12), ReferenceBounds(8, 9.5, False, 0.5), 0, (0.1, 0.5)),
        ((9, 10), ReferenceBounds(8, 10, False), 0, (0, 0.25)),
        ((-89, -88), ReferenceBounds(-92, -90, False), -100, (0.1, 0.5)),
        ((11, 12), ReferenceBounds(-np.inf, 10, False), 0, (0.1, np.inf)),
        ((2, 3), ReferenceBounds(-1, 1, False), 0, (1, np.inf)),
        ((-4, -3), ReferenceBounds(-10, -5, False), 0, (0.2, 0.7)),
    ],
)
def test_the_gap_range_by_hand(cost, standard, offset, expected):
    score = compare(np.mean(cost), cost, "simulation", standard, offset)
    assert score.gap_range == pytest.approx(expected)


@pytest.mark.parametrize(
    ("name", "reference", "method"),
    [("Bridge", "lower bound", "control"), ("MixedFleet30", "lower bound", "control")],
)
def test_scores_beyond_exact_solution_name_their_reference(name, reference, method):
    env = gym.make(f"cbm/{name}-v0")
    worse, *_, better = (evaluate(env, x, steps=200_000) for x in heuristics(env).values())
    assert (better.reference, better.method, better.exact) == (reference, method, False)
    assert 0 < better.gap < min(0.12, worse.gap - 0.04)


@pytest.mark.parametrize("objective", [{}, {"discount": 0.9}, {"horizon": 5}])
@pytest.mark.parametrize("method", ["exact", "advantage", "simulation"])
def test_scores_and_optima_are_plain_floats(method, objective):
    env = make("LoadSharing")
    score = evaluate(env, ThresholdPolicy(4), method=method, steps=20_000, **objective)
    best = solve(env, **objective)
    numbers = [score.cost_rate, score.gap, score.excess, score.reference_rate]
    numbers += [*score.interval, *score.gap_range, best.cost_rate, best.lower, best.upper]
    if objective:
        numbers += [score.value, *score.value_interval]
    assert [type(number) for number in numbers] == [float] * len(numbers)
