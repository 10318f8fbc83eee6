"""Suites' files."""

import shutil
from pathlib import Path

import pytest

from cbm_experiments.suites import suite as suites
from cbm_experiments.suites.suite import Suite, Task, find_suite, store_suite, stored_suites

DATA = Path(__file__).parents[2] / "data" / "suite-v1"
SAMPLE = Suite(
    "small",
    1000,
    (0, 1),
    (Task("cbm/LoadSharing-v0", {}, 5000), Task("cbm/Series-v0", {"scale": [0.5, 0.2]}, 8000)),
)


def test_format_1_opens_whole_and_is_stored_whole(tmp_path):
    assert find_suite("small.toml", DATA) == SAMPLE
    store_suite(tmp_path, SAMPLE)
    assert list(stored_suites(tmp_path)) == list(stored_suites(DATA)) == [SAMPLE]


def test_format_2_opens_whole_and_is_stored_whole(tmp_path):
    folder, family = DATA.with_name("suite-v2"), {"n_components": 3, "instances": "train"}
    unseen = {"scoring_steps": 5000, "context": True, "trained_on": family, "discount": 0.9}
    tasks = (
        Task("cbm/LoadSharing-v0", {}, 5000, steps=500, discount=0.9, horizon=20),
        Task("cbm/LoadSharing-v0", {"n_components": 3}, instances="test", **unseen),
        Task("cbm/LoadSharing-v0", {"n_components": 4}, instances=[0, 1], **unseen),
    )
    sample = Suite("small", 1000, (0, 1), tasks, version=2)
    assert find_suite("small.toml", folder) == sample
    assert sample.trainings == [0, 1, 1]
    store_suite(tmp_path, sample)
    assert list(stored_suites(tmp_path)) == list(stored_suites(folder)) == [sample]


def test_a_name_without_a_version_is_the_latest(monkeypatch, tmp_path):
    assert find_suite("core").seeds == (0, 1, 2, 3, 4)
    for name in ("x-v2", "x-v10", "x-v1"):
        (tmp_path / name).mkdir()
        shutil.copy(DATA / "small.toml", tmp_path / name / "suite.toml")
    monkeypatch.setattr(suites, "DATA", tmp_path)
    assert (find_suite("x").name, find_suite("x-v2").name) == ("x-v10", "x-v2")
    (tmp_path / "x-v2" / "runs.jsonl").touch()
    assert find_suite("x").name == "x-v2"  # until a later one has results too


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ("version = 1", "version = 3", "version 3"),
        ("\nsteps = 1000", "", "steps: Field required"),
        ("\nsteps = 1000", "\nsteps = 0", "steps must be at least 1"),
        ("seeds = 2", "seed = 2", "Did you mean 'seeds'"),
        ("seeds = 2", "seeds = [1, 1]", "different seeds"),
        ("seeds = 2", "seeds = []", "different seeds"),
        ("seeds = 2", "seeds = ", "line 4"),
        ("= 8000", "= 8", "scoring_steps must be at least"),
        ("scale", "scal", "task 2: .*Did you mean 'scale'"),
        ('"cbm/LoadSharing-v0",', '"cbm/Fleet4-v0", "cbm/Fleet4-v0",', "task 2.*twice"),
        ('"cbm/LoadSharing-v0",', "3,", "tasks 1: expected an id or a table, got 3"),
    ],
)
def test_a_bad_suite_is_refused_by_name(tmp_path, old, new, named):
    (tmp_path / "bad.toml").write_text((DATA / "small.toml").read_text().replace(old, new))
    with pytest.raises(ValueError, match=f"bad.toml: .*{named}"):
        find_suite("bad.toml", tmp_path)


@pytest.mark.parametrize(
    ("words", "named"),
    [
        ("--suite cor", "Did you mean 'core'"),
        ("--suite missing.toml", "missing.toml"),
        ("--suite core-v1.toml", "rename"),
        ("--suite core cbm/Fleet4-v0", "no id"),
        ("--suite core --out file/within", "cannot write"),
    ],
)
def test_a_bad_request_is_refused_before_any_work(cbm, words, named):
    Path("file").touch()
    status, out, err = cbm("bench", "--agent", "json:loads", *words.split())
    assert (status, out) == (2, "")
    assert named in err
    assert not Path("runs").exists()
