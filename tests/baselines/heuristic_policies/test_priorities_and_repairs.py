"""Control limits with a priority order and a repair band, and the papers' rules with a capacity."""

import itertools
from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from capacity_models import RandomRepairs, options_by_definition
from cbm_baselines import ThresholdPolicy, best_component_rule, evaluate, solve
from cbm_baselines.dp.policy_evaluation import exact_rate
from cbm_baselines.heuristic_policies.control_limits import Limits, tabulate
from cbm_baselines.heuristic_policies.trials import Trials
from cbm_baselines.heuristic_policies.views import ComponentRule, LevelView, view_of
from cbm_baselines.papers import bridge, k_out_of_n, series, tubes
from cbm_baselines.papers.tubes_objective import Objective
from cbm_baselines.simulation.belief_rollouts import Information
from cbm_baselines.simulation.estimators import simulate
from cbm_baselines.simulation.policies import as_rows
from cbm_envs import Component, ComponentModel, Repair, System, Wear
from instances import make


def limits(preventive, opportunistic, **more):
    return Limits(preventive, opportunistic, 99, 0, 0, 0, 0, 0, 1, **more)


def by_definition(model, rule, levels):
    """The option for each component, as `ComponentRule` describes it."""
    kinds, options, wanted, is_due = list(model.kinds), [], [], False
    for i, (part, x) in enumerate(zip(model.components, levels, strict=True)):
        own = rule[kinds.index(part)]
        repairs = part.repairs and own.repair_from <= x < own.repair_below and not part.failed[x]
        can = repairs or part.replaceable[x]
        options.append(int(part.forced[x]))
        is_due |= part.forced[x] or (can and x >= own.preventive)
        if can and not part.forced[x] and x >= min(own.preventive, own.opportunistic):
            worn = own.priority + 10 * x / (part.n_levels - 1)
            priority = own.failed_priority if part.failed[x] else worn
            wanted.append((-priority, kinds.index(part), x, i, own.repair if repairs else 1))
    for *_, i, option in sorted(wanted)[: model.capacity] if is_due else []:
        options[i] = option
    return options


@settings(max_examples=30)
@given(st.integers(0, 10**6))
def test_a_rule_serves_by_priority_and_repairs_within_its_band(seed):
    model, rng = RandomRepairs(seed=seed).cached_model, np.random.default_rng(seed)
    rule = [
        limits(
            *rng.integers(1, 4, 2),
            repair_from=rng.integers(2),
            repair_below=rng.integers(5),
            repair=2 + rng.integers(max(1, len(kind.repairs))),
            priority=rng.integers(11),
            failed_priority=rng.integers(21),
        )
        for kind in model.kinds
    ]
    every = np.array(list(np.ndindex(model.sizes)))
    actions = LevelView(model).act(tabulate(model, np.array([rule]), np.array([1])), every)
    for levels, action in zip(every, actions, strict=True):
        expected = by_definition(model, rule, levels)
        assert action[: len(levels)].tolist() == expected
        assert options_by_definition(model, levels, action) == (expected, 0)


@dataclass(frozen=True, kw_only=True)
class Unequal(System):
    """The env's own order would serve the first, whose failure costs least."""

    def model(self):
        wear, back = Wear.from_increments([0.4, 0.6]), np.eye(4)[[0, 0, 0, 3]]
        patch = Repair(1, 0.8 * back + 0.2 * np.eye(4))
        parts = [
            Component(wear=wear, replacement_cost=[3, 3, 3, 4], running_cost=[0, 0, 0, 2]),
            Component(
                wear=wear, replacement_cost=[9, 9, 9, 90], must_replace=True, repairs=[patch]
            ),
        ]
        return ComponentModel(parts, capacity=1)


def test_tuning_finds_the_best_priority_and_band():
    system = Unequal()

    def rate(first, second):
        return exact_rate(system, as_rows(system, ComponentRule(system, (first, second))))[1]

    by_priority = {
        priority: min(
            rate(limits(a, a), limits(b, b, repair_below=below, priority=priority))
            for a, b, below in itertools.product((2, 3), (1, 2), (0, 2, 3))
        )
        for priority in (0, 10)
    }
    assert by_priority[10] < 0.95 * by_priority[0]
    tuned = best_component_rule(system, effort=0.1)
    assert solve(system).lower <= evaluate(system, tuned).cost_rate <= by_priority[10] + 1e-9
    assert tuned([[3, 2], [0, 1]]).tolist() == [[0, 1], [0, 2]]


def test_the_tuners_simulation_has_the_exact_cost_as_its_mean():
    system, rule = Unequal(), (limits(2, 1), limits(1, 1, repair_below=3, priority=4))
    (rate,) = Trials(view_of(system)).rates(np.array([[*rule[0], *rule[1], 1]]), 200_000)
    assert rate == pytest.approx(evaluate(system, ComponentRule(system, rule)).cost_rate, 0.01)


def test_the_monotone_rule_waits_for_the_levels_that_are_really_left():
    env = make("Series", n_levels=5, n_intervals=4, interval_step=0.6, setup_cost=40, capacity=1)
    rule, every = series.best_monotone_rule(env), np.array(list(np.ndindex(5, 5)))
    model = env.unwrapped.system.cached_model
    assert all(options_by_definition(model, x, rule(x))[1] == 0 for x in every)
    best_wait = min(
        evaluate(env, ThresholdPolicy(p, waits=[wait] * 5)).cost_rate
        for p, wait in itertools.product((2, 3, 4), range(4))
    )
    assert solve(env).lower <= evaluate(env, rule).cost_rate <= best_wait + 1e-9


def test_the_annealers_simulation_cuts_as_the_env_does():
    options = {"dynamics": "continuous", "horizon": 2_000, "setup_cost": 300}
    system, free = (make("Tubes", **options, capacity=x).unwrapped.system for x in (1, None))
    rule = as_rows(system, tubes.TubesRule(system, (1, 1), 1))
    rate = simulate(system, rule, steps=20_000, n_copies=32).rate
    assert Objective(system)([1, 1, 1]) == pytest.approx(rate, 0.01)
    assert Objective(free)([1, 1, 1]) > 1.2 * rate


def test_inspect_and_repair_serves_the_likeliest_failure_and_inspects_the_rest_again():
    rule = k_out_of_n.inspect_and_repair(make("KOutOfN-2of3", capacity=1), 5, 3, 1).rule
    beliefs = np.array([[[0, 0.8, 0.2], [0, 0.1, 0.9], [1, 0, 0]]])
    seen = Information(beliefs, np.array([[1, 2, 0]]), np.full((1, 3), 2), np.array([6]))
    assert rule(seen).tolist() == [[2, 1, 0]]


def test_the_bridges_decomposition_refuses_a_capacity_by_name():
    with pytest.raises(ValueError, match="decompose does not take a capacity"):
        bridge.decompose(make("Bridge2", capacity=1))
