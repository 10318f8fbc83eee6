"""Whatever a user's agent does to its process or its files, the command keeps its results."""

import hashlib
import json
import os
import py_compile
import signal
import sys
import time
from functools import partial
from pathlib import Path

import pytest
from threadpoolctl import threadpool_info

from cbm_experiments.cli import main
from cbm_experiments.studies.agent_files import check_agents, import_agent
from cbm_experiments.studies.folder import read_runs
from cbm_experiments.studies.worker import call_in_worker

UNRULY = """
import ctypes, os, signal, sys

os.write(1, b"imported\\n")
os.makedirs("home", exist_ok=True)
os.chdir("home")

def moves(env, steps, seed):
    assert os.path.basename(os.getcwd()) == "home"
    os.makedirs("elsewhere", exist_ok=True)
    os.chdir("elsewhere")
    os.write(1, b"epoch 1\\n")
    ctypes.CDLL(None).puts(b"written only at exit")
    return lambda levels: levels >= 4

def ends(env, steps, seed):
    os._exit(0) if seed else sys.exit(0)
"""


def digest(text):
    return hashlib.sha256(text.encode()).hexdigest()[:10]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    return tmp_path


@pytest.mark.parametrize("workers", ["1", "2"])
def test_an_unruly_agent(folder, capfd, workers):
    Path("unruly.py").write_text(UNRULY)
    Path("s.toml").write_text('steps = 9\nseeds = 2\ntasks = ["cbm/LoadSharing-v0"]')
    words = "bench --suite s.toml --agent unruly:moves,unruly:ends --out out --json --workers"
    assert main([*words.split(), workers]) == 1
    data = json.loads(capfd.readouterr().out)
    assert data["agents"][0]["iqm"] == pytest.approx(1.68953 / 1.60433 - 1, abs=1e-5)
    assert sorted(data["failed"].values()) == [
        "SystemExit: 0",
        "its process ended with status 0 before it gave a result",
    ]
    assert len(read_runs(folder / "out")) == 2


@pytest.mark.parametrize(
    ("code", "said"),
    [("import os; os._exit(0)", "status 0"), ("def (", r"SyntaxError.*unruly\.py, line 1")],
)
def test_an_agent_that_cannot_be_imported(folder, code, said):
    Path("unruly.py").write_text(code)
    with pytest.raises(ValueError, match=f"cannot import unruly:train: .*{said}"):
        check_agents(["unruly:train"])


def die_and_leave_a_child(path):
    if os.fork():
        signal.raise_signal(signal.SIGTERM)
    for _ in range(600):
        time.sleep(0.1 * (not path.exists()))
    if not path.exists():
        path.with_name("gave up").touch()
    os._exit(0)


def test_a_signal_is_named_and_an_orphan_is_not_waited_for(tmp_path):
    failure = call_in_worker(partial(die_and_leave_a_child, tmp_path / "done"))
    (tmp_path / "done").touch()
    assert "signal 15" in failure.reason
    assert not (tmp_path / "gave up").exists()


def test_a_worker_limits_the_blas_that_it_has_loaded(monkeypatch):
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)
    assert {x["num_threads"] for x in call_in_worker(threadpool_info, one_thread=True)} == {1}


def test_the_stamp_is_of_the_code_that_runs(folder, in_process):
    file = Path("edited.py")
    file.write_text("LIMIT = 1")
    py_compile.compile(file, invalidation_mode=py_compile.PycInvalidationMode.TIMESTAMP)
    then = file.stat().st_mtime
    file.write_text("LIMIT = 2")
    os.utime(file, (then, then))  # so the stale bytecode passes for fresh
    assert import_agent("edited:train").source == digest("LIMIT = 2")
    assert sys.modules["edited"].LIMIT == 2
    file.write_text("LIMIT = 30")
    assert import_agent("edited:train").source == digest("LIMIT = 2")
