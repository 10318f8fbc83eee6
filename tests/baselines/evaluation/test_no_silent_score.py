"""Scores off the beaten path: each is right, or says that it may not be."""

import importlib
import itertools
import math
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import gymnasium as gym
import numpy as np
import pytest
from pettingzoo.utils import BaseParallelWrapper
from scipy import stats

from cbm_baselines import DriftWarning, OneAtATime, WithMemory, evaluate, heuristics, solve
from cbm_baselines.evaluation.fingerprint import fingerprint
from cbm_baselines.evaluation.intervals import KEPT, Sample
from cbm_baselines.evaluation.tilting import TiltedGenerator
from cbm_baselines.references.measuring import measure
from cbm_baselines.simulation.rollouts import Schedule, run_batch
from cbm_envs import (
    Component,
    ComponentModel,
    IgnoredWrapperWarning,
    ModelMismatchWarning,
    NoisyModel,
    Simulator,
    System,
    Wear,
    check_system,
)
from cbm_envs.env import MaintenanceEnv
from cbm_envs.multi_agent import ComponentTeam
from instances import make

ID = "cbm/LoadSharing-v0"
LEVEL_4 = 1.689532  # of replacing from level 4, on the dense model


def level_4(levels):
    return levels >= 4


def system_with(model):
    @dataclass(frozen=True, kw_only=True)
    class Given(System):
        def model(self):
            return model

    return Given()


def ageing(rise, n_levels=4, **options):
    wear = Wear.from_increments([1 - rise, rise])
    return Component(wear=wear, replacement_cost=[1] * n_levels, **options)


@pytest.mark.parametrize("rise", [1, 0.1, 1e-18])
def test_the_time_scale_is_the_longest_mean_life(rise):
    components = [ageing(rise, inspection_cost=0), ageing(1.0, inspection_cost=0)]
    for model in (ComponentModel(components), NoisyModel(components)):
        assert model.steps_per_life() == pytest.approx(3 / rise)
    matrix = np.diag([1 - rise] * 3 + [1]) + np.diag([rise] * 3, 1)
    table = make("Tabular", transitions=matrix[:, None], costs=np.ones((4, 1)))
    assert table.unwrapped.system.cached_model.steps_per_life() == pytest.approx(3 / rise)


def test_runs_grow_with_the_time_scale():
    # Each of three components is replaced every 3,000 steps. The usual runs last 2,000.
    system = system_with(ComponentModel([ageing(0.01, 31)] * 3))
    score = evaluate(system, lambda levels: levels == 30, method="simulation")
    assert score.interval[0] < 1e-3 < score.interval[1] < 1.1e-3


@pytest.mark.parametrize("policy", [level_4, WithMemory(lambda: level_4)])
def test_a_budget_that_cannot_suffice_gives_no_interval(policy):
    env = make("LoadSharing", rate=2e-4)
    with pytest.warns(DriftWarning, match=r"too slowly .* steps=4.4e\+06"):
        score = evaluate(env, policy, method="advantage", steps=5_000)
    assert score.interval[1] == math.inf
    assert score.gap_range == (0, math.inf)


def test_nor_has_the_upper_end_of_a_bracket_an_error_then():
    system = make("LoadSharing", n_components=9, rate=1e-3).unwrapped.system
    assert measure(system, level_4, None, 5_000, 0).error == math.inf


def test_memory_that_a_batch_averages_away():
    class Smoothed:
        mean = 0.0

        def __call__(self, levels):
            self.mean = 0.9 * np.mean(self.mean) + 0.1 * levels
            return (levels >= 5) | (self.mean > 2.5)

    env = make("LoadSharing", n_components=3, penalty=40)
    score = evaluate(env, Smoothed(), steps=40_000)
    assert not score.exact
    assert score.cost_rate == pytest.approx(1.82, rel=0.04)  # from stepping one env
    with pytest.raises(ValueError, match="memory"):
        evaluate(env, Smoothed(), method="exact")


CLOCKS = """
import collections, itertools, sys
import numpy as np, torch

calls = 0

def in_a_global(levels):
    global calls
    calls += 1

class InTheClass:
    calls = 0
    def __call__(self, levels):
        type(self).calls += 1

class InASlot:
    __slots__ = ["calls"]
    def __call__(self, levels):
        self.calls = getattr(self, "calls", 0) + 1

class Layer(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("ages", torch.zeros(3))
    def forward(self, levels):
        self.ages.data[1] += 1

module, ages, recent = sys.modules[__name__], np.zeros(10**5), collections.OrderedDict(n=0)

def in_a_module(levels):
    module.calls += 1

def in_a_large_array(levels):
    ages[12_345] += 1

def in_a_library_container(levels):
    recent["n"] += 1

listed, tupled = iter([0] * 9), iter((0,) * 9)

def in_a_list_iterator(levels):
    next(listed)

def in_a_tuple_iterator(levels):
    next(tupled)

network = torch.nn.Sequential(Layer())
CLOCKS = [in_a_global, InTheClass(), InASlot(), network, in_a_module, in_a_large_array,
          in_a_library_container, in_a_list_iterator, in_a_tuple_iterator]
"""


