"""`cbm bench --suite`, and the report of its runs."""

import csv
import shutil
import sys
from pathlib import Path

import gymnasium as gym
import pytest
from scipy.stats import trim_mean

from cbm_baselines import evaluate
from cbm_experiments.reports.scaling import load
from cbm_experiments.reports.standings import standings
from cbm_experiments.suites import suite as suites
from tools.manual.proven_gaps import suite_row
from tools.manual.results import suite_section, to_ship

PENALTIES = (30, 60, 150, 300)
TASKS = ", ".join(
    f'{{id = "cbm/LoadSharing-v0", parameters = {{penalty = {x}}}}}' for x in PENALTIES
)
AGENTS = """
import os
import gymnasium as gym
from cbm_agents import UnsuitableError

def honest(env, steps, seed, report_policy=lambda done, policy: None):
    envs = gym.make_vec(env.spec, num_envs=steps // 10)
    levels = envs.reset(seed=seed)[0]
    for done in range(1, 11):
        levels = envs.step(levels >= 4)[0]
        report_policy(0, lambda levels: levels >= 1 + (done > 4))
    return lambda levels: levels >= 3 + seed

def greedy(env, steps, seed):
    return honest(env, steps * (1 + seed), seed)

def picky(env, steps, seed):
    if env.spec.kwargs["penalty"] == 30:
        raise UnsuitableError("too hard")
    if env.spec.kwargs["penalty"] == 60 and seed == 1 and os.path.exists("fail"):
        raise KeyError("broken")
    return lambda levels: levels >= 3 + seed

honest.model_free = greedy.model_free = True
"""


def gaps_at(*thresholds):
    envs = [gym.make("cbm/LoadSharing-v0", penalty=penalty) for penalty in PENALTIES]
    return [[evaluate(env, lambda x, at=at: x >= at).gap for at in thresholds] for env in envs]


@pytest.fixture
def bench(cbm, in_process):
    Path("candidates.py").write_text(AGENTS)
    Path("small.toml").write_text(f"steps = 100\nseeds = 2\ntasks = [{TASKS}]")

    def run(agents, *words, suite="small.toml"):
        names = ",".join(f"candidates:{name}" for name in agents.split())
        return cbm("bench", "--suite", suite, "--agent", names, "--workers", 1, *words)

    yield run
    sys.modules.pop("candidates", None)


def test_a_suite_gives_one_number_resumes_and_is_reported(bench, cbm):
    status, data, _ = bench("honest greedy", "--json")
    honest, greedy = data["agents"]
    expected = trim_mean(gaps_at(3, 4), 0.25, axis=None)
    assert (status, data["ran"], honest["kind"]) == (0, 16, "model-free")
    assert honest["interval"][0] < honest["iqm"] == pytest.approx(expected)
    assert [x["gap"] for x in honest["tasks"]] == pytest.approx([sum(x) / 2 for x in gaps_at(3, 4)])
    assert (honest["over_budget"], greedy["over_budget"]) == (False, True)
    assert [run["steps_taken"] for run in greedy["tasks"][0]["runs"]] == [100, 200]
    assert bench("honest greedy", "--json")[1] == data | {"ran": 0}

    text = bench("greedy honest")[1]
    assert f"{expected:.2%}" in text
    assert text.index("8 of 8") < text.index("200, OVER BUDGET")
    assert "over budget in 4 of 8 runs" in text
    assert "has changed" not in text
    Path("candidates.py").write_text(AGENTS + "# better")
    assert "has changed since 8 of these runs" in bench("honest")[1]

    found = {
        x.agent: x for x in standings(suites.find_suite("small.toml"), load(Path("runs/small")))
    }
    steps, means = zip(*found["candidates:honest"].curve(), strict=True)
    first, second = (trim_mean(gaps_at(at, at), 0.25, axis=None) for at in (1, 2))
    assert steps == (20, 40, 60, 80, 100)
    assert means == pytest.approx([first, first, second, second, expected])

    assert f"{expected:.2%}" in cbm("report", "runs/small")[1]
    assert Path("runs/small/report/report.html").read_text("utf-8").count("<img") == 2
    assert "(suite-small.png)" in Path("runs/small/report/report.md").read_text("utf-8")
    rows = list(csv.DictReader(Path("runs/small/report/results.csv").read_text().splitlines()))
    assert (len(rows), sum(row["over_budget"] == "True" for row in rows)) == (16, 4)


def test_runs_that_are_not_applicable_or_fail_count_as_the_worst(bench):
    Path("fail").touch()
    status, text, _ = bench("picky")
    assert status == 1
    for words in (
        "not applicable",
        "infinite (1 of 2)",
        "5 of 8",
        "too hard",
        "broken",
        "not counted",
    ):
        assert words in " ".join(text.split())
    assert "picky.model_free = True" in text
    assert bench("picky", "--json")[1]["agents"][0]["iqm"] is None
    Path("fail").unlink()
    status, data, _ = bench("picky", "--json")
    (found,) = data["agents"]
    assert (status, data["ran"], found["runs_scored"], found["kind"]) == (0, 1, 6, "undeclared")
    assert found["iqm"] == pytest.approx(trim_mean([[9, 9], *gaps_at(3, 4)[1:]], 0.25, axis=None))


def test_other_terms_are_a_trial_and_other_scoring_steps_are_other_runs(bench):
    data = bench("honest", "--seeds", 1, "--json")[1]
    assert (data["suite"], data["agents"][0]["interval"]) == ("small-trial", None)
    assert "This is a trial" in bench("honest", "--seeds", 1)[1]
    assert bench("honest", "--steps", 100, "--json")[1]["ran"] == 4
    Path("small.toml").write_text(
        f"steps = 100\nseeds = 1\nscoring_steps = 9000\ntasks = [{TASKS}]"
    )
    assert bench("honest", "--json")[1]["ran"] == 4


def test_a_studys_results_are_shipped_and_stand_beside_a_users(bench, cbm, monkeypatch):
    home = Path("data/core-v1")
    home.mkdir(parents=True)
    shutil.copy("small.toml", home / "suite.toml")
    monkeypatch.setattr(suites, "DATA", Path("data"))
    Path("study.toml").write_text("""
        agents = ["candidates:honest"]
        suite = [{ name = "core" }]
        ladder = [{ name = "x", rungs = ["cbm/LoadSharing-v0"], agents = [] }]
    """)
    assert cbm("scale", "study.toml")[0] == 0
    core, runs = suites.find_suite("core"), load(Path("runs/study"))
    (home / "runs.jsonl").write_text(to_ship(Path("runs/study"), core))

    picky, honest, rule = bench("picky", "--json", suite="core")[1]["agents"]
    assert [x["shipped"] for x in (picky, honest, rule)] == [False, True, True]
    assert honest["iqm"] == pytest.approx(trim_mean(gaps_at(3, 4), 0.25, axis=None))
    assert (rule["agent"], rule["kind"]) == ("best rule", "told more")  # JSON for privileged
    assert 0 <= rule["iqm"] < honest["iqm"]
    assert "candidates:honest (shipped)" in cbm("bench", "--suite", "core", "--agent", "none")[1]
    assert "(shipped)" not in bench("picky", "--out", "runs/core-v1")[1]  # the same, but not ours
    assert suite_row(runs, core)[3] == f"{rule['iqm']:.2%}"
    assert f"| model-free | {honest['iqm']:.2%} |" in suite_section(runs, core)
