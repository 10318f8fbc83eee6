"""The quick methods that propose values for large models, made to run on small ones."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import brute_force
from cbm_baselines import solve
from cbm_baselines.dp.embedded_chain import NewtonSteps
from cbm_baselines.dp.operators.base import Criterion
from cbm_baselines.dp.operators.counts import CountOperator
from cbm_baselines.dp.operators.product import ProductOperator
from cbm_baselines.dp.operators.tabular import _originals
from cbm_baselines.dp.plan import plan
from instances import instance, make

THRESHOLDS = [
    "operators.product.SINGLE_PRECISION_FROM",
    "operators.counts.FACTORED_FROM",
    "operators.stencil.STORED_UP_TO",
    "operators.tabular.LARGE",
    "iteration.ROUGHLY_FROM",
    "warm_start.MOST_STATES",
]


@pytest.fixture(scope="module", autouse=True)
def as_if_large():
    with pytest.MonkeyPatch.context() as patch:
        for name in THRESHOLDS:
            patch.setattr(f"cbm_baselines.dp.{name}", 0)
        yield


@pytest.mark.parametrize("name", ["LoadSharing", "Series", "Tubes", "Geometric"])
@pytest.mark.filterwarnings("ignore::cbm_baselines.LongestIntervalWarning")
@settings(max_examples=10)
@given(seed=st.integers(0, 30))
def test_the_bounds_hold_the_brute_force_optimum(name, seed):
    env, dense = instance(name, seed)
    best, expected = solve(env, cache=False), brute_force.optimal_rate(dense)
    assert best.cost_rate == pytest.approx(expected, rel=2e-6)
    assert best.lower - 1e-7 * abs(expected) <= expected <= best.upper + 1e-7 * abs(expected)


@pytest.mark.parametrize(
    ("parameters", "kind", "error"),
    [
        ({"n_components": 5, "instance": 100}, ProductOperator, 1e-3),
        ({"n_components": 9, "min_working": 4, "rate": 3}, CountOperator, 1e-7),
        ({"n_components": 7, "rate": [1, 2] * 3 + [2], "failure_level": 3}, CountOperator, 1e-7),
    ],
)
def test_an_approximation_is_close_to_the_exact_backup_and_another(parameters, kind, error):
    exact = plan(make("LoadSharing", **parameters).unwrapped.system.cached_model).build()
    values, residuals = np.random.default_rng(0).normal(0, 20, exact.n_states), []
    for operator in (exact, exact.approximation()):
        residuals.append(np.empty(len(values), operator.precision))
        operator.backup(values.astype(operator.precision), Criterion(), residuals[-1])
    assert type(exact) is kind and 0 < abs(residuals[0] - residuals[1]).max() < error


@pytest.mark.parametrize("discount", [None, 0.99])
def test_newton_steps_close_the_bounds_and_bad_ones_change_no_result(discount, monkeypatch):
    env = make("Tubes", grid_step=5)
    with monkeypatch.context() as patch:
        patch.delattr("cbm_baselines.dp.iteration.BellmanIteration.iterate_policies")
        quick = solve(env, discount=discount, cache=False)
    monkeypatch.setattr(NewtonSteps, "step", lambda self, values, *_: values.fill(1e6))
    slow = solve(make("Tubes", grid_step=5), discount=discount, cache=False)
    assert max(quick.lower, slow.lower) <= min(quick.upper, slow.upper)
    assert quick.sweeps < 20 < slow.sweeps


@pytest.mark.parametrize("wrong", [np.nan, 1e30, 1.0])
def test_a_wrong_approximation_changes_no_result(wrong, monkeypatch):
    expect = ProductOperator.expect

    def faulty(self, values, mode, out, *scratch):
        expect(self, values, mode, out, *scratch)
        out[::7] += wrong if self.precision is np.float32 else 0

    monkeypatch.setattr(ProductOperator, "expect", faulty)
    env = make("LoadSharing", rate=[0.5, 0.9])
    expected = brute_force.optimal_rate(brute_force.load_sharing(env.unwrapped.system))
    assert solve(env, cache=False).cost_rate == pytest.approx(expected, rel=1e-6)


@given(st.integers(0, 1000))
def test_only_equal_rows_of_a_table_are_merged(seed):
    rng = np.random.default_rng(seed)
    rows = np.tile(rng.random(40) * (rng.random((6, 40)) < 0.7), (10, 1))
    rows[rng.integers(60, size=10), rng.integers(40, size=10)] += 1e-12
    table = sparse.csr_array(rows)
    originals = _originals(table.indptr, table.indices, table.data.view(np.uint64))
    np.testing.assert_array_equal(rows[originals], rows)
    assert len(set(originals)) < 45
