"""A system with a simulator and no model: envs, agents, costs without gaps, and named refusals."""

import math
from dataclasses import dataclass
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import cbm_baselines as baselines
from cbm_agents import UnsuitableError, load, train
from cbm_envs import Simulator, System, check_system, register

ID, RISK = "my/Lamp-v0", 0.1


class Burning(Simulator):
    """A lamp fails with probability `RISK`, and then costs 10 a step. Replacing it costs 3."""

    observation_sizes, action_sizes, parts = np.array([2]), np.array([2]), ()

    def step(self, state, actions, rng):
        cost = 3 * actions[:, 0] + 10 * state[:, 0]
        state[:] = (state > actions) | (rng.random(state.shape) < RISK)
        return np.array([cost, np.ones(len(state))])


@dataclass(frozen=True, kw_only=True)
class Lamp(System):
    def simulator(self):
        return Burning()


def when_failed(failed):
    return failed


@pytest.fixture
def env():
    register(ID, Lamp)
    yield gym.make(ID)
    del gym.registry[ID]


@pytest.mark.parametrize(
    ("objective", "steps_paid"),
    [({}, 1), ({"discount": 0.8}, 0.8 / 0.2), ({"horizon": 6}, 5)],  # all but the first
)
def test_a_score_has_an_interval_around_the_closed_form_and_no_gap(env, objective, steps_paid):
    score = baselines.evaluate(env, when_failed, steps=100_000, **objective)
    low, high = score.value_interval or score.interval
    assert low < 13 * RISK * steps_paid < high < 1.2 * low
    assert (score.reference, score.exact, math.isnan(score.gap)) == ("none", False, True)


@pytest.mark.parametrize("name", ["ppo", "dqn", "scalable"])
def test_model_free_agents_train_and_load(env, name, tmp_path):
    train(
        env, name, steps=64, n_envs=4, **{"n_steps": 16, "batch_size": 32} if name == "ppo" else {}
    ).save(tmp_path / "agent")
    assert load(tmp_path / "agent", env)([1]) in env.action_space


@pytest.mark.parametrize(
    ("named", "call"),
    [
        ("solve", baselines.solve),
        ("reference", baselines.reference),
        ("lower_bound", baselines.lower_bound),
        ("to_arrays", baselines.to_arrays),
        ("best_component_rule", baselines.best_component_rule),
        ("regret", baselines.RecordRegret),
        ("check_system", check_system),
        ("diagnose", lambda env: baselines.diagnose(env, when_failed)),
        ("a map of a policy", lambda env: baselines.plot_policy(env, when_failed)),
        ("method='exact'", lambda env: baselines.evaluate(env, when_failed, method="exact")),
        (r"sites\[0\]", lambda env: gym.make("cbm/MultiSite-v0", sites=[env])),
    ],
)
def test_what_needs_a_model_says_so(env, named, call):
    with pytest.raises(ValueError, match=f"{named} needs a model, and Lamp has only a simulator"):
        call(env)


def test_it_is_an_env_but_needs_one_of_the_two_methods(env):
    check_env(env, skip_render_check=True)
    with pytest.raises(UnsuitableError, match="structured"):
        train(env, "structured")
    with pytest.raises(TypeError, match="needs a method model"):
        type("Empty", (System,), {})()


def test_bench_and_report_show_costs_and_a_suite_refuses(env, cbm, in_process, monkeypatch):
    monkeypatch.setattr("cbm_experiments.studies.scorer.FINE_STEPS", 50_000)
    Path("own.py").write_text("def agent(env, steps, seed):\n    return lambda failed: failed")
    status, (passive, own), _ = cbm("bench", ID, "--agent", "own:agent", "--json")
    assert (status, own["gap"], passive["cost_rate"]) == (0, None, pytest.approx(10))
    assert own["interval"][0] < 13 * RISK < own["interval"][1]
    assert "no optimum and no gap" in cbm("bench", ID, "--agent", "none")[1]
    assert cbm("report", "runs/bench")[0] == 0
    page = Path("runs/bench/report/report.md").read_text("utf-8")
    assert f"{own['cost_rate']:.6g}" in page and "nan" not in page

    Path("small.toml").write_text(f'steps = 9\ntasks = ["{ID}"]')
    assert "a suite's gap needs a model" in cbm("bench", "--suite", "small.toml")[2]
