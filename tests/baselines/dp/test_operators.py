"""The choice of a form, its size, and that forms agree."""

import math
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

from cbm_baselines import solve
from cbm_baselines.dp.operators.base import Criterion
from cbm_baselines.dp.plan import plan
from cbm_envs import SharedCost, TooLargeError
from instances import make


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
def test_count_and_product_forms_make_the_same_backup(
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
    for operator, given in ((counts, values), (product, values[lumped])):
        residual, post_states = np.empty(operator.n_states), np.empty(operator.n_states, np.int64)
        operator.backup(given, Criterion(), residual, post_states)
        costs, durations = operator.follow(np.arange(operator.n_states), post_states)
        ahead = operator.lookahead(given)(post_states)
        np.testing.assert_allclose((costs + ahead - given) / durations, residual, atol=1e-9)
        np.testing.assert_allclose(operator.rows(post_states[:20]) @ given, ahead[:20], atol=1e-9)
        residuals.append(residual)
    np.testing.assert_allclose(residuals[0][lumped], residuals[1], atol=1e-9)


def test_the_form_is_chosen_by_structure():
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
        ("Bridge2", {}),
    ],
)
def test_the_memory_estimate_is_within_a_factor_of_two(name, parameters):
    solve(make("Series")), solve(make("Fleet4")), solve(make("Geometric1"))  # load compiled code
    env = make(name, **parameters)
    tracemalloc.start()
    solve(env, cache=False)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 0.5 < plan(env.unwrapped.system.cached_model).n_bytes / peak < 2
