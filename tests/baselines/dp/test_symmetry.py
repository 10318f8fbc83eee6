"""A shared cost that tells identical components apart is never solved on counts."""

from dataclasses import replace

import numpy as np
import pytest

from cbm_baselines import UnprovenSymmetryWarning
from cbm_baselines.dp.plan import plan
from cbm_envs import SharedCost
from instances import make


def method_for(cost, n, **declared):
    model = make("LoadSharing", n_components=n).unwrapped.system.cached_model
    return plan(replace(model, state_cost=SharedCost("penalty", cost, **declared))).name


def by_columns(levels, waits):
    return sum(levels[:, i] == 5 for i in range(levels.shape[1]))


@pytest.mark.parametrize(
    ("n", "cost"),
    [
        (6, lambda x, _: (x == [3, 1, 4, 1, 5, 0]).all(axis=1)),
        (6, lambda x, _: 1e12 * (x == 5).all(axis=1) + 1e-3 * (x[:, 0] > x[:, 1])),
        (12, lambda x, _: (x[:, 7] == 1) & (x.sum(axis=1) == 1)),
        (12, lambda x, _: x @ np.linspace(1, 1.001, 12)),
        (12, lambda x, _: (np.diff(x == 5, axis=1)).sum(axis=1)),
    ],
)
def test_a_rare_or_slight_asymmetry_is_found(n, cost):
    assert method_for(cost, n) == "product"


@pytest.mark.parametrize(
    "cost",
    [
        lambda x, _: 40 * np.maximum(9 - (x < 5).sum(axis=1), 0),
        lambda x, _: np.where(x == 5, 2.0, 0.1 * x).mean(1) + np.sort(x, axis=1)[:, -2],
        lambda x, _: np.count_nonzero(x, axis=-1) + (x > 2).astype(float) @ np.full(12, 0.5),
    ],
)
def test_a_cost_that_only_pools_its_levels_is_counted_at_any_size(cost):
    assert method_for(cost, 12) == "counts"


def test_any_other_cost_is_tried_on_every_state_or_said_to_be_unproven():
    assert method_for(by_columns, 6) == "counts"
    for declared in (False, True):
        with pytest.warns(UnprovenSymmetryWarning, match="sums, extremes or sorting"):
            assert method_for(by_columns, 12, symmetric=declared) == "counts"


def test_a_declaration_is_not_taken_on_trust():
    assert method_for(lambda x, _: x[:, 2] == 5, 6, symmetric=True) == "product"
    model = make("LoadSharing", n_components=6).unwrapped.system.cached_model
    lopsided = replace(model.state_cost, function=lambda x, _: x[:, 2] == 5)
    assert plan(replace(model, state_cost=lopsided)).name == "product"
