"""The tubes' sample as a plant would export it. Its tube 1 has rate 2.254 and spread 0.224."""

import csv
import json
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pytest

from cbm_experiments.fit.layout import Wanted
from cbm_experiments.fit.readings import read_readings
from cbm_experiments.fit.regression import fit
from instances import make

ROOT = Path(__file__).parents[3]
SAMPLE = np.loadtxt(
    ROOT / "examples/tubes-simulated.csv", delimiter=",", skiprows=2, usecols=(1, 2)
)
DAYS, START = np.arange(len(SAMPLE)), datetime(2021, 1, 1)
HEADER = ["day", "tube 1", "tube 2"]


@pytest.fixture
def fitted(tmp_path):
    def run(header, *columns, **wanted):
        with (tmp_path / "x.csv").open("w", newline="") as file:
            csv.writer(file).writerows([header, *zip(*columns, strict=True)])
        readings = read_readings(tmp_path / "x.csv", Wanted(**wanted))
        return fit(readings)[0].record, "\n".join(readings.notes)

    return run


def stamps(hours):
    return [START + timedelta(hours=float(x)) for x in hours]


@pytest.mark.parametrize(
    ("name", "times", "apart", "noted"),
    [
        ("day", 1.5 * DAYS, 1.5, ""),
        ("date", stamps(36 * DAYS), 1.5, ""),
        ("date", stamps(12 * DAYS), 0.5, ""),
        ("date", stamps(24 * DAYS + np.sin(DAYS) / 5), 1, ""),
        ("time (h)", 24 * DAYS, 1, "line 1: 'time (h)' is in hours"),
        ("minutes", 60 * DAYS, 1 / 24, "is in minutes"),
        ("timestamp", 1_600_000_000 + 86_400 * DAYS, 1, "Unix time"),
        ("time", DAYS, 1, "taken to be in days"),
    ],
)
def test_other_clocks(fitted, name, times, apart, noted):
    tube, notes = fitted([name, *HEADER[1:]], times, *SAMPLE.T)
    assert tube["rate"] == pytest.approx(2.254 / apart, rel=0.03)
    assert tube["spread"] == pytest.approx(0.224 / apart**0.5, rel=0.03)
    assert noted in notes


@pytest.mark.parametrize(
    ("names", "sizes"),
    [
        (["a (kPa)", "b (kPa)"], [1000, 1000]),
        (["dp1_mbar", "dp2 [Pa]"], [100, 1]),
        (["a, mm H2O", "b"], [9.80665, 9.80665]),
    ],
)
def test_other_units_of_pressure(fitted, names, sizes):
    tube, notes = fitted(["day", *names], DAYS, *(SAMPLE / sizes).T)
    assert (tube["rate"], tube["spread"]) == pytest.approx((2.254, 0.224), rel=0.002)
    assert "converted from" in notes


CLEANED = int(np.argmax(np.diff(SAMPLE[:, 0]) < 0)) + 1


@pytest.mark.parametrize(
    ("row", "factor"),
    [(500, 10), (500, 0.1), (CLEANED - 1, 10), (CLEANED - 1, 0.1), (CLEANED, 10), (DAYS[-1], 100)],
)
def test_a_slipped_decimal_point(fitted, row, factor):
    pressures = SAMPLE.copy()
    pressures[row, 0] *= factor
    tube, notes = fitted(HEADER, DAYS, *pressures.T)
    assert f"line {row + 2}: left out of 'tube 1'" in notes
    assert (tube["rate"], tube["spread"]) == pytest.approx((2.254, 0.224), rel=0.01)
    assert tube["replacements"] == (np.diff(SAMPLE[:, 0]) < 0).sum()


@pytest.mark.parametrize("minutes_apart", [0, 10])
def test_a_long_file(fitted, minutes_apart):
    times = stamps(24 * DAYS + minutes_apart / 60) + stamps(24 * DAYS)
    names = np.repeat(["tube 2", "tube 1"], len(DAYS))
    tube, _ = fitted(["tube", "date", "kPa"], names, times, SAMPLE.T[::-1].ravel() / 1000)
    assert (tube["rate"], tube["spread"]) == pytest.approx((2.254, 0.224), rel=0.002)


@pytest.mark.parametrize("seed", range(4))
def test_a_column_that_is_no_tube(fitted, seed):
    weather = (
        15 * seed + 9 * np.sin(DAYS / 58) + np.random.default_rng(seed).normal(0, 1, len(DAYS))
    )
    with pytest.raises(ValueError, match="--columns"):
        fitted([*HEADER, "T3"], DAYS, *SAMPLE.T, weather)
    tube, notes = fitted([*HEADER, "temperature"], DAYS, *SAMPLE.T, weather)
    assert "'temperature'. --columns" in notes
    assert tube == fitted([*HEADER, "T3"], DAYS, *SAMPLE.T, weather, columns=HEADER[1:])[0]


@pytest.mark.parametrize(
    "change", [{"rate": -1}, {"spread": "x"}, {"interaction": [[1, 0], [0, 0]]}]
)
def test_a_bad_value_names_the_file_and_the_tube(tmp_path, change):
    document = json.loads((ROOT / "tests/data/tubes-model-v1.json").read_text())
    document["tubes"][1] |= change
    (tmp_path / "m.json").write_text(json.dumps(document))
    with pytest.raises(ValueError, match=rf"m.json, tube 2 \('tube 2'\): {next(iter(change))}"):
        make("Tubes", model_file=tmp_path / "m.json")
