"""The steps on which the proof of the lower bound rests, each against a plain calculation."""

import itertools
from functools import reduce

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

from cbm_baselines.bounds.pomdp.backup import GridBackup
from cbm_baselines.bounds.pomdp.decomposition import shared_penalty
from cbm_baselines.bounds.pomdp.grid import Grid
from cbm_baselines.bounds.pomdp.multipliers import Multipliers, penalty_intercept


@given(st.integers(0, 1000), st.integers(2, 5))
def test_a_split_preserves_the_mean_whatever_the_grid(seed, n_levels):
    rng = np.random.default_rng(seed)
    beliefs = rng.dirichlet(np.full(n_levels, 0.1), 200)  # many lie on or next to an edge
    points = np.vstack([np.eye(n_levels), beliefs[:15], beliefs[:2]])
    for heights in (-(points**2).sum(axis=1), rng.random(len(points)), np.zeros(len(points))):
        weights = Grid(points, heights).spread(beliefs)
        assert (weights >= 0).all()
        np.testing.assert_allclose(weights @ points, beliefs, atol=1e-12)


@pytest.mark.parametrize("sizes", [(4,), (2, 5), (3, 2, 4), (2, 4, 3, 2), (2, 2, 3, 2, 2)])
@pytest.mark.parametrize(
    ("setup", "capacity", "credit"), [(0, None, 0), (0.4, None, 0), (0, 1, 0.3), (0.4, 2, 0.3)]
)
def test_a_sweep_tries_every_joint_action(sizes, setup, capacity, credit):
    rng = np.random.default_rng(0)
    moves = [rng.dirichlet(np.ones(n), (n, 3)).round(1) + 0.01 * np.eye(n)[0] for n in sizes]
    moves = [table / table.sum(axis=-1, keepdims=True) for table in moves]
    costs, ahead = [rng.random((n, 3)) / 3 - [0, 0.1, 0] for n in sizes], rng.random(sizes)
    totals = [
        reduce(np.kron, [x[:, a] for x, a in zip(moves, action, strict=True)]) @ ahead.ravel()
        + reduce(np.add.outer, [x[:, a] for x, a in zip(costs, action, strict=True)]).ravel()
        + min(setup - credit, np.inf if any(action) else 0)
        for action in itertools.product(range(3), repeat=len(sizes))
        if action.count(1) <= (capacity or len(sizes))
    ]
    np.testing.assert_allclose(
        GridBackup(moves, setup, capacity)(costs, ahead, credit).ravel(), np.min(totals, axis=0)
    )


@given(st.integers(0, 1000), st.integers(1, 5))
def test_the_intercept_is_the_least_that_a_search_over_all_risks_finds(seed, n):
    rng = np.random.default_rng(seed)
    penalties = 100.0 * (np.arange(n + 1) > rng.integers(n)) if seed % 2 else 50 * rng.random(n + 1)
    multipliers = Multipliers(*rng.uniform(0, [30, 150]))

    def excess(risks):
        distribution = reduce(np.convolve, np.column_stack([1 - risks, risks]))
        return distribution @ penalties - multipliers.of(risks).sum()

    starts = itertools.combinations_with_replacement([0, 0.4, 1], n)
    least = min(minimize(excess, start, bounds=[(0, 1)] * n).fun for start in starts)
    assert least - 1e-3 <= penalty_intercept(penalties, multipliers) <= least


def test_shares_never_add_up_to_more_than_the_penalty():
    penalties = np.array([3, 5, 4, 9, 9, 20, 12, 30.0])
    first, second = (shared_penalty(penalties, size)[0].penalties for size in (4, 3))
    assert (np.add.outer(first, second) <= penalties[np.add.outer(range(5), range(4))]).all()
    np.testing.assert_allclose(shared_penalty(penalties, 7)[0].penalties, penalties)
