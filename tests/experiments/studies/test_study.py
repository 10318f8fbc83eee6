"""Studies: resuming, failures, clusters and reports."""

import csv
import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest

from cbm_experiments.studies.study import read_study

AGENTS = """
import os, pathlib, time

def good(env, steps, seed):
    with open(os.environ["CALLS"], "a") as log:
        log.write(f"{seed} {os.getpid()}\\n")
    while seed == 2 and pathlib.Path(os.environ["CALLS"] + ".hold").exists():
        time.sleep(0.05)
    return lambda levels: levels >= 3 + seed % 2

def raises(env, steps, seed):
    raise KeyError("no luck")

def dies(env, steps, seed):
    os._exit(1)
"""
STUDY = """
agents = {agents}
seeds = 4

[[ladder]]
name = "größe"
rungs = [{{ id = "cbm/LoadSharing-v0", parameters = {{ rate = [0.6, 0.8] }} }}]
"""


@pytest.fixture
def study(cbm, tmp_path, monkeypatch):
    monkeypatch.setenv("CALLS", str(tmp_path / "calls"))
    Path("trial_agents.py").write_text(AGENTS)

    def write(*agents):
        names = json.dumps([f"trial_agents:{name}" for name in agents])
        Path("study.toml").write_text(STUDY.format(agents=names), "utf-8")

    write("good")
    return write


def calls():
    lines = Path("calls").read_text().splitlines() if Path("calls").exists() else []
    return [tuple(map(int, line.split())) for line in lines]


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def stored():
    return {path.name: path.read_bytes() for path in Path("runs/study").glob("*.json")}


def start(*words):
    return subprocess.Popen(
        [sys.executable, "-m", "cbm_experiments", "scale", "study.toml", *words]
    )


def test_a_killed_study_resumes_with_nothing_lost_or_repeated(cbm, study):
    Path("calls.hold").touch()
    with start("--workers", "1") as process:
        wait_until(lambda: len(calls()) == 3)
        process.kill()
    before = stored()
    assert len(before) == 3
    Path("calls.hold").unlink()
    assert cbm("scale", "study.toml", "--workers", 1, "--json")[1]["ran"] == 2
    assert [seed for seed, _ in calls()] == [0, 1, 2, 2, 3]
    assert before.items() < stored().items()
    record = json.loads(stored()[max(stored())])
    assert record["job"]["parameters"] == {"rate": [0.6, 0.8]}
    assert {"numpy", "cbm-envs"} <= record["versions"].keys()
    assert cbm("scale", "study.toml", "--json")[1]["ran"] == 0


def test_a_failed_run_does_not_end_the_rest(cbm, study):
    study("dies", "raises", "good")
    Path("study.toml").write_text(
        Path("study.toml").read_text("utf-8").replace("= 4", "= [7]"), "utf-8"
    )
    status, data, _ = cbm("scale", "study.toml", "--workers", 1, "--json")
    assert status == 1
    assert sorted(why[:11] for why in data["failed"].values()) == ["KeyError: '", "its process"]
    assert len(stored()) == 2


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
def test_a_dask_cluster_survives_losing_a_worker(study, tmp_path):
    def launch(module, folder, *words):
        (tmp_path / folder).mkdir()
        shutil.copy("trial_agents.py", tmp_path / folder)
        command = [sys.executable, "-m", f"distributed.cli.{module}", "--host", "127.0.0.1", *words]
        own = os.environ | {"CBM_CACHE_DIR": str(tmp_path / folder)}
        quiet = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        processes.append(subprocess.Popen(command + quiet, cwd=tmp_path / folder, env=own))

    processes, card = [], tmp_path / "scheduler.json"
    Path("calls.hold").touch()
    try:
        launch("dask_scheduler", "scheduler", "--port", "0", "--scheduler-file", card)
        wait_until(lambda: card.exists() and card.read_text().endswith("}"))
        address = json.loads(card.read_text())["address"]
        assert address.startswith("tcp://127.0.0.1:")
        for folder in ("first", "second"):
            launch("dask_worker", folder, address, "--nthreads", "1", "--no-nanny")
        processes.append(client := start("--scheduler", address))
        wait_until(lambda: 2 in dict(calls()))
        (victim,) = [process for process in processes if process.pid == dict(calls())[2]]
        victim.kill()
        victim.wait()
        Path("calls.hold").unlink()
        assert client.wait(120) == 0
    finally:
        for process in processes:
            process.kill()
            process.wait()
    assert len(stored()) == 5
    assert len({pid for seed, pid in calls() if seed == 2}) == 2
    assert not list(tmp_path.glob("*/runs"))


@pytest.mark.filterwarnings("ignore:.*Windows-1252")
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_study_files_saved_on_windows(study, encoding):
    expected, text = read_study(Path("study.toml")), Path("study.toml").read_text("utf-8")
    Path("study.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert read_study(Path("study.toml")) == expected


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ("seeds = 4", "seed = 4", "Did you mean 'seeds'"),
        ("seeds = 4", "seeds = -1", "seeds"),
        ("seeds = 4", "seeds = ", "line 3"),
        ("rate =", "rat =", "Did you mean 'rate'"),
        ("rungs", "# rungs", "unknown ladder"),
        (":good", ":god", "god"),
    ],
)
def test_a_bad_study_is_refused_before_anything_runs(cbm, study, old, new, named):
    Path("study.toml").write_text(Path("study.toml").read_text("utf-8").replace(old, new), "utf-8")
    status, _, err = cbm("scale", "study.toml")
    assert status == 2
    assert "study.toml" in err
    assert named in err
    assert not Path("runs").exists()


@pytest.mark.filterwarnings("default:.*not a whole run")
def test_format_1_of_runs_is_reported_and_users_text_stays_text(cbm, request):
    shutil.copytree(request.config.rootpath / "tests" / "data" / "runs-v1", "runs")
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
