"""A capacity and imperfect repairs, against a dense model that is built from the definitions."""

import itertools
from dataclasses import dataclass, replace

import numpy as np
import pytest

from capacity_models import Dense, RandomRepairs, options_by_definition
from cbm_baselines import solve, to_arrays
from cbm_baselines.dp import cache
from cbm_baselines.dp.iteration import BellmanIteration
from cbm_baselines.dp.operators.base import Criterion
from cbm_baselines.dp.operators.joint_options import (
    JointCountOperator,
    JointProductOperator,
    JointStencilOperator,
)
from cbm_baselines.dp.plan import plan
from cbm_baselines.dp.policy_evaluation import exact_rate
from cbm_envs import Component, ComponentModel, Repair, SharedCost, System, Wear
from instances import make

pytestmark = pytest.mark.filterwarnings("ignore::cbm_baselines.LongestIntervalWarning")


def assert_operator_is_the_dense_model(operator, dense):
    rng, (n, n_actions) = np.random.default_rng(0), dense.costs.shape
    states, values = operator.index(dense.levels), rng.normal(0, 20, operator.n_states)
    totals = dense.costs + dense.moves @ values[states]
    pairs = dense.levels.repeat(n_actions, axis=0), np.tile(dense.actions, (n, 1))
    post_states, costs, durations = operator.outcome(*pairs)
    ahead = operator.lookahead(values)(post_states)
    np.testing.assert_allclose(costs + ahead, totals.ravel(), atol=1e-9)
    np.testing.assert_array_equal(durations, dense.durations.ravel())
    some = rng.integers(len(post_states), size=10)
    np.testing.assert_allclose(operator.rows(post_states[some]) @ values, ahead[some], atol=1e-9)
    again = operator.actions(pairs[0], operator.decisions(*pairs))
    np.testing.assert_array_equal(operator.outcome(pairs[0], again)[0], post_states)

    residual, decisions = np.empty(operator.n_states), operator.empty_decisions()
    operator.backup(values, Criterion(), residual, decisions)
    residuals = (totals - values[states, None]) / dense.durations
    np.testing.assert_allclose(residual[states], residuals.min(axis=1), atol=1e-9)
    chosen = operator.actions(dense.levels, decisions[states])
    numbers = np.ravel_multi_index(chosen.T, operator.action_sizes)
    np.testing.assert_allclose(residuals[np.arange(n), numbers], residual[states], atol=1e-9)
    for levels, action in zip(dense.levels, chosen, strict=True):
        assert options_by_definition(dense.model, levels, action) == (
            list(action[: len(levels)]),
            0,
        )

    for s in rng.integers(n, size=3):
        following = operator.successors(operator.post_states_from(states[[s]]))
        assert set(following) == set(states[dense.moves[s].any(axis=0)])


@pytest.mark.parametrize("seed", range(12))
def test_random_models_are_solved_as_their_dense_models_are(seed):
    system = RandomRepairs(seed=seed)
    model = system.cached_model
    dense = Dense(model)
    for operator in plan(model).build(), JointProductOperator(model), JointStencilOperator(model):
        assert_operator_is_the_dense_model(operator, dense)
    best = solve(system)
    assert best.cost_rate == pytest.approx(dense.least_rate(), 2e-6)
    assert exact_rate(system, best.policy) == pytest.approx((best.cost_rate,) * 2, 2e-6)
    assert solve(system, discount=0.8).value(dense.levels[0]) == pytest.approx(
        dense.total(0.8, 100)[0], 2e-6
    )
    if model.waits is None:
        np.testing.assert_allclose(solve(system, horizon=4).value(dense.levels), dense.total(1, 4))
    arrays = to_arrays(system)
    np.testing.assert_allclose(arrays.costs, dense.costs)
    np.testing.assert_allclose(
        arrays.transitions.toarray().ravel(), dense.moves.ravel(), atol=1e-14
    )


def lumpable(seed):
    """Three or four components of one or two kinds, with symmetric shared costs."""
    rng = np.random.default_rng(seed)

    def component():
        matrices = rng.random((rng.integers(3), 3, 3)) ** 2 * (rng.random((3, 3)) < 0.7)
        matrices[..., 0] += 0.1
        return Component(
            wear=Wear.from_increments(rng.dirichlet([3, 2, 1], 4)),
            replacement_cost=np.sort(1 + 6 * rng.random(3)),
            must_replace=rng.random() < 0.5,
            load=np.array([1, 1, 0]) * rng.integers(2),
            running_cost=np.sort(rng.random(3)),
            group=rng.integers(2),
            repairs=[Repair(rng.random(3), x / x.sum(axis=1, keepdims=True)) for x in matrices],
        )

    kinds = [component() for _ in range(rng.integers(1, 3))]
    n = 3 + (max(len(kind.repairs) for kind in kinds) == 0)
    return ComponentModel(
        [kinds[i % len(kinds)] for i in range(n)],
        setup_cost=rng.random(),
        group_setup_cost=rng.random(2),
        running_cost=SharedCost("loss", lambda x, _: x.sum(axis=1) ** 2 / 4),
        capacity=[None, 1, 2][seed % 3],
    )


