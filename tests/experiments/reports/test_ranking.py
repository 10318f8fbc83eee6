"""Suites of version 2: gaps to proven bounds, the floor, who is ranked, and smaller budgets."""

import csv
import math
from dataclasses import replace
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import trim_mean

from cbm_baselines import evaluate, reference
from cbm_envs.registry import make_system
from cbm_experiments.reports import ranking, suite_report
from cbm_experiments.reports.standings import ranked, shipped_standings
from cbm_experiments.studies.curves import LearningCurve, gap_within, logarithmic_marks
from cbm_experiments.studies.jobs import Job, suite_job
from cbm_experiments.suites.suite import find_suite

ID, V1 = "cbm/LoadSharing-v0", find_suite("core-v1")
AGENTS = """
from cbm_agents import UnsuitableError

def improving(env, steps, seed, report_policy):
    for done in range(16_384, steps, 16_384):
        level = 1 if done < 90_000 else 2 if done <= 102_000 else 5
        report_policy(done, lambda levels: levels >= level)
    return lambda levels: levels >= 4

def picky(env, steps, seed):
    if steps < 300_000:
        raise UnsuitableError("too few steps")
    return lambda levels: levels >= 4

def silent(env, steps, seed):
    return lambda levels: levels >= 4 - 2 * seed
"""
SUITE = f"""
version = 2
steps = 300_000
seeds = 2
tasks = ["{ID}", {{ id = "{ID}", parameters = {{ penalty = 100 }}, steps = 150_000 }}]
"""


def gaps_at(level):
    envs = gym.make(ID), gym.make(ID, penalty=100)
    return [evaluate(env, lambda x: x >= level).gap for env in envs]


def test_the_statistics_and_the_floor_follow_from_costs_and_bounds():
    """The shipped runs of core-v1, whose brackets are wide, under the later rules."""
    found = ranked([replace(x, suite=replace(V1, version=2)) for x in shipped_standings(V1)])
    assert [x.agent for x in found if x.is_ranked] == ["scalable", "ppo", "best rule"]
    systems = [make_system(task.env_id) for task in V1.tasks]
    lower, upper = np.array([[(x := reference(s)).lower, x.upper] for s in systems]).T
    scale = lower - [system.offset for system in systems]
    costs = np.array([[row.score.cost_rate for row in cell.rows] for cell in found[0].cells])
    data = suite_report.as_json(found[0], found)
    own = {name: x["value"] for name, x in data["statistics"].items()}
    for rates, figures in ((costs, own), (upper[:, None].repeat(5, axis=1), data["floor"])):
        gaps = (rates - lower[:, None]) / scale[:, None]
        expected = [trim_mean(gaps, 0.25, None), gaps.mean(), gaps.mean(axis=1).max()]
        assert list(figures.values()) == pytest.approx(expected, abs=1e-5)
    assert data["iqm"] == own["iqm"] > data["iqm_range"][0]
    table = {row[0]: row for row in suite_report.overall(found).rows}
    assert table["dqn (shipped)"][2:5] == [ranking.NOT_RANKED] * 3
    assert table["floor"][2] == f"{data['floor']['iqm']:.2%}"


def test_a_suite_ranks_whole_agents_and_gives_smaller_budgets(cbm, in_process):
    Path("own.py").write_text(AGENTS)
    Path("small.toml").write_text(SUITE)
    words = "bench", "--suite", "small.toml", "--agent", "own:improving,own:picky,own:silent"
    improving, picky, silent = cbm(*words, "--json")[1]["agents"]
    assert improving["statistics"]["worst_task"]["value"] == pytest.approx(max(gaps_at(4)))
    assert improving["tracks"]["100000"]["mean"]["value"] == pytest.approx(np.mean(gaps_at(2)))
    assert improving["beats"] == {"own:silent": {"value": 0.75, "interval": [0.5, 1.0]}}
    assert (picky["ranked"], picky["iqm"], picky["beats"]) == (False, None, {})
    assert silent["tracks"]["100000"]["iqm"]["value"] is None
    text = cbm(*words)[1]
    assert "150,000 on 1 of the tasks" in text and "75% (50 to 100)" in text

    assert "not ranked" in cbm("report", "runs/small")[1]
    rows = list(csv.DictReader(Path("runs/small/report/curves.csv").read_text().splitlines()))
    own = [x for x in rows if (x["system"], x["policy"], x["seed"]) == (ID, "own:improving", "0")]
    assert [int(x["steps"]) for x in own] == [16_384, 98_304, 300_000]
    assert [float(x["gap"]) for x in own] == pytest.approx([gaps_at(x)[0] for x in (1, 2, 4)])


@given(st.integers(200, 9_000), st.floats(1, 1.3))
def test_each_mark_gets_a_checkpoint_that_keeps_to_it(first, growth):
    curve, done, stride = LearningCurve(Job(ID, suite_version=2), 2_000_000), 0, first
    while (done := done + round(stride)) < 2_000_000:
        if curve.is_due(done):
            curve.add(done, done)  # in place of a gap, to see which checkpoint is taken
        stride *= growth
    marks = logarithmic_marks(2_000_000)
    assert marks == [10_000, 31_623, 100_000, 316_228, 1_000_000]
    assert len(curve.points) <= len(marks)
    for mark in ranking.TRACKS:
        assert 0.65 * mark < gap_within(curve.points, mark) <= 1.02 * mark
    assert gap_within(curve.points, 100) == math.inf


def test_the_two_versions_keep_their_runs_of_a_common_task_apart():
    for agent in (None, "ppo"):
        jobs = (suite_job(x, V1.tasks[0], agent) for x in (V1, replace(V1, version=2)))
        assert len({job.name() for job in jobs}) == 2
