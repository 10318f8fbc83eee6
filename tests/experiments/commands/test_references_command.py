"""`cbm references`, and the brackets that other commands show."""

from pathlib import Path

import pytest

from cbm_baselines import evaluate, reference
from cbm_baselines.references.lookup import policy_of
from cbm_baselines.references.table import read_rows
from cbm_envs.registry import make_system
from cbm_experiments.commands import references


def test_list_and_solve_show_the_bracket_of_an_oversize_id(cbm):
    best = reference(make_system("cbm/Series30-v0"))
    (row,) = [row for row in cbm("list", "--json")[1] if row["id"] == "cbm/Series30-v0"]
    status, solved, _ = cbm("solve", "cbm/Series30-v0", "--json")
    assert (status, solved["exact"], solved["cost_rate"]) == (0, False, None)
    for shown in (row, solved):
        assert (shown["lower"], shown["upper"]) == (best.lower, best.upper)
    assert f"{best.lower:.6g} to {best.upper:.6g}" in cbm("list")[1]
    assert "stand-in" in cbm("solve", "cbm/Tubes-Inspected-v0")[1]
    assert "With continuous wear" in cbm("solve", "cbm/Series-Continuous-v0")[1]


def test_rows_are_stored_as_they_come_and_not_worked_out_twice(cbm, monkeypatch):
    words = ["references", "cbm/Fleet4-v0", "--json"]
    (first,) = cbm(*words)[1]
    assert first["lower"] <= 3.385989 + 5e-7 and first["upper"] >= 3.385989 - 5e-7
    assert cbm(*words, "penalty=100", "--discount", 0.9)[1][0]["discount"] == 0.9
    monkeypatch.setattr(references, "compute_row", None)
    assert cbm(*words)[1] == [first]
    assert len(read_rows(Path("runs/references"))) == 2


def test_a_bracket_stores_its_policy_and_keeps_an_end_that_is_not_asked_for(cbm, monkeypatch):
    monkeypatch.setattr("cbm_baselines.references.best_known.heuristics", lambda _: {})
    monkeypatch.setattr("cbm_baselines.references.solvable.MAX_WORK", 0)
    words = ["references", "cbm/Series3-v0", "--json", "--out", "."]
    (first,) = cbm(*words, "--effort", 1e-4, "--policy-effort", 0.05)[1]
    assert first["lower"] < 28.4134 < first["upper"] < 28.6  # the optimum, and the best rule
    monkeypatch.setattr("cbm_baselines.references.recomputing.best_known", None)
    (second,) = cbm(*words, "--effort", 1, "--policy-effort", 0.05)[1]
    assert second["lower"] > first["lower"] and second["upper"] == first["upper"]
    policy = policy_of(make_system("cbm/Series3-v0"), *read_rows(Path()), Path())
    assert policy([0, 10, 0])[:3].tolist() == [0, 1, 0]


def test_a_trained_agent_competes_for_the_upper_end(cbm, monkeypatch):
    monkeypatch.setattr("cbm_baselines.references.best_known._rules", lambda *_: {})
    monkeypatch.setattr("cbm_baselines.references.best_known._learnt", lambda *_: [])
    words = ["references", "cbm/Fleet4-v0", "--json", "--out", ".", "--agent-steps", 20_000]
    (shown,) = cbm(*words)[1]
    (row,) = read_rows(Path())
    assert (row.upper.method, row.upper.agent_steps) == ("learnt by scalable", 20_000)
    system = make_system("cbm/Fleet4-v0")
    cost = evaluate(system, policy_of(system, row, Path())).cost_rate
    assert 3.385989 < cost == pytest.approx(shown["upper"], 1e-5)
    monkeypatch.setattr(references, "compute_row", None)
    assert cbm(*words)[1] == [shown]


def test_check_exits_with_one_for_a_row_that_is_missing(cbm):
    assert cbm("references", "cbm/Fleet4-v0", "--check")[:1] == (0,)
    status, out, _ = cbm("references", "cbm/Fleet4-v0", "penalty=1", "--check")
    assert status == 1 and "no such row" in out


@pytest.mark.parametrize(
    ("words", "named"),
    [
        ("--effort 2", "need an id"),
        ("cbm/Fleet4-v0 --effort 0", "--effort"),
        ("cbm/Fleet4-v0 --check --solve", "--check"),
        ("cbm/Fleet4-v0 --agent-steps 9 --discount 0.9", "--agent-steps"),
        ("cbm/Tubes-Continuous-v0 --solve", "its own model"),
        ("cbm/Fleet4-v0 --out damaged", "table.json"),
    ],
)
def test_bad_requests_are_named(cbm, words, named):
    Path("damaged").mkdir()
    Path("damaged/table.json").write_text("{")
    status, _, err = cbm("references", *words.split())
    assert status == 2 and named in err
    assert Path("damaged/table.json").read_text() == "{"
