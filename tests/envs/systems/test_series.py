"""Components in series."""

import numpy as np
import pytest

from cbm_baselines import (
    LongestIntervalWarning,
    evaluate,
    solve,
)
from instances import make


def test_series_warns_of_its_longest_interval():
    with pytest.warns(LongestIntervalWarning, match="n_intervals"):
        solve(make("Series", n_intervals=4))


def test_continuous_wear_is_labelled_as_approximated():
    env = make("Series-Continuous")
    best = solve(env)
    score = evaluate(env, best.policy, steps=100_000)
    assert (best.exact, score.exact, score.reference) == (False, False, "best known")


def test_continuous_downtime_has_the_grids_expectation_from_new():
    """Level 0 is a point, so there the grid's downtime is that of the gamma process."""
    costs = []
    for dynamics in ("grid", "continuous"):
        engine = make("Series", dynamics=dynamics, scale=[0.7, 1]).unwrapped.system.engine
        actions = np.tile([0.0, 0, 14], (40_000, 1))
        costs.append(engine.step(engine.start(40_000), actions, np.random.default_rng(0))[-1])
    assert costs[1].mean() == pytest.approx(costs[0][0], abs=4 * costs[1].std() / 200)
