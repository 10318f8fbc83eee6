"""The suite's number is a range, and the rules' figure carries the selection of its tasks."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import trim_mean

from cbm_baselines import reference
from cbm_envs.registry import make_system
from cbm_experiments.reports import suite_report
from cbm_experiments.reports.standings import shipped_standings, standing_of
from cbm_experiments.studies.rescoring import _compared
from cbm_experiments.suites.suite import find_suite

CORE = find_suite("core-v1")


@pytest.fixture(scope="module")
def ours():
    return {x.agent: x for x in shipped_standings(CORE)}


def gaps_from_cost_rates(standing, end):
    gaps = []
    for task, cell in zip(CORE.tasks, standing.cells, strict=True):
        system = make_system(task.env_id)
        best = getattr(reference(system), end)
        rates = np.array([row.score.cost_rate if row else math.inf for row in cell.rows])
        gaps.append((rates - best) / (best - system.offset))
    return np.array(gaps)


@pytest.mark.parametrize("agent", ["scalable", "ppo", "structured", "best rule"])
def test_the_ends_are_to_the_best_known_policies_and_to_the_bounds(ours, agent):
    ends = [trim_mean(gaps_from_cost_rates(ours[agent], x), 0.25, None) for x in ("upper", "lower")]
    data = suite_report.as_json(ours[agent])
    assert data["iqm_range"] == pytest.approx(ends, abs=1e-5)
    assert data["iqm"] == data["iqm_range"][0] < ends[1]
    assert f"{100 * ends[0]:.2f} to {ends[1]:.2%}" in suite_report.overall([ours[agent]]).rows[0]
    if agent != "best rule":
        assert data["interval_to_bounds"][0] < ends[1] < data["interval_to_bounds"][1]


def test_without_lower_bounds_the_range_has_no_upper_end(ours):
    runs = [
        _compared(run, run.reference_bounds._replace(lower=-math.inf, exact=False))
        for run in ours["ppo"].runs
    ]
    standing = standing_of(CORE, "ppo", runs)
    assert standing.mean_range == (pytest.approx(ours["ppo"].mean, abs=1e-5), math.inf)
    assert suite_report.overall([standing]).rows[0][2].endswith("over best known")


def test_the_rules_are_also_shown_without_the_tasks_selected_against_them(ours, cbm):
    unselected = gaps_from_cost_rates(ours["best rule"], "upper")[[2, 3, 4, 5, 7]]
    text = " ".join(cbm("bench", "--suite", "core-v1", "--agent", "none")[1].split())
    assert "Tasks: 10, 5 selected to be hard for rules" in text
    assert f"5 unselected tasks privileged {100 * trim_mean(unselected, 0.25, None):.2f} to" in text
    assert "to the proven lower bounds" in text
    assert "selected" not in suite_report.terms(replace(CORE, tasks=CORE.tasks[2:6]))
