"""Rules with limits per component, against plain code and exhaustive search."""

import itertools

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cbm_baselines import ThresholdPolicy, best_component_rule, evaluate, heuristics
from cbm_baselines.heuristic_policies import search
from cbm_baselines.heuristic_policies.control_limits import Limits
from cbm_baselines.heuristic_policies.local_search import search_rate
from cbm_baselines.heuristic_policies.trials import Trials
from cbm_baselines.heuristic_policies.views import ComponentRule, view_of
from cbm_envs.registry import make_system
from cbm_experiments.suites.suite import find_suite
from instances import make


def limits(preventive, opportunistic, waits=(0, 0, 0), *, with_group=99, early=0, watch=0, kept=1):
    return Limits(preventive, opportunistic, with_group, *waits, early, watch, kept)


def rule(env, *own, quorum=1):
    return ComponentRule(env.unwrapped.system, own, quorum)


@given(st.lists(st.tuples(st.integers(1, 6), st.integers(1, 6)), min_size=3, max_size=3), st.data())
def test_on_a_fleet_it_is_a_threshold_policy(pairs, data):
    env, quorum = make("LoadSharing", n_components=3, instance=100), data.draw(st.integers(1, 3))
    states = np.indices((6, 6, 6)).reshape(3, -1).T
    plain = ThresholdPolicy(*np.transpose(pairs), quorum=quorum)
    ours = rule(env, *itertools.starmap(limits, pairs), quorum=quorum)
    np.testing.assert_equal(ours(states), plain(states))


def test_the_shortest_interval_counts_and_a_failure_is_an_opportunity():
    env = make("Series", instance=100)
    ours = rule(env, limits(9, 4, (10, 6, 0)), limits(5, 5, (8, 8, 2)), quorum=2)
    assert ours([[0, 0], [4, 1], [2, 4], [9, 1], [4, 11], [3, 11]]).tolist() == [
        [0, 0, 8],
        [0, 0, 6],
        [0, 0, 2],
        [0, 0, 0],  # one that is due is no quorum
        [1, 1, 8],
        [0, 1, 7],
    ]


def test_on_the_bridge_components_join_their_group_and_inspections():
    env = gym.make("cbm/Bridge-v1", counts=[2, 1])
    ours = rule(env, *[limits(11, 9, (9, 9, 1), with_group=5, early=3)] * 2)
    assert ours([11, 5, 5, 0, 0, 0]).tolist() == [1, 1, 0, 0, 0, 0]
    assert ours([5, 5, 11, 0, 0, 0]).tolist() == [0, 0, 1, 0, 0, 0]
    assert ours([11, 9, 9, 0, 3, 0])[:3].tolist() == [1, 0, 1]  # only those just seen
    assert ours([0, 0, 0, 8, 6, 5])[3:].tolist() == [0, 0, 0]
    assert ours([0, 0, 0, 9, 6, 5])[3:].tolist() == [1, 1, 0]


def test_beliefs_are_graded_by_their_expected_level():
    env = make("KOutOfN", n_components=3)
    own = limits(20, 20, watch=10)
    ours = rule(env, own, own, own._replace(kept=0))
    assert ours([0.9, 0.1, 0, 0.1, 0.8, 0.1, 0, 0, 1]).tolist() == [0, 2, 0]
    assert ours([0, 0.2, 0.8, 0.4, 0.6, 0, 0, 1, 0]).tolist() == [1, 0, 0]


@pytest.mark.parametrize(
    ("name", "size", "own"),
    [
        ("LoadSharing-v0", {}, limits(4, 2)),
        ("Series-v0", {}, limits(8, 4, (6, 3, 0))),
        ("Bridge2-v1", {"max_wait": 8, "refinement": 1}, limits(3, 2, (7, 5, 2), early=4)),
    ],
)
def test_trials_estimate_the_exact_rate_with_common_random_numbers(name, size, own):
    env = gym.make(f"cbm/{name}", instance=101, **size)
    rates = Trials(view_of(env.unwrapped.system)).rates(np.array([[*own, *own, 1]] * 2), 150_000)
    assert rates[0] == rates[1]
    assert rates[0] == pytest.approx(
        search_rate(env.unwrapped.system, rule(env, own, own)), rel=0.015
    )


@pytest.mark.parametrize(("n", "top", "instance"), [(2, 3, 101), (2, 3, 102), (3, 1, 103)])
def test_the_search_matches_an_exhaustive_one_on_a_fleet(n, top, instance):
    env = make("LoadSharing", n_components=n, failure_level=top, instance=instance)
    system = env.unwrapped.system
    pairs = itertools.combinations_with_replacement(range(top + 1, 0, -1), 2)
    least = min(
        search_rate(system, ThresholdPolicy(*np.transpose(own), quorum=quorum))
        for own in itertools.product(pairs, repeat=n)
        for quorum in range(1, n + 1)
    )
    assert search_rate(system, best_component_rule(env, effort=0.1)) == pytest.approx(least, 1e-6)


def test_the_search_matches_an_exhaustive_one_with_inspection_intervals():
    env = make("Series", n_components=1, n_levels=6, n_intervals=4, instance=100)
    least = min(
        search_rate(env.unwrapped.system, rule(env, limits(due, due, waits)))
        for due in range(1, 6)
        for waits in itertools.product(range(4), repeat=3)
    )
    found = search_rate(env.unwrapped.system, best_component_rule(env, effort=0.1))
    assert found == pytest.approx(least, 1e-6)


def test_it_abandons_components_that_are_not_worth_keeping():
    """Keeping all six costs three times the optimum."""
    env = make("LoadSharing", n_components=6, instance=103)
    found = best_component_rule(env, effort=0.2)
    assert [own.kept for own in found.limits] == [0, 0, 1, 1, 0, 1]
    assert evaluate(env, found).gap < 0.01


@pytest.mark.parametrize("task", find_suite("core-v1").tasks, ids=lambda task: task.env_id)
def test_every_instance_of_the_suite_has_it_among_its_heuristics(task, monkeypatch):
    monkeypatch.setattr(search, "best_component_rule", lambda *_, effort: None)
    found = search.tuned_control_limits(make_system(task.env_id))
    assert ("per component" in found) == ("Instance" in task.env_id)


def test_it_is_a_heuristic_where_components_differ_and_refuses_other_systems():
    env = make("LoadSharing", instance=100)
    gaps = {name: evaluate(env, policy).gap for name, policy in heuristics(env).items()}
    assert gaps["per component"] < gaps["opportunistic"]
    assert "per component" not in heuristics(make("LoadSharing"))
    for name in ("Geometric", "Tubes-Inspected"):
        with pytest.raises(ValueError, match="need components"):
            best_component_rule(make(name))
    with pytest.raises(ValueError, match="effort"):
        best_component_rule(env, effort=0)
