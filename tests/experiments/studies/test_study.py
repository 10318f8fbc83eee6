"""Studies: resuming, failures, clusters and study files."""

import json
import os
import shutil
import subprocess
import sys
import time
import tomllib
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import pytest
from distributed import Client

from cbm_agents.training import AGENTS as AGENT_NAMES
from cbm_envs.registry import SCALING_SERIES
from cbm_experiments.studies.cluster import run_on_dask
from cbm_experiments.studies.execution import attempt
from cbm_experiments.studies.folder import read_runs
from cbm_experiments.studies.jobs import Job
from cbm_experiments.studies.study_file import read_study
from cbm_experiments.suites.suite import find_suite

AGENTS = """
import os, pathlib, time

def good(env, steps, seed):
    with open(os.environ["CALLS"], "a") as log:
        log.write(f"{seed} {os.getppid()}\\n")
    while seed == 2 and pathlib.Path(os.environ["CALLS"] + ".hold").exists():
        time.sleep(0.05)
    return lambda levels: levels >= 3 + seed % 2

def forks(env, steps, seed):
    import gymnasium as gym
    from cbm_envs.runtime.threads import n_threads

    envs = gym.make_vec(env.spec, 1, "async")
    envs.reset(seed=seed)
    envs.step(envs.action_space.sample())
    envs.close()
    assert n_threads(1e12) == 1
    return lambda levels: levels >= 4

def hungry(env, steps, seed):
    ballast = b"x" * 500_000_000
    time.sleep(120)

def raises(env, steps, seed):
    raise KeyError("broken")

def dies(env, steps, seed):
    os._exit(1)
"""
STUDY = """
agents = {agents}
seeds = {seeds}

[[ladder]]
name = "größe"
rungs = [{{ id = "cbm/LoadSharing-v0", parameters = {{ rate = [0.6, 0.8] }} }}]
"""


@pytest.fixture
def study(cbm, tmp_path, monkeypatch):
    monkeypatch.setenv("CALLS", str(tmp_path / "calls"))
    Path("trial_agents.py").write_text(AGENTS)

    def write(*agents, seeds=4):
        names = json.dumps([f"trial_agents:{name}" for name in agents])
        Path("study.toml").write_text(STUDY.format(agents=names, seeds=seeds), "utf-8")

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
    return set(Path("runs/study/runs.jsonl").read_text().splitlines())


