"""The choice of a Bellman operator, its size, its decisions, and that operators agree."""

import math
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cbm_baselines import solve
from cbm_baselines.dp.operators.base import Best, Criterion
from cbm_baselines.dp.operators.product import ProductOperator
from cbm_baselines.dp.plan import plan
from cbm_envs import Component, ComponentModel, SharedCost, TooLargeError, Wear
from cbm_envs.interface import ActionTable
from instances import make
from random_models import random_system


@pytest.mark.parametrize(
    ("name", "parameters"),
    [
        ("LoadSharing", {"n_components": 5, "min_working": 2}),
        ("LoadSharing", {"n_components": 4, "load_sharing": 0}),
        ("LoadSharing", {"n_components": 7, "rate": [1, 2, 1, 2, 1, 2, 2], "failure_level": 3}),
        ("Series", {"n_components": 4, "n_levels": 6, "n_intervals": 3}),
    ],
)
@pytest.mark.parametrize(("threads", "as_if_large"), [(1, False), (3, False), (3, True)])
def test_count_and_product_operators_make_the_same_backup(
    name, parameters, threads, as_if_large, monkeypatch
):
    if as_if_large:
        monkeypatch.setattr("cbm_baselines.dp.operators.counts.SIDE_BY_SIDE_BELOW", 0)
    monkeypatch.setenv("CBM_THREADS", str(threads))
    monkeypatch.setattr("cbm_envs.runtime.threads.MIN_WORK", 1)
    model = make(name, **parameters).unwrapped.system.cached_model
    counts, product = plan(model).build(), plan(model, counts=False).build()
    assert counts.n_states < product.n_states
    lumped = counts.index(product.observations(np.arange(product.n_states)))
    values, residuals = np.random.default_rng(0).normal(0, 20, counts.n_states), []
    for operator, own in ((counts, values), (product, values[lumped])):
        residual, decisions = np.empty(operator.n_states), operator.empty_decisions()
        operator.backup(own, Criterion(), residual, decisions)
        post_states, costs, durations = operator.follow(np.arange(operator.n_states), decisions)
        ahead = operator.lookahead(own)(post_states)
        np.testing.assert_allclose((costs + ahead - own) / durations, residual, atol=1e-9)
        np.testing.assert_allclose(operator.rows(post_states[:20]) @ own, ahead[:20], atol=1e-9)
        residuals.append(residual)
    np.testing.assert_allclose(residuals[0][lumped], residuals[1], atol=1e-9)


def assert_decisions_attain_the_minimum(operator):
    """Against the totals of all actions, as the simulator charges them."""
    states = np.arange(operator.n_states)
    values = np.random.default_rng(0).normal(0, 20, len(states))
    residual, decisions = np.empty(len(states)), operator.empty_decisions()
    operator.backup(values, Criterion(), residual, decisions)
    at, shown, actions = operator.state_actions(states)

    def residuals(at, shown, actions):
        post_states, costs, durations = operator.outcome(shown, actions)
        return (costs + operator.lookahead(values)(post_states) - values[at]) / durations

    least = np.full(len(states), np.inf)
    np.minimum.at(least, at, residuals(at, shown, actions))
    np.testing.assert_allclose(residual, least, atol=1e-9)
    each = operator.observations(states)
    chosen = operator.actions(each, decisions)
    np.testing.assert_allclose(residuals(states, each, chosen), least, atol=1e-9)
    # The chosen action is one that is carried out as it stands.
    np.testing.assert_array_equal(operator.decisions(each, chosen), decisions)
    # Any action's decision stands for an action with the same outcome.
    again = operator.actions(shown, operator.decisions(shown, actions))
    np.testing.assert_array_equal(*(operator.outcome(shown, x)[0] for x in (again, actions)))


@pytest.mark.parametrize("modes", ["plain", "waits", "inspected"])
@given(seed=st.integers(0, 1000), loads=st.sampled_from(["none", "working", "any"]))
def test_a_backup_returns_the_best_options_and_mode(modes, seed, loads):
    system = random_system(seed, modes=modes, loads=loads, state_cost="none", running_cost="none")
    assert_decisions_attain_the_minimum(ProductOperator(system.cached_model))


