"""How the bridge's concrete ages."""

import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import brute_force
from cbm_baselines import solve
from cbm_baselines.papers.bridge_component import Limits, SingleComponent
from cbm_envs.registry import make_system
from cbm_envs.systems.bridge import Bridge
from instances import make

YEARS = np.array([5, 10, 15, 20])
DEEP = {"repair_cost": [20_000] * 14}  # so many classes that failure cuts nothing off


def test_published_inspections_stop_the_ageing():
    system = make("Bridge-Published").unwrapped.system
    intervals = np.array([11, 8, 1, 1, 1, 1])[:, None].repeat(3, axis=1)
    assert SingleComponent(system, 0).indicators(Limits(np.full(3, 3), intervals)).cycle > 100
    yearly = system.ageing(0)[1]
    assert 1 / (1 - yearly[2, 2]) > 120


@pytest.mark.parametrize("env_id", ["cbm/Bridge1-v0", "cbm/Bridge1-v1"])
def test_looking_cannot_change_how_concrete_ages(env_id):
    system = make_system(env_id)
    depths, means = system.levels(0)[0], []
    for every in (1, 4, 12):
        state, rng = system.cached_simulator.start(40_000), np.random.default_rng(every)
        for year in range(1, 13):
            system.cached_simulator.step(
                state, np.tile([0.0, year % every == 0], (len(state), 1)), rng
            )
        means.append(depths[system.cached_simulator.observe(state)[:, 0]].mean())
    assert np.ptp(means) < 0.04
    assert means[0] == pytest.approx(3.22 * 12**0.5, 0.02)
    matrices = system.ageing(0)
    np.testing.assert_allclose(matrices[5] @ matrices[7], matrices[12], atol=1e-12)


def moments(system, kind):
    """The mean and deviation of depth at each of `YEARS`."""
    depths, probabilities = system.levels(kind)[0], system.ageing(kind)[YEARS, 0]
    means = probabilities @ depths
    return means, np.sqrt(probabilities @ depths**2 - means**2)


def test_version_0_keeps_its_law():
    system = make_system("cbm/Bridge-v0")
    depths, yearly = system.levels(0)[0], system.ageing(0)[1]
    np.testing.assert_allclose((yearly @ depths)[:12], np.hypot(depths, 3.22)[:12], 1e-6)
    assert not np.tril(yearly, -1).any()
    assert system.ageing(0)[20, 0, -1] == pytest.approx(0.0061, abs=5e-5)
    assert moments(make_system("cbm/Bridge-v0", DEEP), 0)[1][2] == pytest.approx(1.80, abs=0.005)
    assert Bridge().dynamics == "consistent"


@pytest.mark.parametrize(("kind", "spread"), [(0, 0.6), (1, 1.0)])
@pytest.mark.parametrize("grid", [{}, {"refinement": 8}, {"class_width": [3, 2, 4, 3] * 3 + [9]}])
def test_version_1_has_the_papers_mean_and_deviation(kind, spread, grid):
    means, deviations = moments(make_system("cbm/Bridge-v1", DEEP | grid), kind)
    assert means == pytest.approx(3.22 * np.sqrt(YEARS), rel=0.001)
    assert deviations == pytest.approx(spread * np.sqrt(YEARS), rel=0.006)


@given(drift=st.floats(1.5, 4), ratio=st.floats(0.2, 0.6))
def test_the_diffusion_follows_any_drift_and_spread(drift, ratio):
    wear = {"drift": drift, "spread": ratio * drift, "class_width": 1.5 * drift, "refinement": 4}
    means, deviations = moments(make_system("cbm/Bridge-v1", DEEP | wear), 0)
    assert means == pytest.approx(drift * np.sqrt(YEARS), rel=0.01)
    assert deviations == pytest.approx(ratio * drift * np.sqrt(YEARS), rel=0.02)


def test_version_1_fails_about_as_often_as_the_papers_depth_says():
    system = make_system("cbm/Bridge1-v1")
    assert system.ageing(0)[1, -1, -1] == 1
    beyond = stats.norm(3.22 * 20**0.5, 0.6 * 20**0.5).sf(20)
    # Failure is final, so it is likelier than being beyond the limit in that one year.
    assert beyond < system.ageing(0)[20, 0, -1] < 1.35 * beyond
    assert solve(system).cost_rate == pytest.approx(1211, rel=0.01)  # a separate calculation


def test_unequal_classes_cut_the_papers_law_at_their_edges():
    system = make_system("cbm/Bridge-Published-v0", {"class_width": [[2, 3, 7, 1, 4], 5]})
    depth = stats.norm(np.sqrt(3.5**2 + 3.22**2 * 6), 0.6 * 6**0.5)  # six years from 2 to 5 mm
    expected = np.diff([0, 0, *depth.cdf([5, 12, 13, 17]), 1])
    assert system.ageing(0)[6, 1] == pytest.approx(expected, abs=1e-12)
    np.testing.assert_equal(system.ageing(1), make_system("cbm/Bridge-Published-v0").ageing(1))


def test_unequal_classes_are_refined_and_costed_each_by_itself():
    chosen = {"class_width": [2, 6, 4], "repair_cost": [5000, 6000, 7000, 8000], "refinement": 2}
    system = make_system("cbm/Bridge1-v1", chosen | {"max_wait": 4})
    depths, classes = system.levels(0)
    assert depths.tolist() == [0, 0.5, 1.5, 3.5, 6.5, 9, 11, 13]
    assert classes.tolist() == [0, 0, 0, 1, 1, 2, 2, 3]
    expected = brute_force.optimal_rate(brute_force.bridge(system))
    assert solve(system).cost_rate == pytest.approx(expected, 1e-6)


def test_version_0_runs_where_warnings_are_errors():
    """Gymnasium says that it is out of date, and itself keeps that from being an error."""
    code = "import gymnasium; gymnasium.make('cbm_envs:cbm/Bridge-v0')"
    subprocess.run([sys.executable, "-W", "error", "-c", code], check=True, capture_output=True)
