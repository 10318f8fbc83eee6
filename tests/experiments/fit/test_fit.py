"""`cbm fit`."""

import json
import re
import tracemalloc
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pytest

from cbm_baselines import solve
from cbm_experiments.fit.readings import read_readings
from cbm_experiments.fit.regression import fit
from instances import make

SAMPLE = Path(__file__).parents[3] / "examples" / "tubes-simulated.csv"
CURVES = (lambda x: 0.6 / (1 + np.exp((45 - x) / 10)), lambda x: 0.004 * x)


def simulate(path, days, seed=0, missed=0.0):
    """Tubes with known dynamics, written without the package. Returns their replacements."""
    rng, lines = np.random.default_rng(seed), ["day,a,b"]
    pressure, age, replacements = np.zeros(2), np.zeros(2), np.zeros(2, int)
    for day in range(days):
        if rng.random() >= missed:
            lines.append(f"{day},{pressure[0]:.2f},{pressure[1]:.2f}")
        due = (pressure > [130, 95]) & (day < days - 1)
        pressure[due], age[due] = 0, 0
        replacements += due
        extra = [CURVES[0](pressure[1]) - CURVES[0](0), CURVES[1](pressure[0])]
        pressure += [2.0, 1.5] + age * [0.01, 0] + extra + rng.normal(0, [0.2, 0.3])
        age += 1
    path.write_text("\n".join(lines))
    return replacements


@pytest.mark.parametrize("missed", [0, 0.15])
def test_known_dynamics_are_recovered(tmp_path, missed):
    replacements = simulate(tmp_path / "x.csv", 3650, missed=missed)
    records = [found.record for found in fit(read_readings(tmp_path / "x.csv"))]
    assert [x["replacements"] for x in records] == replacements.tolist()
    assert [x["rate"] for x in records] == pytest.approx([2.0, 1.5], abs=0.06)
    assert [x["age_slope"] for x in records] == pytest.approx([0.01, 0], abs=0.001)
    assert [x["spread"] for x in records] == pytest.approx([0.2, 0.3], 0.05)
    for record, truth in zip(records, CURVES, strict=True):
        knots, curve = np.array(record["interaction"])
        errors = abs(curve - truth(knots) + truth(0))
        assert errors.max() < 0.08
        assert (errors <= 3 * np.array(record["interaction_error"])).mean() > 0.9


def test_the_env_loads_a_fitted_model(cbm):
    assert cbm("fit", SAMPLE, "--out", "model.json")[0] == 0
    assert Path("model.png").stat().st_size > 5000
    fitted = solve(make("Tubes", model_file="model.json", grid_step=2)).cost_rate
    assert fitted == pytest.approx(solve(make("Tubes", grid_step=2)).cost_rate, abs=1)


def test_format_1_of_models_opens(tmp_path):
    path = Path(__file__).parents[2] / "data" / "tubes-model-v1.json"
    document = json.loads(path.read_text())
    system = make("Tubes", model_file=path).unwrapped.system
    assert system.rate == tuple(tube["rate"] for tube in document["tubes"])
    assert list(system.interaction[1][1]) == document["tubes"][1]["interaction"][1]
    for change, named in (({"version": 2}, "version 2"), ({"tubes": [{}]}, "each with rate")):
        (tmp_path / "m.json").write_text(json.dumps(document | change))
        with pytest.raises(ValueError, match=named):
            make("Tubes", model_file=tmp_path / "m.json")


def dates(spelling):
    return lambda text: re.sub(
        r"\d{4}-\d\d-\d\d", lambda m: date.fromisoformat(m[0]).strftime(spelling), text
    )


def german(text):
    return dates("%d.%m.%Y")(text.replace(",", ";").replace(".", ","))


VARIANTS = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16 with tabs": lambda text: text.replace(",", "\t").encode("utf-16"),
    "windows": lambda text: ("Kältebox\n" + text).replace("\n", "\r\n").encode("cp1252"),
    "semicolons and decimal commas": german,
    "quoted decimal commas": lambda text: re.sub(r"(\d+)\.(\d+)", r'"\1,\2"', text),
    "capitals": str.upper,
    "american dates": dates("%m/%d/%y"),
    "month names": dates('"%B %d, %Y"'),
    "short month names": dates("%d-%b-%y"),
    "time of day": dates("%Y/%m/%d 08:00:00"),
    "compact dates": dates("%Y%m%d"),
    "empty rows and columns": lambda text: text.replace("\n", ",,\n,,,,\n\n"),
    "no title": lambda text: text.split("\n", 1)[1],
    "a row of units": lambda text: text.replace("tube 2\n", "tube 2\n,Pa,Pa\n"),
    "newest first": lambda text: "\n".join(text.split("\n")[:2] + text.split("\n")[:1:-1]),
    "a repeated row": lambda text: text + text.splitlines()[-1],
}


@pytest.mark.parametrize("name", VARIANTS)
def test_files_as_spreadsheets_save_them(tmp_path, name):
    content, clean = VARIANTS[name](SAMPLE.read_text()), read_readings(SAMPLE)
    (tmp_path / "x.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    found = read_readings(tmp_path / "x.csv")
    assert [name.lower() for name in found.names] == clean.names
    np.testing.assert_equal((found.days // 1, found.pressures), (clean.days, clean.pressures))


@pytest.mark.parametrize(
    ("text", "named", "option"),
    [
        ("date,a\n01/02/2024,1\n02/02/2024,2", "line 2.*--date-order", {"date_order": "dmy"}),
        ("day;a\n1;1,234\n2;2,345", "line 2.*--decimal", {"decimal": ","}),
        ("day,a\n1,1\n2,lots", "line 3: 'lots'", None),
        ("day,a\n1,1\n2,-4", "line 3.*negative", None),
        ("day,a\n1,1\n1,2", "lines 2 and 3", None),
        ("day,a\n1,1\n2,2,5", "line 3 has more cells", None),
        ("date,a\n2024-01-01,1\n2024-02-30,2", "line 3.*date", None),
        ("1,1\n2,2", "header", None),
        ("day,a,A\n1,1,1", "two columns", None),
        ("", "no rows", None),
    ],
)
def test_what_is_ambiguous_or_wrong_is_named(tmp_path, text, named, option):
    (tmp_path / "x.csv").write_text(text)
    with pytest.raises(ValueError, match=f"x.csv: .*{named}"):
        read_readings(tmp_path / "x.csv")
    if option:
        assert np.diff(read_readings(tmp_path / "x.csv", **option).days).tolist() == [1]


def test_data_that_cannot_be_fitted_leaves_an_earlier_model_alone(cbm):
    Path("model.json").write_text("earlier")
    days = [date(2020, 1, 1) + timedelta(i) for i in range(400)]
    for rows, named in (
        ([f"{day},{i % 50 * 2},{i % 50 * 3}" for i, day in enumerate(days)], "in step"),
        ([f"{day},5,5" for day in days], "does not rise"),
        ([f"{day},{i},{i}" for i, day in enumerate(days[:9])], "9 readings"),
    ):
        Path("x.csv").write_text("\n".join(["date,a,b", *rows]))
        status, _, err = cbm("fit", "x.csv", "--out", "model.json")
        assert status == 2
        assert named in err
    assert Path("model.json").read_text() == "earlier"


def test_memory_stays_in_proportion(tmp_path):
    fit(read_readings(SAMPLE))
    peaks = []
    for days in (3650, 36_500):
        simulate(tmp_path / "x.csv", days)
        tracemalloc.start()
        fit(read_readings(tmp_path / "x.csv"))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 12 * peaks[0] < 100e6
