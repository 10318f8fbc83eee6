"""Scores and regrets with a capacity and repairs, against chains built from the definitions."""

import gymnasium as gym
import numpy as np
import pytest

from cbm_baselines import RecordRegret, ThresholdPolicy, evaluate, reference, solve, worst_states
from cbm_envs import FlatActions
from cbm_envs.adapters.single import MaintenanceEnv
from dense_chains import advantages_of, table_policy, visits_of, with_repairs
from instances import make

pytestmark = pytest.mark.filterwarnings("ignore::cbm_baselines.LongestIntervalWarning")


def covers(score, rate):
    """Within twice the 95% interval."""
    low, high = score.interval
    return 2 * low - score.cost_rate - 1e-6 <= rate <= 2 * high - score.cost_rate + 1e-6


@pytest.mark.parametrize("seed", range(5))
def test_every_method_scores_any_action_as_the_definitions_cut_it(seed):
    system, dense = with_repairs(seed)
    states = np.arange(len(dense.levels))
    chosen = np.random.default_rng(seed).integers(len(dense.actions), size=len(states))
    policy, costs = table_policy(dense, chosen), dense.costs[states, chosen]
    for discount in (None, 0.8):
        rate = visits_of(dense.moves, dense.durations, chosen, discount) @ costs
        assert evaluate(system, policy, discount=discount).cost_rate == pytest.approx(rate, 1e-6)
        for method in ("advantage", "simulation"):
            score = evaluate(system, policy, discount=discount, method=method, steps=60_000)
            assert covers(score, rate) and np.ptp(score.interval) < 0.15 * rate
    if dense.model.waits is None:
        moves = dense.moves[states, chosen]
        total = sum(np.linalg.matrix_power(moves, step)[0] @ costs for step in range(5))
        assert evaluate(system, policy, horizon=5).value == pytest.approx(total)
        assert covers(
            evaluate(system, policy, horizon=5, method="advantage", steps=9000), total / 5
        )


@pytest.mark.parametrize("seed", range(5))
def test_the_regret_of_a_step_is_the_dense_models_advantage(seed):
    system, dense = with_repairs(seed)
    advantages = advantages_of(dense.moves, dense.costs, dense.durations, None)
    env, rng = RecordRegret(MaintenanceEnv(system)), np.random.default_rng(seed)
    levels = env.reset(seed=seed)[0]
    for number in rng.integers(len(dense.actions), size=20):
        expected = advantages[np.ravel_multi_index(levels, dense.model.sizes), number]
        levels, *_, info = env.step(dense.actions[number])
        assert info["regret"] == pytest.approx(expected, abs=1e-3)


def test_a_symmetric_policy_that_asks_for_too_much_is_lumped_rightly():
    env, rule = make("Fleet4", capacity=2, repair_cost=1), ThresholdPolicy(3, 1)
    rate = evaluate(env, lambda levels: rule(levels)).cost_rate
    assert evaluate(env, rule).cost_rate == pytest.approx(rate, 1e-7)
    assert evaluate(make("Fleet4"), rule).cost_rate != pytest.approx(rate, 0.01)
    assert covers(evaluate(env, rule, method="control", steps=30_000), rate)
    loss = worst_states(env, rule, top=1, steps=5_000)[0]
    assert loss.regret == pytest.approx(solve(env).regret(loss.observation, loss.action))


def test_on_beliefs_the_control_variate_follows_the_cut_action(monkeypatch):
    def greedy(beliefs):
        return np.where(beliefs[:, 2::3] > 0.1, 1, 2)

    env, free = make("KOutOfN-2of2", capacity=1), reference(make("KOutOfN-2of2"))
    monkeypatch.setattr("cbm_baselines.evaluation.scoring.reference", lambda *_: free)  # for speed
    plain = evaluate(env, greedy, method="simulation", steps=400_000)
    assert covers(plain, evaluate(env, greedy, method="control", steps=100_000).cost_rate)


class LastAllowed:
    """As a masked model that was trained on flat actions."""

    action_space = gym.spaces.Discrete(9)

    def predict(self, observation, action_masks, state=None, deterministic=True):
        allowed = action_masks.copy()
        allowed[observation.max(axis=1) < 3, 1:] = False
        return 8 - allowed[:, ::-1].argmax(axis=1), None


def test_a_masked_policy_on_flat_actions_sees_the_capacity():
    def same(levels):
        """The last action within the capacity works on the first component alone."""
        first = (levels.max(axis=1) >= 3) * np.where(levels[:, 0] == 5, 1, 2)
        return np.column_stack([first, 0 * first])

    options = {"capacity": 1, "repair_cost": 1}
    plain, flat = (make("LoadSharing", **options, flat_actions=x) for x in (False, True))
    for env in (plain, flat, FlatActions(plain)):
        score = evaluate(env, LastAllowed())
        assert score.exact and score.cost_rate == pytest.approx(evaluate(plain, same).cost_rate)