def test_a_clock_shows_wherever_it_is_kept(tmp_path, monkeypatch):
    (tmp_path / "numpy_agent.py").write_text(CLOCKS)  # named like a library
    monkeypatch.syspath_prepend(tmp_path)
    for clock in importlib.import_module("numpy_agent").CLOCKS:
        clock(0)
        before = fingerprint([clock])
        assert fingerprint([clock]) == before
        clock(0)
        assert fingerprint([clock]).contents != before.contents, clock
    ticks = itertools.count()
    assert fingerprint([lambda levels: next(ticks)]).is_partial


def test_a_latch_that_only_a_rare_state_sets():
    class Latch:
        closed = False

        def __call__(self, levels):
            self.closed |= bool((levels == [1, 0, 0, 0, 0, 0, 2]).all(axis=-1).any())
            return levels >= 4 - self.closed

    assert not evaluate(make("LoadSharing", n_components=7), Latch(), steps=5_000).exact


def test_policies_that_hold_other_libraries_objects():
    import torch
    from sklearn.tree import DecisionTreeClassifier

    states = np.indices((6, 6)).reshape(2, -1).T
    tree = DecisionTreeClassifier().fit(states, states >= 4)
    network = torch.nn.Sequential(torch.nn.Threshold(3.5, 0))
    network.layer_options = iter([{}, {}])  # as TorchRL's MLP keeps from its construction
    for policy in (
        lambda levels: tree.predict(levels),
        tree.predict,
        lambda levels: network(torch.as_tensor(levels * 1.0)).numpy() > 0,
    ):
        score = evaluate(make("LoadSharing"), policy)
        assert (score.exact, score.cost_rate) == (True, pytest.approx(LEVEL_4, 1e-6))


def test_a_policy_or_wrapper_that_reuses_its_array():
    action, shown = np.zeros(2, np.int8), np.zeros(2, np.int64)

    def act(levels):
        return np.greater_equal(levels, 4, out=action, casting="unsafe")

    env = make("LoadSharing")
    copying = gym.wrappers.TransformObservation(env, lambda x: np.add(x, 0, out=shown), None)
    for own, policy in ((env, WithMemory(lambda: act)), (env, OneAtATime(act)), (copying, level_4)):
        assert evaluate(own, policy, steps=10_000).cost_rate == pytest.approx(LEVEL_4, rel=0.05)


@pytest.mark.parametrize(
    ("method", "arguments", "law"),
    [
        ("random", (), stats.uniform()),
        ("standard_normal", (), stats.norm()),
        ("normal", (1, 2), stats.norm(1, 2)),
        ("gamma", (0.5, 3), stats.gamma(0.5, scale=3)),
        ("wald", (2, 4), stats.invgauss(0.5, scale=4)),
    ],
)
def test_tilted_draws_reach_far_into_both_tails(method, arguments, law):
    draws = getattr(TiltedGenerator(np.random.PCG64(0)), method)(*arguments, size=(400, 2))
    assert (law.sf(draws) < 1e-5).sum() > 20
    assert (law.cdf(draws) < 1e-5).sum() > 20
    assert law.sf(draws).min() > 4e-7


def test_the_interval_allows_for_a_rare_failure_under_continuous_wear():
    # Replacing at every step, a failure has the probability 1e-5, so these runs see none.
    threshold, cost = stats.gamma(0.2).isf(1e-5), 1e8
    wear = {"n_components": 1, "scale": 1, "failure_threshold": threshold, "n_intervals": 1}
    env = make("Series", dynamics="continuous", corrective_cost=cost, n_levels=4, **wear)
    score = evaluate(env, lambda x: np.tile([1, 0], (len(x), 1)), steps=20_000)
    truth = (1 + 40 + 1e-5 * cost) / 0.2
    assert score.cost_rate < truth / 10
    assert score.interval[1] > truth


def test_a_constant_benefit_leaves_the_gap_alone():
    envs = [make("Tubes", grid_step=10, benefit=x) for x in (105.3, 1e9, -1e9)]
    for objective in ({}, {"discount": 0.99}, {"horizon": 200}):
        first, *others = (evaluate(env, lambda x: x >= 8, **objective).gap for env in envs)
        assert others == pytest.approx([first] * 2, rel=1e-3)


class OneAtMost(Simulator):
    """Replaces only the first component asked for, unless it is `faithful`."""

    observation_sizes, action_sizes, parts = np.full(3, 4), np.full(3, 2), ()

    def __init__(self, faithful):
        self.most = 3 if faithful else 1

    def step(self, state, actions, rng):
        done = (actions > 0) & (np.cumsum(actions > 0, axis=1) <= self.most)
        cost = 10 * done.any(axis=1) + (done * np.where(state == 3, 5, 1)).sum(axis=1)
        state[done] = 0
        cost = cost + 30 * (state == 3).sum(axis=1)
        state[:] = np.minimum(state + (rng.random(state.shape) < 0.2), 3)
        return np.array([cost, np.ones(len(state))], float)


