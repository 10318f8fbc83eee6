"""Stored runs: both formats, damage, and several writers."""

import errno
import json
import math
import shutil
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cbm_experiments.studies.encoding import decode, encode
from cbm_experiments.studies.folder import DamagedRunWarning, read_runs, resume, store_runs
from cbm_experiments.studies.jobs import Entry, Job

DATA = Path(__file__).parents[2] / "data"
BASELINES, PPO = read_runs(DATA / "runs-v1").values()
STUDY = """
seeds = 1
steps = 50_000
[[ladder]]
name = "{}"
rungs = ["cbm/LoadSharing-v0"]
"""


def assert_holds(now, then):
    if isinstance(then, dict):
        for key in then:
            assert_holds(now[key], then[key])
    elif isinstance(then, list):
        for pair in zip(now, then, strict=True):
            assert_holds(*pair)
    else:
        assert now == then


def test_both_formats_open_whole():
    old, new = read_runs(DATA / "runs-v1"), read_runs(DATA / "runs-v2")
    assert old == new
    for path in (DATA / "runs-v1").iterdir():
        assert_holds(encode(old[path.stem]) | {"version": 1}, json.loads(path.read_text()))
    for line in (DATA / "runs-v2" / "runs.jsonl").read_text().splitlines():
        assert_holds(encode(new[json.loads(line)["name"]]), json.loads(line))


@given(gap=st.floats(allow_nan=False), text=st.text(), digits=st.integers(0, 9000))
def test_a_run_survives_strict_json(gap, text, digits):
    scores = {text: replace(PPO.scores["ppo"], gap=np.float64(gap), interval=(-math.inf, math.inf))}
    run = replace(PPO, scores=scores, series_names=(text,), n_joint_states=10**digits + 1)
    same = decode(json.loads(json.dumps(encode(run), allow_nan=False))) == run
    assert same


def test_format_1_has_null_for_an_infinite_gap():
    record = json.loads((DATA / "runs-v1" / f"{PPO.name}.json").read_text())
    record["scores"][0]["gap"] = record["curve"][0][1] = None
    run = decode(record, PPO.name)
    assert run.scores["ppo"].gap == run.curve[0].gap == math.inf


def test_a_field_that_old_runs_lack_is_stored_and_they_get_its_default():
    assert PPO.scores["ppo"].value_interval is None
    scores = {"ppo": replace(PPO.scores["ppo"], value_interval=(-math.inf, 0.5))}
    run = replace(PPO, scores=scores, not_applicable="why", series_names=("\udcff",))
    record = json.loads(json.dumps(encode(run), allow_nan=False))
    assert (record["declined"], record["ladders"], record["standard"]) == ("why", ["\udcff"], None)
    assert decode(record) == run


@pytest.mark.parametrize("layout", ["runs-v1", "runs-v2"])
def test_a_stored_study_resumes_and_follows_its_series(cbm, layout):
    shutil.copytree(DATA / layout, "runs")
    for series in ("x", "renamed"):
        Path("study.toml").write_text(STUDY.format(series))
        assert cbm("scale", "study.toml", "--out", "runs", "--json")[1]["ran"] == 0
        expected = {run.name: replace(run, series_names=(series,)) for run in (BASELINES, PPO)}
        assert read_runs(Path("runs")) == expected
    for path in (DATA / layout).glob("*.json"):
        assert (Path("runs") / path.name).read_bytes() == path.read_bytes()


def test_only_format_1_resumes_under_other_default_settings(tmp_path):
    same, longer = Entry(PPO.job, ("x",)), Entry(replace(PPO.job, steps=60_000), ("x",))
    other = Entry(Job("cbm/LoadSharing-v0", {"penalty": 1}, "ppo", 0, 50_000), ("x",))
    store_runs(tmp_path, [replace(PPO, name="under-other-settings")])
    assert resume(tmp_path, [same]) == [same]
    shutil.copy(DATA / "runs-v1" / f"{PPO.name}.json", tmp_path / "under-yet-others.json")
    assert resume(tmp_path, [same, longer, other]) == [longer, other]


def test_storing_changes_one_line_and_keeps_even_damaged_ones(tmp_path):
    store_runs(tmp_path, [PPO, BASELINES])
    path = tmp_path / "runs.jsonl"
    first, second = path.read_text().splitlines()
    foreign, torn = first[:-1] + ', "unheard of": 1}', second[:200]
    path.write_text("\r\n".join([foreign, second, torn]), "utf-8-sig")
    store_runs(tmp_path, [again := replace(PPO, seconds=9.0)])
    assert set(path.read_text().splitlines()) == {foreign, torn, json.dumps(encode(again))}
    with pytest.warns(DamagedRunWarning, match="runs.jsonl, line 2"):
        assert read_runs(tmp_path) == {BASELINES.name: BASELINES, PPO.name: again}


