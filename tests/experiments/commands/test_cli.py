"""The `cbm` command."""

import importlib.util
import json
from pathlib import Path

import pytest


def test_list(cbm):
    rows = {row["id"]: row for row in cbm("list", "--json")[1]}
    assert rows["cbm/Fleet20-v0"]["n_states"] == 53_130
    assert rows["cbm/Fleet40-v0"]["n_joint_states"] == 6**40
    assert rows["cbm/Bridge-v1"]["reference"] == "lower bound"
    assert "60,466,176" in cbm("list")[1]


def test_solve(cbm):
    status, data, _ = cbm(
        "solve",
        "cbm/Series-v0",
        "scale=1/2,1/6",
        "--json",
        "setup_cost=47",
        "preventive_cost=[3,3]",
        "corrective_cost=53",
        "dynamics=grid",
    )
    assert status == 0
    assert data["lower"] <= 18.580137 <= data["upper"]
    assert data["n_states"] == 144
    assert data["policy"]["replace"][11][11] == 3
    text = cbm("solve", "cbm/LoadSharing-v0")[1]
    assert "1.60432" in text
    assert "B replace both" in text
    assert "stand-in" in cbm("solve", "cbm/Tubes-v0", "grid_step=10", "--horizon", 20)[1]
    assert "approximation" in cbm("solve", "cbm/Series-Continuous-v0")[1]


def test_a_number_in_a_policy_map_is_always_an_interval(cbm):
    rows = [
        x.split("|")[1].split() for x in cbm("solve", "cbm/Series-v0")[1].splitlines() if "|" in x
    ]
    assert (rows[0][0], rows[0][-1], rows[-1][-1]) == ("S", "B", "F")


@pytest.mark.filterwarnings("default::UserWarning")
def test_the_two_horizons_are_told_apart(cbm):
    assert "use --horizon" in cbm("solve", "cbm/LoadSharing-v0", "horizon=20")[2]
    assert cbm("solve", "cbm/LoadSharing-v0", "--horizon", 20)[2] == ""


def test_a_large_solve_says_what_it_takes_and_draws_no_bar_into_a_file(cbm, monkeypatch):
    monkeypatch.setattr("cbm_baselines.dp.progress.LARGE_SOLVE", 0)
    monkeypatch.setattr("cbm_baselines.dp.progress.LONG_SOLVE", 0)
    (line,) = cbm("solve", "cbm/Fleet12-v0")[2].splitlines()
    assert "6,188 states" in line
    assert "GB" in line


def test_mixed_fleet_8_solves_from_the_command(cbm):
    data = cbm("solve", "cbm/MixedFleet8-v0", "--json", "--no-cache")[1]
    assert data["n_states"] == 6**8
    assert 0 < data["upper"] - data["lower"] < 1e-6 * data["cost_rate"]
    assert data["cost_rate"] == pytest.approx(6.839232, 0.01)  # near that of the even fleet


@pytest.mark.parametrize(
    ("words", "named"),
    [
        ("solve cbm/LoadSharng-v0", "Did you mean 'cbm/LoadSharing-v0'"),
        ("solve cbm/LoadSharing-v0 rate=-1", "rate"),
        ("solve cbm/LoadSharing-v0 rate=nan", "rate must be finite"),
        ("solve cbm/LoadSharing-v0 rate=1,2,3", "rate"),
        ("solve cbm/LoadSharing-v0 rtae=1", "Did you mean 'rate'"),
        ("solve cbm/LoadSharing-v0 rate", "name=value"),
        ("solve cbm/LoadSharing-v0 --discount 2", "discount"),
        ("solve cbm/MixedFleet30-v0 penalty=301", "2.2e23 states"),
        ("solve nowhere:my/Thing-v0", "nowhere"),
        ("bench cbm/LoadSharing-v0 --agent sarsa", "sarsa"),
        ("bench cbm/LoadSharing-v0 --agent json:nothing", "nothing"),
        ("bench cbm/LoadSharing-v0 --steps 0", "--steps"),
        ("bench cbm/LoadSharing-v0 --steps 1e300", "--steps"),
        ("bench cbm/LoadSharing-v0 --seeds 1e12", "seeds must be at most"),
        ("bench --suite core --agent none --seeds 1e12", "seeds must be at most"),
        ("bench --suite core --agent ppo,dqn --seeds 1e4", "100,000 runs"),
        ("scale missing.toml", "missing.toml"),
        ("report missing", "missing"),
        ("fit missing.csv", "missing.csv"),
    ],
)
def test_bad_input_is_named_without_a_traceback(cbm, words, named):
    status, out, err = cbm(*words.split())
    assert (status, out) == (2, "")
    assert named in err
    assert "Traceback" not in err


