"""The interquartile mean, its interval and the profile, against SciPy, rliable and brute force."""

import itertools
import json
import math
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from cbm_experiments.suites import aggregates
from cbm_experiments.suites.aggregates import bootstrap_interval, interquartile_mean, profile

SEEDS = st.integers(0, 10**6)


def some_gaps(seed, n_tasks=10, n_seeds=5):
    rng = np.random.default_rng(seed)
    return rng.lognormal(-4, 1, (n_tasks, 1)) * rng.lognormal(0, 0.5, (n_tasks, n_seeds)) - 0.002


@given(SEEDS, st.integers(1, 12), st.integers(1, 6))
def test_the_mean_is_scipys(seed, n_tasks, n_seeds):
    gaps = some_gaps(seed, n_tasks, n_seeds)
    assert interquartile_mean(gaps) == pytest.approx(stats.trim_mean(gaps, 0.25, axis=None))


@pytest.mark.parametrize("seed", range(3))
def test_the_interval_is_that_of_scipys_bootstrap_with_a_sample_per_task(seed):
    def mean(*tasks, axis):
        return stats.trim_mean(np.concatenate(tasks, axis), 0.25, axis)

    gaps = some_gaps(seed)
    theirs = stats.bootstrap(list(gaps), mean, method="percentile", random_state=1)
    low, high = theirs.confidence_interval
    assert bootstrap_interval(gaps) == pytest.approx((low, high), abs=0.04 * (high - low))


def test_the_figures_are_rliables():
    """The file has what rliable 1.2.0 gives for its two arrays, transposed to `[seed, task]`.

    That is `get_interval_estimates` of `aggregate_iqm`, `aggregate_mean` and the largest task mean,
    with 50,000 resamples; of `probability_of_improvement`, with 4,000; and `score_distributions`.
    The last two got negated gaps, as rliable takes higher for better. It fails under pandas 3.
    """
    theirs = json.loads((Path(__file__).parents[2] / "data" / "rliable.json").read_text())
    gaps, others = np.array(theirs["gaps"]), np.array(theirs["others"])
    statistics = interquartile_mean, aggregates.mean, aggregates.worst_task
    for x, value, (low, high) in zip(
        statistics, theirs["values"], theirs["intervals"], strict=True
    ):
        assert x(gaps) == pytest.approx(value, rel=1e-12)
        assert bootstrap_interval(gaps, x) == pytest.approx((low, high), abs=0.03 * (high - low))
    chance = aggregates.probability_of_improvement(gaps, others)
    assert chance == pytest.approx(theirs["improvement"], rel=1e-12)
    ends = aggregates.improvement_interval(gaps, others)
    assert ends == pytest.approx(theirs["improvement_interval"], abs=0.01)
    assert profile(gaps, np.array(theirs["limits"])) == pytest.approx(theirs["profile"])


def test_tasks_that_score_the_same_agents_are_resampled_together():
    """Here a seed that is good on one task is as bad on the other, so their mean never varies."""
    gaps = np.array([[1.0, 5, 3, 2], [5, 1, 3, 4]])
    assert bootstrap_interval(gaps, aggregates.mean, trainings=[0, 0]) == (3, 3)
    assert bootstrap_interval(gaps, aggregates.mean)[0] < 2.5


def test_the_interval_is_that_of_all_resamples():
    gaps = some_gaps(5, 2, 3)
    each = [list(itertools.product(row, repeat=3)) for row in gaps]
    means = [stats.trim_mean(np.ravel(x), 0.25) for x in itertools.product(*each)]
    low, high = bootstrap_interval(gaps)
    assert np.quantile(means, 0.018) - 1e-12 <= low <= np.quantile(means, 0.032) + 1e-12
    assert np.quantile(means, 0.968) - 1e-12 <= high <= np.quantile(means, 0.982) + 1e-12


def test_tasks_are_not_resampled_and_one_seed_has_no_interval():
    gaps = np.arange(8.0)[:, None]
    assert bootstrap_interval(gaps.repeat(5, axis=1)) == (3.5, 3.5)
    assert bootstrap_interval(gaps) is None


@given(SEEDS, st.floats(0, 0.5))
def test_leaving_runs_out_never_helps(seed, share):
    gaps, rng = some_gaps(seed), np.random.default_rng(seed)
    limits = np.linspace(0, 0.2, 9)
    for left_out in (gaps > np.quantile(gaps, 1 - share), rng.random(gaps.shape) < share):
        fewer = np.where(left_out, math.inf, gaps)
        assert interquartile_mean(fewer) >= interquartile_mean(gaps)
        assert (interquartile_mean(fewer) == math.inf) == (left_out.sum() > 12)
        assert np.greater_equal(bootstrap_interval(fewer), bootstrap_interval(gaps)).all()
        assert (profile(fewer, limits) <= profile(gaps, limits)).all()


def test_the_profile_counts_runs_up_to_and_at_each_limit():
    gaps = np.array([[0.0, 0.01], [0.5, math.inf]])
    assert profile(gaps, np.array([-1, 0, 0.01, 0.4, 1e9])).tolist() == [0, 0.25, 0.5, 0.5, 0.75]
