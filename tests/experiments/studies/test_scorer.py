"""The precision of a suite's simulated scores."""

import gymnasium as gym
import pytest

from cbm_baselines import evaluate, heuristics
from cbm_experiments.studies.jobs import Job
from cbm_experiments.studies.scorer import Scorer

TASK = "cbm/LoadSharing-v0", {"n_components": 6}  # with more states than scoring steps


@pytest.fixture(scope="module")
def env():
    return gym.make(TASK[0], **TASK[1])


def scores_by_version(env, rule):
    """The lambda hides the rule's symmetry, which would allow an exact score."""
    jobs = (Job(*TASK, scoring_steps=40_000, suite_version=version) for version in (1, 2))
    return [Scorer(env, job).score("rule", lambda levels: rule(levels)) for job in jobs]


def half_width(score):
    return (score.interval[1] - score.interval[0]) / 2 / score.reference_rate


def test_a_score_that_is_a_little_too_noisy_is_simulated_for_longer(env):
    rule = heuristics(env)["quorum"]
    first, second = scores_by_version(env, rule)
    assert 0 < half_width(second) <= 0.001 < half_width(first)
    assert second.interval[0] <= evaluate(env, rule, method="exact").cost_rate <= second.interval[1]


def test_no_time_is_spent_on_a_precision_that_is_out_of_reach(env):
    first, second = scores_by_version(env, heuristics(env)["threshold"])
    assert half_width(first) > 0.002
    assert second == first
