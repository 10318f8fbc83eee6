"""What is run later in a folder takes nothing from the report of what was run there before."""

import csv
import json
import re
import shutil
import sys
from pathlib import Path

import pytest
from matplotlib.figure import Figure

from cbm_experiments.reports import study_report
from cbm_experiments.reports.document import Heading, as_markdown
from cbm_experiments.reports.drawing import render
from cbm_experiments.reports.scaling import all_sizes, group_by_series, load
from cbm_experiments.suites.suite import DamagedSuiteWarning, stored_suites
from cbm_experiments.tables import spreadsheet

ID = "cbm/LoadSharing-v0"
RULE = "def train(env, steps, seed):\n    return lambda levels: levels >= 2 + seed\n"
SUITE = f'steps = 10\nseeds = 2\nscoring_steps = 2560\ntasks = ["{ID}"]\n'
STUDY = (
    f'agents = ["rule:train"]\nsteps = 10\nladder = [{{ name = "a", rungs = ["{ID}"] }}]\nseeds = 2'
)
BENCH = f"bench {ID} --agent rule:train --steps 10"
ON_SUITE = "bench --agent rule:train --suite"


@pytest.fixture
def run(cbm, in_process, monkeypatch):
    """Run a command into the one folder, and return the rows of the report after it."""
    monkeypatch.setattr(study_report, "as_html", lambda *_: "")  # drawing takes seconds
    monkeypatch.setattr(study_report, "save", lambda *_: None)
    monkeypatch.setattr("cbm_experiments.reports.drawing.save", lambda *_: None)
    Path("rule.py").write_text(RULE)
    Path("a.toml").write_text(STUDY)
    Path("b.toml").write_text(STUDY.replace('"a"', '"b"').replace("seeds = 2", "seeds = 1"))
    Path("s.toml").write_text(SUITE)
    Path("t.toml").write_text(SUITE.replace("2560", "5120"))

    def run(line):
        assert cbm(*line.split(), "--out", "out", "--workers", 1)[0] == 0
        assert cbm("report", "out")[0] == 0
        with Path("out/report/results.csv").open(newline="", encoding="utf-8") as file:
            keys = "ladder", "policy", "seed", "steps", "cost_rate"
            return {tuple(row[key] for key in keys) for row in csv.DictReader(file)}

    return run


def test_each_command_only_adds_to_the_report(run, monkeypatch):
    monkeypatch.setattr(study_report.Picture, "draw", lambda _: None)
    before = set()
    for line in [
        "scale a.toml",
        "scale b.toml",
        f"{ON_SUITE} s.toml",
        BENCH,
        f"{ON_SUITE} t.toml",
        f"{ON_SUITE} s.toml --steps 20",
        f"{ON_SUITE} s.toml --steps 30",
    ]:
        assert before < (before := run(line)), line
    assert {row[0] for row in before} == {"a", "b", "bench", "s", "t", "s-trial", "s-trial-2"}
    assert run("scale a.toml") == run(f"{ON_SUITE} s.toml --steps 30") == before
    (size,) = all_sizes(group_by_series(load(Path("out"))))
    assert [[row.seed for row in line.rows] for line in size.agents] == [[0, 1]]


def test_a_study_file_that_is_used_again_for_less_leaves_its_old_series_whole(run):
    before = run("scale a.toml")
    shutil.copy("b.toml", "a.toml")
    assert before < run("scale a.toml")


def test_a_trial_of_an_edited_agent_stands_beside_the_first(run):
    before = run(BENCH)
    assert run(BENCH) == before
    Path("rule.py").write_text(RULE.replace("2 +", "4 +"))
    del sys.modules["rule"]
    ((_, policy, *_, cost),) = run(BENCH) - before
    assert (policy, float(cost)) == ("rule:train #2", pytest.approx(1.68953, abs=1e-5))


@pytest.mark.parametrize("command", ["bench", "suite"])
def test_a_new_fit_in_a_model_file_stands_beside_the_first(run, request, command):
    model = json.loads((request.config.rootpath / "tests/data/wear-model-v1.json").read_text())
    Path("m.json").write_text(json.dumps(model))
    Path("next.json").write_text(json.dumps(model | {"scale": 2 * model["scale"]}))
    Path("rule.py").write_text(
        "import shutil, numpy as np\n"
        "def train(env, steps, seed):\n"
        "    shutil.copy('next.json', 'm.json')\n"
        "    return lambda levels: np.c_[levels >= 6, np.ones(len(levels), int)]\n"
    )
    limit = model["start"] - 20 * model["scale"]
    parameters = f'{{ model_file = "m.json", failure_threshold = {limit}, n_components = 1 }}'
    task = f'{{ id = "cbm/Series-v0", parameters = {parameters} }}'
    Path("s.toml").write_text(SUITE.replace(f'"{ID}"', task))
    line = f"{ON_SUITE} s.toml"
    if command == "bench":
        line = "bench cbm/Series-v0 model_file=m.json n_components=1 --agent rule:train"
        line += f" failure_threshold={limit} --seeds 2"
    first = run(line)
    both = run(line)
    assert first < both
    # Within a command both seeds had one fit, though the first of them replaced the file.
    for rows in (first, both - first):
        costs = [row[-1] for row in rows if row[1] == "rule:train"]
        assert (len(costs), len(set(costs))) == (2, 1)


def test_suites_of_any_name_have_a_picture_each(run):
    for name in ("насос", "мотор", "x" * 250):
        shutil.copy("s.toml", f"{name}.toml")
        run(f"{ON_SUITE} {name}.toml --seeds 1")
    pictures = re.findall(r"\]\((.+\.png)\)", Path("out/report/report.md").read_text("utf-8"))
    assert len(set(pictures)) == 3
    assert max(map(len, pictures)) < 255


def test_a_damaged_suite_costs_only_itself(run):
    run(f"{ON_SUITE} s.toml")
    Path("out/suites/t.json").write_bytes(b"\xff")
    with pytest.warns(DamagedSuiteWarning, match="t.json"):
        assert [suite.name for suite in stored_suites(Path("out"))] == ["s"]


def test_users_text_stays_text():
    cells = ["x\r=3+3", "y\n=1", "\r@z", 'a,"b"']
    lines = spreadsheet(["h"], [[cell] for cell in cells]).splitlines(keepends=True)
    assert list(csv.reader(lines)) == [["h"], ["x\r=3+3"], ["y\n=1"], ["'\r@z"], ['a,"b"']]
    blocks = [Heading(2, "C #"), "# a\r# b", "- c", "12. d", "~~e~~", "1.5 f"]
    escaped = [r"## C \#", r"\# a # b", r"\- c", r"12\. d", r"\~\~e\~\~", "1.5 f"]
    assert as_markdown(blocks).split("\n\n") == escaped


def test_a_figure_of_very_many_rows_has_a_bounded_size(monkeypatch):
    monkeypatch.setattr("cbm_experiments.reports.drawing.MOST_PIXELS", 10**5)
    image = render(Figure(figsize=(10, 100)), "png")
    assert (int.from_bytes(image[16:20]), int.from_bytes(image[20:24])) == (100, 1000)
