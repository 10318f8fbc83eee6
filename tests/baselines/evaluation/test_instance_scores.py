"""`evaluate` on envs that draw instances, or that show a context."""

import functools
import math

import gymnasium as gym
import numpy as np
import pytest

import brute_force
from cbm_baselines import RecordRegret, evaluate, solve, worst_states
from cbm_baselines.evaluation.instances import InstanceScores
from cbm_baselines.evaluation.score import Score
from cbm_envs.multi_agent import ComponentTeam
from cbm_envs.registry import make_system

ID, NUMBERS = "cbm/LoadSharing-v0", [4, 0, 17]
KEYWORDS = {"instances": NUMBERS, "context": True}


def by_wear(observations):
    """Replaces earlier what wears faster, which only the context tells."""
    return observations[..., :2] >= 4 - (observations[..., 2:4] > 0)


@functools.cache
def true_gap(number):
    system = make_system(ID, {"instance": number})
    dense, context = brute_force.load_sharing(system), system.context_features().values
    bits = by_wear(np.hstack([dense.observations, np.tile(context, (36, 1))]))
    return brute_force.policy_rate(dense, bits @ [2, 1]) / brute_force.optimal_rate(dense) - 1


@pytest.mark.parametrize(
    "make",
    [
        lambda: gym.wrappers.RecordEpisodeStatistics(gym.make(ID, **KEYWORDS)),
        lambda: gym.make_vec(ID, 3, **KEYWORDS),
        lambda: gym.make_vec(ID, 2, "sync", **KEYWORDS),
    ],
)
def test_each_instance_is_scored_against_its_own_optimum(make):
    env = make()
    before = env.reset(seed=0)[0]
    found, truth = evaluate(env, by_wear), [true_gap(number) for number in NUMBERS]
    assert found.instances == tuple(NUMBERS) and found.exact
    assert found.gaps == pytest.approx(truth, abs=1e-5)
    summary = found.median, found.mean, found.worst
    assert summary == pytest.approx((np.median(truth), np.mean(truth), max(truth)), abs=1e-5)
    after = env.step(np.zeros_like(env.action_space.sample()))[0]
    assert np.array_equal(after[..., 2:], before[..., 2:])  # it goes on with its own instances


def test_a_wrapper_with_a_state_is_stepped_on_each_instance():
    env = gym.wrappers.FrameStackObservation(gym.make(ID, **KEYWORDS), 2)
    found = evaluate(env, lambda frames: by_wear(frames[..., -1, :]), steps=12_000)
    assert not found.exact
    for number, score in zip(NUMBERS, found.scores, strict=True):
        assert score.gap_range[0] - 0.01 <= true_gap(number) <= score.gap_range[1] + 0.01


def test_a_team_is_scored_on_each_instance():
    team = ComponentTeam(ID, observe="own", **KEYWORDS)
    policy = team.central_policy(lambda own: own[:, 0] >= 4 - (own[:, 1] > 0))
    assert evaluate(team, policy).gaps == pytest.approx([true_gap(k) for k in NUMBERS], abs=1e-5)


def test_the_librarys_policies_need_no_context():
    env = gym.make(ID, instance=4, context=True, float_observations=True)
    assert evaluate(env, solve(env).policy).gap == 0


def test_regret_is_that_of_the_current_instance():
    env = RecordRegret(gym.make(ID, **KEYWORDS))
    for number in NUMBERS:
        env.reset(options={"instance": number})
        own = solve(make_system(ID, {"instance": number})).regret([0, 0], [1, 0])
        assert env.step([1, 0])[-1]["regret"] == pytest.approx(own)


def test_what_is_about_one_system_refuses_a_set():
    env = gym.make(ID, **KEYWORDS)
    with pytest.raises(ValueError, match="draws instances"):
        worst_states(env, by_wear)
    with pytest.raises(ValueError, match="draws instances"):
        evaluate(env, by_wear, solution=solve(env))


def test_the_interval_covers_the_mean_gap_of_the_family():
    rng, covered = np.random.default_rng(0), 0
    for _ in range(60):
        scores = [Score(1, gap, 0, True, (1, 1), "optimum", 1, "exact") for gap in rng.random(30)]
        low, high = InstanceScores(tuple(range(30)), tuple(scores)).interval
        covered += low <= 0.5 <= high
        assert 0.12 < high - low < 0.3  # about 4 * sqrt(1 / 12 / 30)
    assert covered >= 52
    assert InstanceScores((0,), tuple(scores[:1])).interval == (0, math.inf)