def start(*words, **options):
    return subprocess.Popen(
        [sys.executable, "-m", "cbm_experiments", "scale", "study.toml", *words], **options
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
    assert before < stored()
    record = json.loads(max(stored()))
    assert record["job"]["parameters"] == {"rate": [0.6, 0.8]}
    assert {"numpy", "cbm-envs"} <= record["versions"].keys()
    assert cbm("scale", "study.toml", "--json")[1]["ran"] == 0


def test_a_study_goes_seed_by_seed_and_does_what_a_suite_shares_once(study, in_process):
    Path("small.toml").write_text(
        'steps = 70\nseeds = 2\ntasks = ["cbm/Fleet4-v0", "cbm/Tubes-v0"]'
    )
    Path("study.toml").write_text("""
        agents = ["trial_agents:good", "trial_agents:forks"]
        seeds = 3
        steps = { "trial_agents:good" = 70 }
        ladder = [{ name = "x", rungs = ["cbm/Fleet4-v0", "cbm/Fleet8-v0"] }]
        suite = [{ name = "small.toml" }]
    """)
    entries, (suite,) = read_study(Path("study.toml"))
    seeds = [job.seed for job, _ in entries]
    assert seeds == sorted(seeds)
    shared = {job.title for job, series_names in entries if series_names and job.scoring_steps}
    good = [f"trial_agents:good seed {seed}" for seed in (0, 1)]
    assert shared == {f"cbm/Fleet4-v0 {who}" for who in ["baselines", *good]}
    assert len(entries) == 2 * (1 + 2 * 3) + 2 + 2 * suite.size - 3


def test_the_published_study_leaves_no_cell_empty():
    plan = tomllib.loads((Path(__file__).parents[3] / "experiments" / "study.toml").read_text())
    suite = plan["suite"][0]
    assert set(suite["agents"]) >= AGENT_NAMES.keys()
    assert set(plan["agents"]) >= AGENT_NAMES.keys() - {"dqn"}
    assert plan["steps"]["ppo"] == find_suite(suite["name"]).steps  # or no run would be shared
    listed = {series["name"]: series for series in plan["scaling_series"]}
    for name, ids in SCALING_SERIES.items():  # each in full
        sizes = listed[name].get("sizes", ids)
        assert [x if isinstance(x, str) else x["id"] for x in sizes] == list(ids)


def test_the_published_runs_keep_their_names():
    folder = Path(__file__).parents[3] / "experiments"
    entries = read_study(folder / "study.toml").entries
    assert {job.name() for job, _ in entries} == read_runs(folder / "results" / "study").keys()


def test_a_failed_run_does_not_end_the_rest(cbm, study):
    study("dies", "raises", "good", seeds=[7])
    status, data, _ = cbm("scale", "study.toml", "--workers", 1, "--json")
    assert status == 1
    assert sorted(why[:11] for why in data["failed"].values()) == ["KeyError: '", "its process"]
    assert len(stored()) == 2


class Cluster:
    """A Dask scheduler on this machine's loopback, and workers that each have their own folder."""

    def __init__(self, folder):
        self.folder, self.processes = folder, []

    def start(self):
        card = self.folder / "scheduler.json"
        self.launch("dask_scheduler", "--port", "0", "--scheduler-file", card)
        wait_until(lambda: card.exists() and card.read_text().endswith("}"))
        self.address = json.loads(card.read_text())["address"]
        assert self.address.startswith("tcp://127.0.0.1:")

    def launch(self, module, *words):
        home = self.folder / f"node{len(self.processes)}"
        home.mkdir()
        shutil.copy("trial_agents.py", home)
        command = [sys.executable, "-m", f"distributed.cli.{module}", "--host", "127.0.0.1", *words]
        own = os.environ | {"CBM_CACHE_DIR": str(home)}
        own.pop("CBM_THREADS", None)
        quiet = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        self.processes.append(subprocess.Popen(command + quiet, cwd=home, env=own))
        return self.processes[-1]

    def add_worker(self, *words):
        return self.launch("dask_worker", self.address, *words)

    def run_study(self):
        """Returns once the scheduler has its jobs."""
        self.processes.append(study := start("--scheduler", self.address, stdout=subprocess.PIPE))
        with Client(self.address, set_as_default=False) as client:
            wait_until(
                lambda: client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))
            )
        return study


@pytest.fixture
def cluster(study, tmp_path):
    cluster = Cluster(tmp_path)
    try:
        cluster.start()
        yield cluster
    finally:
        for process in cluster.processes:
            process.kill()
            process.communicate()


DASK_LEAKS = pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)


@DASK_LEAKS
def test_a_dask_cluster_survives_losing_a_worker(cluster, tmp_path):
    Path("calls.hold").touch()
    workers = [cluster.add_worker("--nthreads", "1", "--no-nanny") for _ in range(2)]
    client = cluster.run_study()
    wait_until(lambda: 2 in dict(calls()))
    (victim,) = [process for process in workers if process.pid == dict(calls())[2]]
    victim.kill()
    victim.wait()
    Path("calls.hold").unlink()
    assert client.wait(120) == 0
    assert len(stored()) == 5
    assert len({pid for seed, pid in calls() if seed == 2}) == 2
    assert not list(tmp_path.glob("*/runs"))


@DASK_LEAKS
def test_dask_workers_that_join_late_are_checked_limited_and_may_start_processes(
    cluster, study, cbm
):
    study("forks", seeds=1)
    client = cluster.run_study()
    crowded = cluster.add_worker("--nthreads", "2", "--no-nanny")
    assert client.communicate(timeout=120)[0].count(b"--nthreads 1") == 2
    assert client.returncode == 1
    status, _, err = cbm("scale", "study.toml", "--scheduler", cluster.address)
    assert status == 2  # now that it is there from the start
    assert "--nthreads 1" in err
    assert not Path("runs").exists()

    crowded.terminate()
    crowded.wait()
    cluster.add_worker("--nthreads", "1")  # by default under a nanny, as a daemon
    status, data, _ = cbm("scale", "study.toml", "--scheduler", cluster.address, "--json")
    assert (status, data["failed"], len(stored())) == (0, {}, 2)

    Path("small.toml").write_text('steps = 9\nseeds = 2\ntasks = ["cbm/LoadSharing-v0"]')
    words = "--suite", "small.toml", "--agent", "trial_agents:forks", "--json"
    (found,) = cbm("bench", *words, "--scheduler", cluster.address)[1]["agents"]
    assert found["iqm"] == pytest.approx(1.68953 / 1.60433 - 1, abs=1e-5)  # the threshold rule's
    assert [run["steps_taken"] for run in found["tasks"][0]["runs"]] == [1, 1]


