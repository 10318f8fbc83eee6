"""Jobs that train in one env and are scored in others: on instances, and at other sizes."""

import csv
import json
import statistics
from pathlib import Path

import gymnasium as gym
import pytest

from cbm_agents import train
from cbm_baselines import ThresholdPolicy, evaluate
from cbm_experiments.parameters import label, parse_settings
from cbm_experiments.problems import find_problems
from cbm_experiments.reports.scaling import group_by_series, load
from cbm_experiments.studies import execution
from cbm_experiments.studies.encoding import encode
from cbm_experiments.studies.folder import read_runs
from cbm_experiments.studies.jobs import Job

ID, DATA = "cbm/LoadSharing-v0", Path(__file__).parents[2] / "data"
AGENTS = """
import gymnasium as gym
import numpy as np

def any_size(env, steps, seed, report_policy):
    with open("trained", "a") as log:
        print(env.spec.kwargs["instances"], env.observation_space.shape[0], file=log)
    report_policy(steps // 2, lambda levels: levels >= 2)
    return lambda levels: levels >= 3 + seed

def two_only(env, steps, seed):
    return lambda levels: levels @ np.eye(2) >= 4

def with_context(env, steps, seed):
    assert env.observation_space.shape[0] > 2
    return lambda shown: shown[:, :2] >= 4

def wrapped(env, steps, seed):
    shifted = gym.wrappers.TransformObservation(env, lambda x: np.maximum(x - 1, 0), None)
    return (lambda levels: levels >= 3), shifted
"""
STUDY = """
agents = ["own:any_size", "own:two_only", "own:wrapped"]
seeds = 1
steps = 10
curve = 1
[[scaling_series]]
name = "unseen"
[[scaling_series.sizes]]
id = "cbm/LoadSharing-v0"
parameters = { n_components = 2, instances = "train" }
scored_on = [{ instances = [0, 1, 2] }, { n_components = 3, instances = [0, 1, 2] }]
"""


@pytest.fixture(autouse=True)
def own(cbm, in_process, monkeypatch):
    """Two fixed thresholds stand for the heuristics, which take seconds to tune."""
    rules = {f"at {level}": ThresholdPolicy(level) for level in (3, 4)}
    monkeypatch.setattr(execution, "heuristics", lambda system: rules)
    Path("own.py").write_text(AGENTS)


def gaps(level, instances=(0, 1, 2), **parameters):
    envs = (gym.make(ID, instance=k, **parameters) for k in instances)
    return [evaluate(env, lambda x: x >= level).gap for env in envs]


def test_one_training_is_scored_on_each_instance_of_each_size(cbm):
    Path("study.toml").write_text(STUDY)
    assert cbm("scale", "study.toml", "--json")[1]["ran"] == 2 + 2 * 3
    assert Path("trained").read_text() == "train 2\n"
    assert cbm("scale", "study.toml", "--json")[1]["ran"] == 0

    two, three = group_by_series(load(Path("runs/study")))["unseen"]
    for size, n in ((two, 2), (three, 3)):
        at_3, at_4 = (gaps(level, n_components=n) for level in (3, 4))
        row = size.agents[0].rows[0]
        assert row.name == "own:any_size trained on n_components=2"
        assert list(row.instance_gaps.values()) == pytest.approx(at_3)
        means = [statistics.mean(x) for x in (gaps(2, n_components=n), at_3)]
        assert [point.gap for point in row.curve] == pytest.approx(means)
        best = size.best_rule.rows[0]
        assert list(best.instance_gaps.values()) == pytest.approx(list(map(min, at_3, at_4)))
    assert [line.gaps for line in two.agents[1:]] == [[pytest.approx(statistics.mean(gaps(4)))]] * 2
    assert (len(three.agents), len(three.not_applicable)) == (1, 2)

    assert "not applicable" in cbm("report", "runs/study")[1]
    assert "nan" not in Path("runs/study/report/report.md").read_text("utf-8")
    each, pooled = (
        list(csv.DictReader(Path("runs/study/report", name).read_text().splitlines()))
        for name in ("instances.csv", "results.csv")
    )
    assert [float(x["gap"]) for x in each if x["policy"] == "at 4"][:3] == pytest.approx(gaps(4))
    assert {(x["cost_rate"], x["excess"], x["reference_rate"]) for x in pooled} == {("", "", "")}


def test_bench_shows_the_context_and_leaves_out_a_size_that_does_not_fit(cbm):
    words = ["bench", ID, "instances=100..199", "context=True", "--agent", "own:with_context"]
    words += ["--scored-on", "instances=0..2", "--scored-on", "n_components=3 instance=7"]
    status, rows, _ = cbm(*words, "--json")
    (row,) = (x for x in rows if x["seed"] == 0)
    assert (status, row["instances"], row["cost_rate"]) == (0, [0, 1, 2], None)
    assert row["gaps"] == pytest.approx(gaps(4))
    assert [row["median"], row["worst"]] == pytest.approx(sorted(gaps(4))[1:])
    assert f"Not scored on {ID} n_components=3 instance=7" in cbm(*words)[1]