@pytest.mark.parametrize(
    "damage",
    [{"job": None}, {"scores": [{"policy": "x"}]}, {"n_states": "many"}, {"ladders": "x"}],
)
def test_a_run_with_a_bad_field_is_left_out(tmp_path, damage):
    (tmp_path / "runs.jsonl").write_text(json.dumps(encode(PPO) | damage))
    with pytest.warns(DamagedRunWarning, match="line 1"):
        assert read_runs(tmp_path) == {}


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_a_file_in_wide_characters_is_refused_and_left_alone(tmp_path, encoding):
    content = json.dumps(encode(PPO)).encode(encoding)
    (tmp_path / "runs.jsonl").write_bytes(content)
    with pytest.raises(ValueError, match=r"runs\.jsonl holds UTF-16.*Save the file as UTF-8"):
        store_runs(tmp_path, [BASELINES])
    assert (tmp_path / "runs.jsonl").read_bytes() == content


def test_a_later_format_is_refused(tmp_path):
    (tmp_path / "runs.jsonl").write_text(json.dumps(encode(PPO) | {"version": 99}))
    with pytest.raises(ValueError, match="line 1, has format version 99"):
        read_runs(tmp_path)


def test_a_line_in_a_code_page_is_left_out_and_never_rewritten(tmp_path):
    line = json.dumps(encode(replace(PPO, series_names=("размер",))), ensure_ascii=False)
    (tmp_path / "runs.jsonl").write_text(line, "cp1251")
    store_runs(tmp_path, [BASELINES])
    with pytest.warns(DamagedRunWarning, match="not UTF-8"):
        assert read_runs(tmp_path) == {BASELINES.name: BASELINES}
    assert line.encode("cp1251") in (tmp_path / "runs.jsonl").read_bytes().splitlines()


@pytest.mark.filterwarnings("ignore::cbm_experiments.studies.folder.DamagedRunWarning")
@pytest.mark.parametrize("byte", b"\xff\0\n7x")
def test_one_bad_byte_costs_one_run(tmp_path, byte):
    store_runs(tmp_path, [PPO, BASELINES])
    whole = (tmp_path / "runs.jsonl").read_bytes()
    places = {*range(40), *range(0, len(whole), 23), whole.index(b"\n")}
    for at in places:
        (tmp_path / "runs.jsonl").write_bytes(whole[:at] + bytes([byte]) + whole[at + 1 :])
        runs = list(read_runs(tmp_path).values())
        intact = [run for run in runs if run in (PPO, BASELINES)]
        assert intact
        assert runs == intact or byte in b"7x"  # which may make another number, or another word


@pytest.mark.parametrize("key", ["agent", "offset", "steps", "standard", "gap_range"])
def test_a_damaged_key_is_not_taken_for_a_missing_one(tmp_path, key):
    line = json.dumps(encode(PPO)).replace(f'"{key}"', f'"x{key[1:]}"')
    (tmp_path / "runs.jsonl").write_text(line)
    with pytest.warns(DamagedRunWarning, match="damaged"):
        assert read_runs(tmp_path) == {}


def test_a_block_of_zeros_costs_the_runs_that_it_covers(tmp_path):
    (tmp_path / "runs.jsonl").write_bytes(bytes(4096) + json.dumps(encode(PPO)).encode())
    assert read_runs(tmp_path) == {PPO.name: PPO}


def test_a_file_system_without_flock(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr("fcntl.flock", refuse)
    store_runs(tmp_path, [PPO])
    assert resume(tmp_path, [Entry(PPO.job, PPO.series_names)]) == []


def test_an_interrupted_write_loses_nothing(tmp_path, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    store_runs(tmp_path, [BASELINES])
    monkeypatch.setattr("os.fsync", interrupt)
    with pytest.raises(KeyboardInterrupt):
        store_runs(tmp_path, [PPO])
    monkeypatch.undo()
    assert read_runs(tmp_path) == {BASELINES.name: BASELINES}
    store_runs(tmp_path, [PPO])
    assert len(read_runs(tmp_path)) == 2


def test_studies_may_share_a_folder(tmp_path):
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda i: store_runs(tmp_path, [replace(PPO, name=f"run {i}")]), range(24)))
    assert len(read_runs(tmp_path)) == 24
