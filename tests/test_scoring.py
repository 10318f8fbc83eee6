"""Scores, their intervals and their references."""

from dataclasses import dataclass

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cbm_baselines import (
    RecordRegret,
    ThresholdPolicy,
    evaluate,
    heuristics,
    lower_bound,
    solve,
    worst_states,
)
from cbm_envs import Component, ComponentModel, FlatActions, System, Wear, check_system
from cbm_envs.models.component_simulator import ComponentSimulator
from cbm_envs.systems.load_sharing import LoadSharing
from instances import instance, make


@pytest.mark.parametrize("rate", [[0.5, 1.2], [0.8, 0.8]])
def test_a_policy_with_several_closed_classes_is_scored_from_new(rate):
    """Components that never wear on their own stay where chance left them."""

    @dataclass(frozen=True)
    class Settling(System):
        def model(self):
            def component(p):
                chances = np.array([[1, p, 2], [0, 1, 0], [0, 0, 1]])
                wear = Wear.from_matrices(chances / chances.sum(axis=1, keepdims=True))
                return Component(wear=wear, replacement_cost=[1, 1, 1], running_cost=[0, 2, 7])

            return ComponentModel([component(p) for p in rate])

    expected = sum((2 * p + 7 * 2) / (p + 2) for p in rate)
    score = evaluate(Settling(), np.zeros_like)
    assert (score.exact, score.cost_rate) == (True, pytest.approx(expected, 1e-7))


def test_a_periodic_policy():
    env = make("Bridge1", max_wait=3, drift=1e3)  # fails at once, and is found every third year
    assert evaluate(env, np.zeros_like).cost_rate == pytest.approx((1200 + 57_000 + 350_000) / 3)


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
    with pytest.raises(ValueError, match="FrameStackObservation"):
        evaluate(gym.wrappers.FrameStackObservation(make("LoadSharing"), 2), np.zeros_like)


@pytest.mark.parametrize("policy", [lambda x: x[0] > 3, lambda x: x + 2, lambda x: None, "ppo"])
def test_a_broken_policy_is_named(policy):
    with pytest.raises((ValueError, TypeError), match=r"action|policy"):
        evaluate(make("LoadSharing"), policy)


def test_a_solution_of_another_env_is_refused():
    with pytest.raises(ValueError, match="solution"):
        evaluate(make("LoadSharing"), np.zeros_like, solution=solve(make("LoadSharing", rate=1)))


@pytest.mark.parametrize(
    ("name", "steadier"),
    [
        *[(name, "advantage") for name in ("Fleet4", "Series", "Geometric1")],
        *[(name, "control") for name in ("Series-Unequal-Setup20", "Bridge2")],
    ],
)
def test_intervals_cover_the_exact_rate(name, steadier):
    env = make(name)
    policy = next(iter(heuristics(env).values()))
    exact, widths = evaluate(env, policy).cost_rate, {}
    for method in (steadier, "simulation"):
        scores = [evaluate(env, policy, method=method, steps=50_000, seed=i) for i in range(30)]
        assert not any(score.exact for score in scores)
        # A true 95% interval misses more than 5 of 30 about three times in a thousand.
        assert sum(low <= exact <= high for low, high in (x.interval for x in scores)) >= 25
        widths[method] = np.mean([np.ptp(score.interval) for score in scores])
        assert widths[method] < 6 * np.std([score.cost_rate for score in scores])
    assert widths[steadier] < widths["simulation"] / 1.5


def test_simulated_tubes_run_long_enough_to_forget_their_start():
    env, rule = make("Tubes"), ThresholdPolicy((120, 100))
    scores = [evaluate(env, rule, method="simulation", steps=64_000, seed=i) for i in range(4)]
    mean = np.mean([score.cost_rate for score in scores])
    assert mean == pytest.approx(evaluate(env, rule).cost_rate, abs=0.3)


def test_a_simulation_that_still_drifts_warns():
    env = make("LoadSharing", rate=0.01)  # left alone, it takes hundreds of steps to fail for good
    with pytest.warns(RuntimeWarning, match="still drifts with steps=256,000"):
        evaluate(env, np.zeros_like, method="simulation", steps=256_000)


