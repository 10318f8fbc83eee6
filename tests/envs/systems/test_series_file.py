"""The series system with inverse Gaussian wear, and from a fitted process."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy import integrate, stats

from cbm_baselines import solve
from cbm_envs import CoarseGridWarning
from instances import make

SAMPLE = Path(__file__).parents[2] / "data" / "wear-model-v1.json"
MIXED = {"process": ["inverse-gaussian", "gamma"], "shape": 0.5, "scale": [1.5, 0.5]}


def rise(t):
    """Of the first component: mean 0.75 t and variance 1.125 t, so lambda is 0.375 t squared."""
    return stats.invgauss(0.75 * t / (0.375 * t**2), scale=0.375 * t**2)


def step_from_new(dynamics, n):
    simulator = make("Series", dynamics=dynamics, **MIXED).unwrapped.system.cached_simulator
    state = simulator.start(n)
    outcome = simulator.step(state, np.tile([0.0, 0, 14], (n, 1)), np.random.default_rng(0))
    return simulator.observe(state), outcome[-1]


@pytest.mark.parametrize("dynamics", ["grid", "continuous"])
def test_levels_and_downtime_follow_each_components_process(dynamics):
    levels, downtime = step_from_new(dynamics, 40_000)
    for seen, increment in zip(levels.T, (rise(3), stats.gamma(1.5, scale=0.5)), strict=True):
        probabilities = np.diff(increment.cdf([*np.linspace(0, 2, 11), np.inf]))
        assert stats.chisquare(np.bincount(seen)[1:], probabilities * len(seen)).pvalue > 0.001
    up, _ = integrate.quad(lambda t: rise(t).cdf(2) * stats.gamma.cdf(2, t / 2, scale=0.5), 0, 3)
    assert downtime.mean() == pytest.approx(10 * (3 - up), abs=1e-5 + 4 * downtime.std() / 200)


def stored(folder, name="m.json", **changes):
    (folder / name).write_text(json.dumps(json.loads(SAMPLE.read_text()) | changes))
    return folder / name


def test_a_file_sets_the_process_and_a_threshold_is_a_reading(tmp_path):
    fitted = {"process": "inverse-gaussian", "shape": 0.02, "scale": 0.1}
    falling = stored(tmp_path, start=100, direction="falling", **fitted)
    rising = stored(tmp_path, "n.json", start=1, direction="rising", process="gamma")
    env = make("Series", model_file=f"{falling},{rising}", failure_threshold=[94, 4])
    system = env.unwrapped.system
    assert system.process == ("inverse-gaussian", "gamma")
    assert (system.shape[0], system.scale[0], system.failure_threshold) == (0.02, 0.1, (6, 3))


def test_the_optimum_does_not_depend_on_the_unit_of_time(tmp_path):
    rates = []
    for hours in (1, 1000):
        path = stored(tmp_path, shape=0.002 * hours, scale=0.2, start=0, direction="rising")
        given = {"failure_threshold": 4, "n_components": 1, "downtime_cost": 0.05 * hours}
        rates.append(solve(make("Series", model_file=path, **given)).cost_rate / hours)
    assert rates[0] == pytest.approx(rates[1], rel=1e-5)


def test_the_chosen_grid_keeps_the_rate_and_a_coarse_one_warns(tmp_path):
    given = {"failure_threshold": 10, "interval_step": 100}
    path = stored(tmp_path, process="gamma", shape=0.03, scale=0.07, start=0, direction="rising")
    system = make("Series", model_file=path, **given).unwrapped.system
    n = system.n_levels
    row = system.cached_model.components[0].wear.matrices(0, [0], n)[0, 1]
    assert row @ (np.arange(n) - 1) * 10 / (n - 2) == pytest.approx(0.21, rel=0.02)
    with pytest.warns(CoarseGridWarning, match="n_levels"):
        make("Series", model_file=path, n_levels=12, **given)


@pytest.mark.parametrize(
    ("given", "named"),
    [
        ({}, "needs a failure_threshold"),
        ({"failure_threshold": 99}, "must lie beyond"),
        ({"failure_threshold": 4, "scale": 1}, "sets scale"),
        ({"failure_threshold": [4, 4, 4]}, "failure_threshold takes one value or 2"),
    ],
)
def test_what_a_file_cannot_go_with(given, named):
    with pytest.raises(ValueError, match=named):
        make("Series", model_file=SAMPLE, **given)
