"""`cbm report`."""

import csv
import json
import shutil
from dataclasses import replace
from pathlib import Path

import pytest

from cbm_experiments.reports.scaling import group_by_series, load
from cbm_experiments.reports.study_report import every_score, summary
from cbm_experiments.studies.folder import read_runs, store_runs
from cbm_experiments.tables import percent

DATA = Path(__file__).parents[2] / "data"


def test_a_gap_that_rounds_to_zero_has_no_sign():
    assert (percent(-1e-7), percent(-1e-4)) == ("0.00%", "-0.01%")


@pytest.mark.filterwarnings("default::cbm_experiments.studies.folder.DamagedRunWarning")
def test_format_1_of_runs_is_reported_and_users_text_stays_text(cbm):
    shutil.copytree(DATA / "runs-v1", "runs")
    nasty = "=1+1 <script>$\\x$|"
    for path in Path("runs").iterdir():
        path.write_text(json.dumps(json.loads(path.read_text()) | {"ladders": [nasty]}))
    Path("runs/torn.json").write_text('{"format": "cbm-r')
    status, _, err = cbm("report", "runs")
    assert status == 0
    assert "torn.json" in err
    page = Path("runs/report/report.html").read_text("utf-8")
    assert "<script" not in page
    assert "&lt;script&gt;" in page
    assert page.count("<img") == page.count('src="data:') == 4
    assert "\\<script\\>" in Path("runs/report/report.md").read_text("utf-8")
    rows = list(csv.DictReader(Path("runs/report/results.csv").read_text("utf-8").splitlines()))
    assert {row["ladder"] for row in rows} == {"'" + nasty}
    optimal = next(row for row in rows if row["policy"] == "optimal")
    assert float(optimal["cost_rate"]) == pytest.approx(1.604329, 1e-6)
    assert "ppo" in {row["policy"] for row in rows}


def test_both_layouts_give_one_report():
    old, new = (
        every_score(group_by_series(load(DATA / name)).items()) for name in ("runs-v1", "runs-v2")
    )
    assert old == new
    assert len(new.rows) == 5


def test_a_median_is_over_seeds_and_never_mixes_budgets(tmp_path):
    _, ppo = read_runs(DATA / "runs-v2").values()
    score = ppo.scores["ppo"]

    def run(seed, gap, steps):
        return replace(
            ppo,
            name=f"{steps}-{seed}",
            job=replace(ppo.job, seed=seed),
            settings={"steps": steps},
            scores={"ppo": replace(score, cost_rate=(1 + gap) * score.reference_rate, gap=gap)},
        )

    store_runs(tmp_path, [run(0, 0.1, 1), run(1, 0.9, 1), run(2, 0.2, 1), run(0, 0.05, 2)])
    header, (row,) = summary(group_by_series(load(tmp_path))["x"])
    assert (header[-2:], row[-2:]) == (["ppo", "ppo #2"], ["20.00%", "5.00%"])