def test_the_advantage_estimate_of_the_optimal_policy_has_no_noise():
    env = make("Fleet12")
    best = solve(env)
    score = evaluate(env, lambda x: best.policy(x), steps=20_000)
    assert (score.method, score.reference) == ("advantage", "optimum")
    assert score.interval == pytest.approx((best.lower, best.upper), 1e-12)


def test_regret_step_by_step_and_state_by_state():
    env = RecordRegret(make("LoadSharing", horizon=1e9))
    policy, best = ThresholdPolicy(3), solve(env)
    observation, total = env.reset(seed=0)[0], 0.0
    for _ in range(2000):
        observation, *_, info = env.step(policy(observation))
        total += info["regret"]
    assert total / 2000 == pytest.approx(evaluate(env, policy).excess, 0.15)
    losses = worst_states(env, policy, top=100, steps=20_000)
    assert sum(loss.share for loss in losses) == pytest.approx(1)
    assert 3 in losses[0].observation
    assert losses[0].regret == pytest.approx(best.regret(losses[0].observation, losses[0].action))
    assert worst_states(env, best.policy, steps=20_000) == []


@pytest.mark.filterwarnings("ignore::cbm_baselines.LongestIntervalWarning")
@pytest.mark.parametrize("name", ["Series", "Bridge"])
@given(seed=st.integers(0, 10**6))
def test_the_lower_bound_lies_below_the_optimum(name, seed):
    env, _ = instance(name, seed)
    best, bound = solve(env), lower_bound(env)
    assert bound <= best.upper
    if len(env.unwrapped.system.laws.components) == 1:
        assert bound == pytest.approx(best.cost_rate, 1e-5)


def test_the_bound_is_tight_without_common_costs_and_its_shares_are_optimised():
    free = {"setup_cost": 0, "inspection_setup_cost": 0, "dynamics": "published"}
    env = make("Bridge2", **free)
    assert lower_bound(env) == pytest.approx(solve(env).cost_rate, 1e-6)
    # Equal halves of the common set-up costs, by hand.
    halves = {"setup_cost": 500, "inspection_setup_cost": 75, "inspection_cost": [1125, 725]}
    prices = np.array(env.unwrapped.system.repair_cost) - 500
    alone = [make("Bridge", counts=c, repair_cost=prices, **halves) for c in ([1, 0], [0, 1])]
    assert lower_bound(make("Bridge2")) > sum(solve(env).upper for env in alone) + 1
    with pytest.raises(ValueError, match="independently"):
        lower_bound(make("LoadSharing"))
    with pytest.raises(ValueError, match="independently"):
        evaluate(make("LoadSharing"), np.zeros_like, method="control")


@pytest.mark.parametrize(
    ("name", "reference", "method"),
    [("Bridge", "lower bound", "control"), ("MixedFleet30", "best known", "simulation")],
)
def test_scores_beyond_exact_solution_name_their_reference(name, reference, method):
    env = make(name)
    worse, *_, better = (evaluate(env, x, steps=200_000) for x in heuristics(env).values())
    assert (better.reference, better.method, better.exact) == (reference, method, False)
    assert -0.01 < better.gap < 0.12 < worse.gap


@pytest.mark.parametrize(
    ("fault", "named"),
    [("dear", "cost"), ("fast", "next state"), ("together", "covariance"), ("heals", "rules out")],
)
def test_the_checker_finds_a_faulty_simulator(fault, named):
    class Faulty(ComponentSimulator):
        def step(self, state, actions, rng):
            noise = rng.random(state.shape) ** (0.9 if fault == "fast" else 1)
            if fault == "together":
                noise[:, 1] = noise[:, 0]
            outcome = self._advance(state, actions, noise, self._with_wear)
            state[0] -= (fault == "heals") * (state[0] > 1)
            outcome[[0, 2]] += (fault == "dear") * 0.01 * actions[:, 0]
            return outcome

    @dataclass(frozen=True)
    class Wrong(LoadSharing):
        def simulator(self):
            return Faulty(self.laws)

    with pytest.raises(AssertionError, match=named):
        check_system(Wrong(), steps=100_000)
