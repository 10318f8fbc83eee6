"""The increment distributions against SciPy's, and a stored process."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from cbm_envs import WearProcess
from cbm_envs.processes.distributions import DISTRIBUTIONS

SAMPLE = Path(__file__).parents[2] / "data" / "wear-model-v1.json"
PEERS = {"gamma": stats.gamma, "inverse-gaussian": lambda k: stats.invgauss(1 / k, scale=k**2)}
each_distribution = pytest.mark.parametrize("name", DISTRIBUTIONS)


@each_distribution
@given(k=st.floats(0.05, 2000), probability=st.floats(1e-4, 1 - 1e-4))
def test_a_distribution_is_scipys(name, k, probability):
    ours, peer = DISTRIBUTIONS[name], PEERS[name](k)
    x = np.array(peer.ppf(probability))
    assert peer.stats("mvk") == pytest.approx((k, k, ours.kurtosis / k))
    assert ours.log_density(k, x) == pytest.approx(peer.logpdf(x))
    assert (ours.below(k, x), ours.above(k, x)) == pytest.approx((probability, 1 - probability))
    assert ours.shortfall(k, x) - ours.excess(k, x) == pytest.approx(x - k, abs=1e-9)


@each_distribution
@pytest.mark.parametrize(("k", "width"), [(0.2, 0.5), (3, 0.4), (3, 7)])
def test_probabilities_on_a_lattice_are_averages_over_a_cell(name, k, width):
    cdf, steps = PEERS[name](k).cdf, np.arange(-1, 4)
    within = [integrate.quad(cdf, j * width, (j + 1) * width)[0] / width for j in range(-2, 4)]
    assert DISTRIBUTIONS[name].on_lattice(k, steps, width) == pytest.approx(
        np.diff(within), abs=1e-7
    )


@each_distribution
def test_splitting_an_increment_gives_two_independent_halves(name):
    ours, rng, k = DISTRIBUTIONS[name], np.random.default_rng(0), np.full(20_000, 0.7)
    whole = ours.draw(2 * k, 1.0, rng)
    first = whole * ours.split(k, whole, rng)
    assert stats.kstest(first, PEERS[name](0.7).cdf).pvalue > 0.01
    assert abs(stats.spearmanr(first, whole - first).statistic) < 0.025


@each_distribution
@pytest.mark.parametrize("interval", [0.01, 1])
def test_wear_keeps_the_mean_life_however_short_the_step(name, interval):
    process = WearProcess(process=name, shape=8, scale=0.05, start=100, direction="falling")
    (matrix,) = process.wear(80, 41, interval).matrices(0, [0], 41)
    steps = np.linalg.solve(np.eye(40) - matrix[:-1, :-1], np.ones(40))[0]
    assert steps * interval == pytest.approx(20 / 0.4, rel=0.015)


def test_wear_has_a_matrix_per_inspection_interval():
    process = WearProcess(process="gamma", shape=2, scale=0.5)
    wear = process.wear(100, 51, [1, 3])
    rises = [wear.matrices(choice, [0], 51)[0, 0] @ np.arange(51) * 2 for choice in (0, 1)]
    assert rises == pytest.approx([1, 3])
    with pytest.raises(ValueError, match="failure_threshold is a reading"):
        process.wear(-1, 51, 1)


def test_format_1_of_wear_opens_without_the_fit_extra():
    stored = json.loads(SAMPLE.read_text())
    assert vars(WearProcess.load(SAMPLE)).items() <= stored.items()
    code = f"""
import sys, cbm_envs, gymnasium
gymnasium.make("cbm/Series-v0", model_file={str(SAMPLE)!r}, failure_threshold=4)
assert not {{"pandas", "sklearn", "matplotlib", "cbm_experiments"}} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"version": 2}, "version 2"),
        ({"format": "cbm-tubes-model"}, "cbm fit --process"),
        ({"shape": -1}, "shape must be above 0"),
        ({"scale": "0,1"}, "scale must be a number"),
        ({"process": ["gamma"]}, "process must be one of"),
    ],
)
def test_a_bad_file_is_named(tmp_path, change, named):
    (tmp_path / "m.json").write_text(json.dumps(json.loads(SAMPLE.read_text()) | change))
    with pytest.raises(ValueError, match=f"m.json.*{named}"):
        WearProcess.load(tmp_path / "m.json")
