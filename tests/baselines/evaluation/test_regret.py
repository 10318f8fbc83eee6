"""Where a policy loses."""

import pytest

from cbm_baselines import (
    RecordRegret,
    ThresholdPolicy,
    evaluate,
    solve,
    worst_states,
)
from instances import make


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