@dataclass(frozen=True, kw_only=True)
class OwnSimulator(System):
    faithful: bool = False

    def model(self):
        wear, running = Wear.from_increments([0.8, 0.2]), [0, 0, 0, 30]
        part = Component(wear=wear, replacement_cost=[1, 1, 1, 5], running_cost=running)
        return ComponentModel([part] * 3, setup_cost=10)

    def simulator(self):
        return OneAtMost(self.faithful)


class Vouched(OwnSimulator):
    fidelity = "exact"


def test_a_simulator_that_departs_from_its_model_is_what_is_scored():
    faithful, system = OwnSimulator(faithful=True), OwnSimulator()
    assert evaluate(faithful, solve(faithful).policy).exact
    with pytest.warns(ModelMismatchWarning, match="OwnSimulator departs"):
        best = solve(system)
    score = evaluate(system, best.policy, steps=100_000)
    assert (best.exact, score.exact, score.reference) == (False, False, "best known")
    assert score.cost_rate == pytest.approx(7.9, rel=0.05)  # the model says 1.83
    with pytest.raises(AssertionError):
        check_system(system)
    with pytest.raises(ValueError, match="under this policy"):
        evaluate(Vouched(), best.policy)


class OneCrew(gym.ActionWrapper):
    def action(self, action):
        return np.asarray(action) * (np.cumsum(action) <= 1)


def test_what_works_on_the_bare_system_names_what_it_ignores():
    harmless = gym.wrappers.FlattenObservation(make("LoadSharing", max_episode_steps=9))
    assert solve(harmless).exact
    copies = [lambda: OneCrew(make("LoadSharing"))] * 2
    remote = gym.vector.AsyncVectorEnv(copies)
    for env in (copies[0](), gym.vector.SyncVectorEnv(copies), remote):
        for function in (solve, heuristics):
            with pytest.warns(IgnoredWrapperWarning, match="ignores OneCrew, which"):
                function(env)
    remote.close()
    unequal = [lambda x=x: make("LoadSharing", penalty=x) for x in (1, 2)]
    with pytest.warns(IgnoredWrapperWarning, match="only the first"):
        solve(gym.vector.SyncVectorEnv(unequal))


class Scaled(BaseParallelWrapper):
    def reset(self, seed=None, options=None):
        seen, info = self.env.reset(seed=seed, options=options)
        return {agent: x / 5 for agent, x in seen.items()}, info

    def step(self, actions):
        seen, *rest = self.env.step(actions)
        return {agent: x / 5 for agent, x in seen.items()}, *rest


class Flipped(BaseParallelWrapper):
    def step(self, actions):
        return self.env.step({agent: 1 - x for agent, x in actions.items()})


def test_wrappers_around_a_team_count():
    team = Flipped(Scaled(ComponentTeam(ID, observe="own", horizon=50)))
    score = evaluate(team, team.central_policy(lambda own: own[:, 0] < 0.79), steps=10_000)
    assert score.cost_rate == pytest.approx(LEVEL_4, rel=0.05)
    with pytest.warns(IgnoredWrapperWarning, match="ignores Flipped, Scaled"):
        evaluate(team, level_4)


@pytest.mark.parametrize("name", ["Fleet12", "MixedFleet4"])
def test_threads_that_share_a_system(name):
    system = make(name).unwrapped.system

    def rate(limit):
        env = MaintenanceEnv(system)
        return evaluate(env, lambda levels: levels >= limit, horizon=20, steps=5_000).cost_rate

    limits = [2, 3, 4, 5] * 2
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(rate, limits))
    assert together == pytest.approx([rate(limit) for limit in limits[:4]] * 2, rel=1e-9)


def test_threads_that_step_one_env():
    env = OneCrew(make("LoadSharing"))

    def rate(limit):
        return evaluate(env, OneAtATime(lambda levels: levels >= limit), steps=2_560).cost_rate

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(rate, [3, 4])) == [rate(3), rate(4)]


def test_long_runs_keep_no_more_steps_than_short_ones():
    system, sample = make("LoadSharing").unwrapped.system, Sample(2560)
    rng = np.random.default_rng(0)
    runs = run_batch(system, lambda rows, _: 1.0 * (rows >= 4), Schedule(1024, 500), rng)
    tracemalloc.start()
    assert sum(len(steps.runs) for steps in sample.watch(runs)) == 512_000
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert KEPT <= len(sample.steps.runs) <= 4 * KEPT
    assert peak < 2e7  # all steps take 4.5e7
    with pytest.raises(ValueError, match="discount"):
        evaluate(system, level_4, discount=1 - 1e-9, method="simulation")
