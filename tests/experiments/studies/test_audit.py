"""What is seen of an agent while it trains, and the env in which it is scored."""

import copy
import dataclasses
import functools
import sys
import types

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.vec_env import VecNormalize

from cbm_agents import SB3VecEnv, train
from cbm_baselines import evaluate, heuristics, reference, solve
from cbm_envs import System
from cbm_envs.adapters.single import MaintenanceEnv
from cbm_envs.systems.load_sharing import LoadSharing
from cbm_experiments.reports.rows import kind_of
from cbm_experiments.studies.audit import TrainingAudit
from cbm_experiments.studies.execution import attempt
from cbm_experiments.studies.jobs import Job

ID = "cbm_envs:cbm/LoadSharing-v0"


def audited(use):
    audit, env = TrainingAudit(built_in=False, kind=LoadSharing), gym.make(ID)
    before = [dict(vars(kind)) for kind in (System, LoadSharing)]
    with audit:
        use(env)
    assert all(
        old.items() <= vars(x).items() for old, x in zip(before, (System, LoadSharing), strict=True)
    )
    return audit


def walk(env):
    """Seven steps of each copy."""
    env.reset()
    n = getattr(env, "num_envs", None)
    for _ in range(7):
        env.step(np.zeros((n, 2) if n else 2, np.int8))
    env.close()


@pytest.mark.parametrize(
    ("make", "copies"),
    [
        (lambda env: env, 1),
        (copy.deepcopy, 1),
        (lambda env: gym.make_vec(env.spec, 50), 50),
        (lambda env: gym.make_vec(ID, 3, "sync"), 3),
        (lambda env: gym.make_vec(env.spec, 2, "async"), 2),
        (lambda env: VecNormalize(SB3VecEnv(env, 20), norm_obs=False), 20),
        (
            lambda env: gym.vector.AsyncVectorEnv(
                [functools.partial(gym.make, ID)], context="spawn"
            ),
            1,
        ),
    ],
)
def test_steps_are_counted_wherever_they_are_taken(make, copies):
    audit = audited(lambda env: walk(make(env)))
    assert (audit.steps, audit.noticed) == (7 * copies, set())


@dataclasses.dataclass(frozen=True, kw_only=True)
class OwnSystem(LoadSharing):
    def simulator(self):
        assert self.laws.n_states == 36
        return super().simulator()


@pytest.mark.parametrize(
    ("use", "noticed"),
    [
        (solve, "cbm_baselines"),
        (reference, "cbm_baselines"),
        (heuristics, "cbm_baselines"),
        (lambda env: evaluate(env, lambda levels: levels >= 4), "cbm_baselines"),
        (lambda env: reference(gym.make("cbm/MixedFleet10-v0")), "cbm_baselines"),
        (lambda env: gym.make(env.spec).unwrapped.system.model(), "system.model"),
        (lambda env: env.unwrapped.system.laws, "system.laws"),
        (lambda env: env.unwrapped.system.engine, "system.engine"),
        (lambda env: env.reset(options={"state": [3, 3]}), "resets to chosen states"),
        (lambda env: env.unwrapped.system.n_components, None),
        (lambda env: MaintenanceEnv(OwnSystem()).reset(), None),
    ],
)
def test_what_an_env_does_not_show_is_noticed(use, noticed):
    audit = audited(use)
    assert (audit.steps, audit.noticed) == (None, {noticed} - {None})


@pytest.fixture
def run_of(monkeypatch):
    def run(factory, curve=0):
        monkeypatch.setitem(sys.modules, "mine", types.SimpleNamespace(agent=factory))
        return attempt(Job(ID, {}, "mine:agent", 0, 14, curve, scoring_steps=6400))

    return run


def test_what_is_noticed_goes_before_what_is_declared(run_of):
    def peeks(env, steps, seed):
        return solve(env).policy

    peeks.model_free = True
    assert kind_of([run_of(peeks)]) == "privileged"
    peeks.model_free = "yes"
    assert "model_free must be True or False" in run_of(peeks).reason


def test_our_agents_count_the_steps_that_are_seen():
    run = attempt(Job(ID, {}, "dqn", 0, 1000))
    audit = audited(lambda env: train(env, "dqn", steps=1000))
    assert (run.steps_taken, audit.noticed, kind_of([run])) == (audit.steps, set(), "model-free")
    assert audit.steps == 1024


def test_a_policy_is_scored_in_the_env_that_comes_with_it(run_of):
    def stacks(env, steps, seed, report_policy):
        def pair():
            frames = gym.wrappers.FrameStackObservation(gym.make(env.spec), 2)
            return lambda seen: seen[:, -1] >= 4, frames

        walk(env)
        report_policy(1, pair())
        walk(env)
        return pair()

    run, truth = run_of(stacks, curve=1), evaluate(gym.make(ID), lambda levels: levels >= 4)
    score = run.scores["mine:agent"]
    assert score.method == "advantage"
    assert score.interval[0] < truth.cost_rate < score.interval[1]
    assert score.gap == pytest.approx(truth.gap, abs=0.01)
    # Scoring stepped an env and used the solver, neither of which is the agent's doing.
    assert ([x.steps for x in run.curve], run.steps_taken, run.noticed) == ([7, 14], 14, ())
    assert run.curve[0].gap == pytest.approx(truth.gap, abs=0.02)


@pytest.mark.parametrize(
    ("result", "named"),
    [
        (lambda: (np.sign, gym.make(ID, penalty=1)), "is not cbm_envs:cbm/LoadSharing-v0"),
        (lambda: (np.sign, 3), "a pair (policy, env)"),
        (lambda: None, "policy must be a function"),
    ],
)
def test_a_wrong_result_fails_the_run(run_of, result, named):
    assert named in run_of(lambda env, steps, seed: result()).reason