def test_a_suite_has_a_task_for_each_scoring(cbm):
    table = "\n".join(STUDY.splitlines()[-3:])
    Path("small.toml").write_text(f"steps = 10\nseeds = 1\n[[tasks]]\n{table}")
    (found,) = cbm("bench", "--suite", "small.toml", "--agent", "own:any_size", "--json")[1][
        "agents"
    ]
    expected = [statistics.mean(gaps(3, n_components=n)) for n in (2, 3)]
    assert [task["gap"] for task in found["tasks"]] == pytest.approx(expected)
    assert Path("trained").read_text() == "train 2\n"
    assert f"{statistics.mean(expected):.2%}" in cbm("report", "runs/small")[1]


def test_by_default_the_unseen_instances_are_scored():
    (problem,) = find_problems(ID, {"instances": "train", "context": True})
    assert Job.of(problem, "ppo").env_parameters() == {"instances": "test", "context": True}
    assert Job.of(problem, "ppo").training_parameters() == {"instances": "train", "context": True}
    assert Job.of(problem) == Job(ID, instances="test")  # with or without context
    assert find_problems(ID, {"instances": "train"}, [{"instances": False}])[0].instances is None


@pytest.mark.parametrize(
    ("words", "named"),
    [
        ("instances=test", "instances is the set to train on"),
        ("instances=9..0", "a range must have"),
        ("instances=train context=yes", "context must be True or False"),
        ("instances=train --scored-on context=True", "context is as in training"),
        ("--scored-on n_component=3", "scored_on n_component=3: "),
        ("--scored-on rate=1 --scored-on rate=1", "twice"),
    ],
)
def test_a_bad_problem_is_refused_before_any_work(cbm, words, named):
    status, _, err = cbm("bench", ID, "--agent", "none", *words.split())
    assert (status, named in err, Path("runs").exists()) == (2, True, False)


@pytest.mark.parametrize("text", ["0..24", "[3,5,6]", "[1,2]", "test"])
def test_a_label_of_instances_can_be_typed_again(text):
    assert label("x", parse_settings([f"instances={text}"])) == f"x instances={text}"


def test_an_agent_from_unequal_components_is_not_taken_for_symmetric():
    agent = train(gym.make(ID, preventive_cost=[1, 10]), "structured", steps=20_000)
    env = gym.make(ID)
    truth = evaluate(env, lambda levels: agent(levels))
    assert evaluate(env, agent).cost_rate == pytest.approx(truth.cost_rate, rel=1e-9)


def test_more_states_than_any_float_are_stored_and_reported(cbm, monkeypatch):
    monkeypatch.setattr(execution, "heuristics", lambda system: {})
    sites = json.dumps([ID] * 200, separators=(",", ":"))
    status, (row,), _ = cbm(
        "bench", "cbm/MultiSite-v0", f"sites={sites}", "--agent", "none", "--json"
    )
    assert (status, row["cost_rate"]) == (0, pytest.approx(200 * 1.604328, rel=1e-6))
    assert "1.8e311" in cbm("report", "runs/bench")[1]
    assert str(36**200) in Path("runs/bench/report/results.csv").read_text()


def test_each_objective_has_its_own_training_optimum_and_runs(cbm):
    Path("own.py").write_text(
        "def myopic(env, steps, seed, discount=None, horizon=None):\n"
        "    limit = 5 if discount else 3 if horizon else 4\n"
        "    return lambda levels: levels >= limit\n"
    )
    cases = {5: {"discount": 0.9}, 3: {"horizon": 12}, 4: {}}
    for limit, objective in cases.items():
        flags = [word for name, x in objective.items() for word in (f"--{name}", x)]
        status, rows, _ = cbm("bench", ID, "--agent", "own:myopic", "--json", *flags)
        (gap,) = {row["gap"] for row in rows if row["policy"] == "own:myopic"}
        expected = evaluate(gym.make(ID), lambda x, k=limit: x >= k, **objective).gap
        assert (status, gap) == (0, pytest.approx(expected, abs=1e-5))
    (sizes,) = group_by_series(load(Path("runs/bench"))).values()
    assert {size.title for size in sizes} == {ID, f"{ID} --discount 0.9", f"{ID} --horizon 12"}


@pytest.mark.parametrize("objective", [("--discount", 0.9), ("--horizon", 12)])
def test_a_built_in_agent_is_trained_and_scored_on_the_objective(cbm, objective):
    words = "--agent", "scalable", "--steps", 2048, "--seeds", 1, "--json"
    status, rows, _ = cbm("bench", ID, *words, *objective)
    (row,) = (row for row in rows if row["policy"] == "scalable")
    keywords = {objective[0][2:]: objective[1]}
    agent = train(gym.make(ID), "scalable", steps=2048, **keywords)
    expected = evaluate(gym.make(ID), agent, **keywords)
    assert (status, row["exact"], row["value"]) == (0, True, pytest.approx(expected.value))


def test_format_3_opens_whole_and_only_runs_that_need_it_have_it():
    lines = (DATA / "runs-v3" / "runs.jsonl").read_text().splitlines()
    runs = read_runs(DATA / "runs-v3").values()
    assert [encode(run) for run in runs] == list(map(json.loads, lines))
    assert {encode(run)["version"] for run in runs} == {3}
    assert all(run.name == run.job.name() for run in runs if run.job.agent is None)
    assert {encode(run)["version"] for run in read_runs(DATA / "runs-v2").values()} == {2}