@pytest.mark.parametrize("seed", range(9))
def test_lumped_components_are_the_dense_model(seed):
    model = lumpable(seed)
    assert_operator_is_the_dense_model(JointCountOperator(model), Dense(model))


@pytest.mark.parametrize(
    ("parameters", "optimum"),
    [
        ({"capacity": 1}, 4.699814),
        ({"capacity": 2}, 3.677463),
        ({"repair_cost": 1.5}, 3.309601),
        ({"capacity": 2, "repair_cost": 1.5}, 3.677463),
        ({"repair_cost": 1, "repair_effect": 0.7}, 2.604972),
        ({"capacity": 4}, 3.385989),
    ],
)
def test_fleet_of_four_has_the_optima_found_by_brute_force(parameters, optimum):
    env = make("Fleet4", **parameters)
    best = solve(env)
    assert (best.method, best.cost_rate) == ("counts", pytest.approx(optimum, 1e-6))
    rate = exact_rate(env.unwrapped.system, best.policy)  # on all joint states
    assert rate == pytest.approx((optimum, optimum), 2e-6)


@pytest.mark.parametrize("parameters", [{"capacity": 2}, {"capacity": 3, "repair_cost": 1}])
def test_threads_and_lumping_do_not_change_a_backup(parameters, monkeypatch):
    model = make("LoadSharing", n_components=5, **parameters).unwrapped.system.cached_model
    counts, product = plan(model).build(), plan(model, counts=False).build()
    lumped = counts.index(product.observations(np.arange(product.n_states)))
    values = np.random.default_rng(0).normal(0, 20, counts.n_states)
    expected, found = np.empty(counts.n_states), np.empty(product.n_states)
    counts.backup(values, Criterion(), expected)
    monkeypatch.setenv("CBM_THREADS", "3")
    monkeypatch.setattr("cbm_envs.runtime.threads.MIN_WORK", 1)
    product.backup(values[lumped], Criterion(), found)
    np.testing.assert_allclose(found, expected[lumped], atol=1e-9)


def test_high_precision_takes_random_repairs():
    system = make("LoadSharing", capacity=1, repair_cost=1, failure_level=3).unwrapped.system
    operator = plan(system.cached_model).build()
    values = np.zeros(operator.n_states)
    iteration = BellmanIteration(operator, Criterion(), values, 1e-9, 100, lambda *_: None)
    assert iteration._solve_precisely(np.arange(operator.n_states))
    assert iteration.bounds.middle == pytest.approx(Dense(system.cached_model).least_rate(), 1e-7)


@pytest.mark.parametrize("capacity", [1, 2])
def test_a_noisy_model_keeps_to_its_capacity(capacity):
    system = make("KOutOfN-2of3", observe="state", capacity=capacity).unwrapped.system
    model, free = system.cached_model, to_arrays(make("KOutOfN-2of3", observe="state"))
    feasible = (free.actions == 1).sum(axis=1) <= capacity
    values = np.zeros(model.n_states)
    for _ in range(30):
        totals = free.costs + (free.transitions @ values).reshape(free.costs.shape)
        values = totals[:, feasible].min(axis=1)
    best = solve(system, horizon=30)
    np.testing.assert_allclose(best.value(free.observations), values)
    assert (best.policy(free.observations) == 1).sum(axis=1).max() == capacity
    cut = np.ravel_multi_index(model.within_capacity(free.actions).T, [3] * 3)
    np.testing.assert_allclose(to_arrays(system).costs, free.costs[:, cut])


def test_a_capacity_or_repair_that_is_no_parameter_changes_the_cache_entry():
    def path(capacity, cost, effect):
        @dataclass(frozen=True, kw_only=True)
        class Own(System):
            def model(self):
                repair = Repair(cost, [[1, 0, 0], [effect, 1 - effect, 0], [0, 0, 1]])
                wear = Wear.from_increments([0.5, 0.5])
                part = Component(wear=wear, replacement_cost=[2, 2, 9], repairs=[repair])
                return replace(ComponentModel([part] * 3), capacity=capacity)

        return cache.entry_path(Own(), "counts", None)

    cases = list(itertools.product([None, 1, 2], [1, 2], [0.5, 0.6]))
    assert len({path(*case) for case in cases * 2}) == len(cases)