@pytest.mark.parametrize(
    ("name", "parameters", "method"),
    [
        ("LoadSharing", {"n_components": 5}, "counts"),
        (
            "LoadSharing",
            {"n_components": 7, "rate": [1, 2] * 3 + [2], "failure_level": 3},
            "counts",
        ),
        ("Series", {"n_components": 3, "n_levels": 6, "n_intervals": 3}, "counts"),
        ("Tubes", {"grid_step": 10}, "stencil"),
        ("Geometric", {"max_preventive": 6, "max_failures": 3}, "lattice"),
        ("KOutOfN-2of3", {"observe": "state"}, "repairs"),
        ("Tabular", {}, "table"),
    ],
)
def test_every_operator_returns_the_best_action(name, parameters, method):
    chosen = plan(make(name, **parameters).unwrapped.system.cached_model)
    assert chosen.name == method
    assert_decisions_attain_the_minimum(chosen.build())


def test_of_two_options_that_lead_to_one_level_the_backup_returns_the_cheaper():
    def component(second_costs):
        part = Component(wear=Wear.from_increments([0.5, 0.5]), replacement_cost=[2, 2, 2])
        table = {name: x[:, [0, 1, 1]] for name, x in vars(part.actions).items()}
        table["taken"][:, 2], table["costs"][:, 2] = 2, second_costs
        part.actions = ActionTable(**table)
        return part

    operator = ProductOperator(ComponentModel([component([9, 1, 3]), component([9, 3, 1])]))
    levels = operator.levels(np.arange(9))
    best = Best(100.0 * levels.sum(axis=1), np.zeros(9, np.int32))
    operator.minimise(best, 0)
    expected = np.column_stack([np.take([0, 2, 1], levels[:, 0]), levels[:, 1]])
    np.testing.assert_array_equal(operator.actions(levels, best.decisions), expected)
    np.testing.assert_array_equal(best.totals, np.take([0, 2, 1], expected).sum(axis=1))


def test_the_operator_is_chosen_by_structure():
    sizes = {
        name: plan(make(name).unwrapped.system.cached_model)[:2]
        for name in ("Fleet20", "MixedFleet8")
    }
    assert sizes == {"Fleet20": ("counts", 53_130), "MixedFleet8": ("product", 6**8)}
    model = make("Fleet4").unwrapped.system.cached_model
    lopsided = SharedCost("penalty", lambda levels, _: levels[:, 0] == 5)
    assert plan(replace(model, state_cost=lopsided)).name == "product"


@pytest.mark.parametrize(
    ("name", "parameters", "states"),
    [
        ("MixedFleet30", {}, "2.2e23"),
        ("LoadSharing", {"n_components": 1000}, "8.4e12"),
        ("Series", {"n_levels": 5000, "n_components": 3}, r"\d"),
        ("Geometric", {"n_failure_types": 12}, f"{61 * math.comb(37, 12):,}"),
        ("Tubes", {"n_components": 6}, "4.0e12"),
        ("Bridge", {}, "2.5e18"),
    ],
)
def test_an_oversize_model_is_refused_before_allocating(name, parameters, states):
    env = make(name, **parameters)
    tracemalloc.start()
    with pytest.raises(TooLargeError, match=f"{states}.* states.*Use fewer"):
        solve(env)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6


@pytest.mark.parametrize(
    ("name", "parameters"),
    [
        ("LoadSharing", {"n_components": 7, "rate": np.linspace(2, 3, 7)}),
        ("Fleet20", {}),
        ("Series-Levels202", {}),
        ("Geometric3", {}),
        ("Tubes", {"grid_step": 0.5}),
        ("Tubes3", {}),
        ("Bridge2", {}),
    ],
)
def test_the_memory_estimate_is_within_a_factor_of_two(name, parameters):
    solve(make(name, **parameters), cache=False)  # loads the compiled code
    env = make(name, **parameters)
    tracemalloc.start()
    solve(env, cache=False)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 0.5 < plan(env.unwrapped.system.cached_model).n_bytes / peak < 2