@DASK_LEAKS
def test_a_dask_job_has_a_process_a_key_and_a_memory_limit_of_its_own(cluster, tmp_path):
    worker = cluster.add_worker("--nthreads", "1", "--no-nanny", "--memory-limit", "450MB")
    job, file = (
        Job("cbm/LoadSharing-v0", {}, "trial_agents:good"),
        tmp_path / "node1/trial_agents.py",
    )
    with closing(run_on_dask(attempt, [job], cluster.address)) as first_client:
        before = next(first_client)[1]  # that client still holds its task
        file.write_text(AGENTS.replace(">= 3 +", ">= 4 +"))
        jobs = [job, replace(job, agent="trial_agents:hungry")]
        found = {x.agent: outcome for x, outcome in run_on_dask(attempt, jobs, cluster.address)}
    after = found[job.agent]
    assert after.scores[job.agent].cost_rate == pytest.approx(1.68953, abs=1e-5)
    assert before.scores[job.agent].cost_rate > 1.7
    assert after.source != before.source
    assert "memory limit, 0.45 GB" in found["trial_agents:hungry"].reason
    assert worker.poll() is None


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_study_files_saved_on_windows_are_read_or_refused(study, in_process, encoding):
    expected, text = read_study(Path("study.toml")), Path("study.toml").read_text("utf-8")
    Path("study.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    if encoding == "utf-8-sig":
        assert read_study(Path("study.toml")) == expected
    else:
        with pytest.raises(ValueError, match=r"study\.toml.*Save the file as UTF-8"):
            read_study(Path("study.toml"))


def test_settings_are_inherited_under_either_spelling_of_the_keys(tmp_path):
    text = """
        agents = ["dqn"]
        steps = 1e3
        [[ladder]]
        name = "x"
        seeds = [5]
        rungs = ["cbm/Fleet4-v0", { id = "cbm/Fleet8-v0", steps = { dqn = 7 }, curve = 0 }]
    """
    expected = [
        Job("cbm/Fleet4-v0"),
        Job("cbm/Fleet8-v0"),
        Job("cbm/Fleet4-v0", {}, "dqn", 5, 1000, 4),
        Job("cbm/Fleet8-v0", {}, "dqn", 5, 7, 0),
    ]
    for spelt in (text, text.replace("ladder", "scaling_series").replace("rungs", "sizes")):
        (tmp_path / "s.toml").write_text(spelt)
        assert read_study(tmp_path / "s.toml").entries == [(job, ("x",)) for job in expected]


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ("seeds = 4", "seed = 4", "Did you mean 'seeds'"),
        ("seeds = 4", "seeds = -1", "seeds"),
        ("seeds = 4", "steps = 1e30", "steps"),
        ("seeds = 4", "seeds = 1e4\n" + '[[ladder]]\nname = "fleet"\n' * 3, "100,000 runs"),
        ("seeds = 4", "seeds = ", "line 3"),
        ("rate =", "rat =", "Did you mean 'rate'"),
        ("rungs", "# rungs", "unknown scaling series"),
        ("rungs", 'sizes = ["cbm/Fleet4-v0"]\nrungs', "ladder 1 sizes"),
        ("seeds = 4", "steps = { ppo = true }", "steps ppo: steps must be a number"),
        ("{ id =", "{ agents = 3, id =", "ladder 1 rungs 1 agents"),
        (":good", ":god", "god"),
    ],
)
def test_a_bad_study_is_refused_before_anything_runs(cbm, study, in_process, old, new, named):
    Path("study.toml").write_text(Path("study.toml").read_text("utf-8").replace(old, new), "utf-8")
    status, _, err = cbm("scale", "study.toml")
    assert status == 2
    assert "study.toml" in err
    assert named in err
    assert not Path("runs").exists()