@pytest.mark.parametrize(
    ("error", "said"),
    [
        (MemoryError(), "out of memory"),
        (ValueError(" "), "ValueError"),
        (KeyError("k"), "KeyError: 'k'"),
        (BrokenPipeError(), "BrokenPipeError"),
        (SystemExit(0), "SystemExit: 0"),
    ],
)
def test_no_error_is_blank(cbm, monkeypatch, error, said):
    def fail(arguments):
        raise error

    monkeypatch.setattr("cbm_experiments.commands.list.run", fail)
    status, out, err = cbm("list")
    assert (status, out) == (2, "")
    assert err.startswith(f"cbm: error: {said}")


def test_bench(cbm):
    Path("mine.py").write_text(
        "def agent(env, steps, seed):\n    print('noise')\n    return lambda x: x >= 3 + seed\n"
    )
    status, rows, err = cbm(
        "bench",
        "cbm/LoadSharing-v0",
        "--agent",
        "ppo,mine:agent",
        "--seeds",
        2,
        "--steps",
        "1e3",
        "--workers",
        1,
        "--out",
        "here",
        "--json",
    )
    assert status == 0
    gaps = {(row["policy"], row["seed"]): row["gap"] for row in rows}
    assert gaps["optimal", None] == 0
    assert gaps["mine:agent", 1] == pytest.approx(gaps["threshold", None])
    assert gaps["mine:agent", 1] < gaps["mine:agent", 0]
    assert gaps["ppo", 0] > 0
    assert Path("here/bench.png").stat().st_size > 5000
    assert len(list(Path("here").glob("*.safetensors"))) == 2
    assert json.loads(Path("here/bench.json").read_text()) == rows
    keys = "policy cost_rate gap excess exact interval reference reference_rate method system seed"
    assert {*keys.split(), "steps", "train_seconds"} <= rows[0].keys()
    assert len(Path("here/runs.jsonl").read_text().splitlines()) == 5
    assert "\r" not in err  # no progress bar, as this is no terminal


@pytest.mark.parametrize("out", ["file/within", "wrong kind", "new/" + "x" * 256])
@pytest.mark.parametrize("words", ["bench", "scale study.toml", "report .", "reproduce"])
def test_out_is_checked_before_any_work(cbm, words, out):
    Path("file").touch()
    Path("study.toml").write_text('[[ladder]]\nname = "fleet"')
    (Path.mkdir if words == "reproduce" else Path.touch)(Path("wrong kind"))
    status, _, err = cbm(*words.split(), "--out", out)
    assert status == 2
    assert err.startswith(f"cbm: error: cannot write to {out}")


@pytest.mark.parametrize("name", ["runs.jsonl", "bench.json", "bench.png"])
def test_each_file_of_a_bench_is_checked_before_any_work(cbm, name):
    Path("out", name).mkdir(parents=True)
    status, _, err = cbm("bench", "--agent", "none", "--out", "out")
    assert (status, err) == (2, f"cbm: error: cannot write to out/{name}: it is a folder\n")


@pytest.mark.filterwarnings("default::cbm_experiments.studies.execution.UnsavedAgentWarning")
def test_bench_says_which_agents_it_saved(cbm, in_process, monkeypatch):
    def last_line(agents):
        words = "--agent", agents, "--steps", 100, "--workers", 1, "--out", "out"
        status, text, _ = cbm("bench", "cbm/LoadSharing-v0", *words)
        assert status == 0
        return text.splitlines()[-1]

    def full_disk(agent, path):
        raise OSError("No space left on device")

    Path("plain.py").write_text("def rule(env, steps, seed):\n    return lambda x: x >= 3\n")
    assert last_line("plain:rule") == "Results and plot are in out"
    assert last_line("plain:rule,dqn") == "Results, plot and 1 of 2 agents are in out"
    assert len(list(Path("out").glob("*.safetensors"))) == 1
    monkeypatch.setattr("cbm_agents.Agent.save", full_disk)
    assert last_line("dqn") == "Results and plot are in out"


@pytest.mark.parametrize("name", ["Series", "Geometric1", "Tubes", "Bridge1", "Tabular"])
def test_bench_shows_every_systems_heuristics(cbm, name):
    status, rows, _ = cbm("bench", f"cbm/{name}-v0", "--agent", "none", "--json")
    assert (status, rows[0]["policy"]) == (0, "optimal")
    assert len(rows) > 1
    assert all(row["exact"] and row["gap"] >= 0 for row in rows)


@pytest.mark.parametrize(
    ("module", "words", "extra"),
    [
        ("torch", "bench", "agents"),
        ("sklearn", "fit x.csv", "fit"),
        ("matplotlib", "report .", "plots"),
    ],
)
def test_a_missing_extra_comes_with_its_install_command(cbm, monkeypatch, module, words, extra):
    find = importlib.util.find_spec
    monkeypatch.setattr(
        importlib.util, "find_spec", lambda name: None if name == module else find(name)
    )
    status, _, err = cbm(*words.split())
    assert status == 2
    assert f'pip install ".[{extra}]"' in err
