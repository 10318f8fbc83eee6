"""Gaps to brackets: in new runs, and in stored ones when a bracket changes."""

import csv
import math
from dataclasses import replace
from pathlib import Path

import gymnasium as gym
import pytest

from cbm_baselines import Reference, ThresholdPolicy, evaluate
from cbm_baselines.evaluation.score import ReferenceBounds, compare
from cbm_experiments.reports.rows import rows_of
from cbm_experiments.studies import execution, rescoring, scorer
from cbm_experiments.studies.folder import read_runs, store_runs
from cbm_experiments.studies.jobs import Job
from cbm_experiments.studies.rescoring import up_to_date
from cbm_experiments.studies.runs import CurvePoint

_, PPO = read_runs(Path(__file__).parents[2] / "data" / "runs-v2").values()


@pytest.fixture
def ship(monkeypatch):
    """Have the table hold this bracket for every system, or none."""

    def set_row(*ends, exact=False):
        for module in (rescoring, scorer):
            monkeypatch.setattr(module, "shipped", lambda *_: ends or None)
        if ends:
            found = Reference(*ends, "made up", exact, 0.0, lambda: None)
            monkeypatch.setattr("cbm_baselines.references.lookup._reference", lambda *_: found)

    execution._make.cache_clear()
    yield set_row
    execution._make.cache_clear()


def stored_run(reference_bounds, offset=0.0):
    """It costs 110 +- 1, and cost 140 on the way."""
    score = compare(110.0, (109.0, 111.0), "control", reference_bounds, offset)
    early = compare(140.0, (140.0, 140.0), "control", reference_bounds, offset)
    curve = CurvePoint(1, early.gap), CurvePoint(2, score.gap)
    return replace(
        PPO, scores={"ppo": score}, reference_bounds=reference_bounds, offset=offset, curve=curve
    )


@pytest.mark.parametrize("offset", [0.0, -20.0])
@pytest.mark.parametrize("lower", [80.0, -math.inf])
def test_a_tighter_bracket_needs_no_rerun(ship, offset, lower):
    ship(95.0, 100.0)
    (row,) = rows_of(*up_to_date([stored_run(ReferenceBounds(lower, 105.0, False), offset)]))
    best, bound = 100 - offset, 95 - offset
    assert row.gap[:3] == pytest.approx((10 / best, 9 / best, 16 / bound))
    assert row.score.gap == pytest.approx(15 / bound)
    assert [point.gap for point in row.curve] == pytest.approx([40 / best, 10 / best])


def test_without_a_shipped_bracket_a_run_keeps_its_own(ship):
    ship()
    run = stored_run(ReferenceBounds(80.0, 105.0, False))
    assert up_to_date([run]) == [run]
    unbounded = stored_run(ReferenceBounds(-math.inf, 100.0, False))
    assert str(rows_of(unbounded)[0].gap) == "10.00% over best known"


def test_a_run_from_before_brackets_gets_one_and_imports_nothing(ship):
    ship(1.0, 2.0)
    run = stored_run(ReferenceBounds(80.0, 105.0, False), -20.0)
    old = replace(
        run, reference_bounds=None, offset=0.0, job=Job("no_such_module:my/X-v0", {}, "ppo")
    )
    (now,) = up_to_date([old])
    assert (now.reference_bounds, now.offset) == ((80, 110, False, 1), pytest.approx(-20))
    assert now.scores["ppo"].gap_range == pytest.approx((0, 0.31))


def test_ranges_are_in_every_table(ship, cbm):
    ship(1.5, 1.65)
    _, text, news = cbm("bench", "cbm/LoadSharing-v0", "--agent", "none")
    assert "at least 1.5, and the best known policy costs 1.65" in text
    assert "2.40 to 12.64%" in text  # the threshold rule, at 1.68953
    assert "2.40 to 12.64%" in news
    ship(95.0, 100.0)
    store_runs(Path("runs"), [stored_run(ReferenceBounds(80.0, 105.0, False))])
    assert "9.00 to 16.84%" in cbm("report", "runs")[1]
    for name in ("report.md", "report.html"):
        assert "9.00 to 16.84%" in Path("runs/report", name).read_text("utf-8")
    (row,) = csv.DictReader(Path("runs/report/results.csv").read_text().splitlines())
    found = [float(row[key]) for key in ("gap_least", "gap_most", "gap_to_best_known")]
    assert found == pytest.approx([0.09, 16 / 95, 0.1])


@pytest.mark.parametrize("name", ["MixedFleet10", "Fleet100"])
def test_a_shipped_optimum_is_never_solved_at_length(ship, monkeypatch, name):
    ship(8.0, 8.0, exact=True)
    monkeypatch.setattr("cbm_baselines.references.solvable._optimum", pytest.fail)
    monkeypatch.setattr(execution, "solve", pytest.fail)
    monkeypatch.setattr(execution, "heuristics", lambda env: {"rule": ThresholdPolicy(4)})
    for constant in ("DEFAULT_STEPS", "FINE_STEPS"):
        monkeypatch.setattr(scorer, constant, 2560)
    slow = [rate / 1000 for rate in gym.make(f"cbm/{name}-v0").unwrapped.system.rate]
    run = execution.attempt(Job(f"cbm/{name}-v0", {"rate": slow}))
    assert (run.scores["optimal"].cost_rate, run.scores["rule"].reference) == (8, "optimum")
    assert run.drifting == ("rule",)  # a life is longer than the whole run


def test_a_small_policy_is_scored_exactly_where_the_solve_is_too_long(ship, monkeypatch):
    env = gym.make("cbm/Fleet4-v0")
    truth = evaluate(env, ThresholdPolicy(4))
    ship(3.0, 3.0, exact=True)
    monkeypatch.setattr(scorer, "SUITE_WORK", 0)
    monkeypatch.setattr("cbm_baselines.references.solvable._optimum", pytest.fail)
    judge = scorer.Scorer(gym.make(env.spec), Job("cbm/Fleet4-v0", scoring_steps=2560))
    score = judge.score("rule", ThresholdPolicy(4))
    assert (score.exact, score.cost_rate) == (True, truth.cost_rate)
