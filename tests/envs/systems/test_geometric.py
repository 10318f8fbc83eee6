"""The geometric process."""

import pytest

from cbm_baselines import (
    solve,
)
from cbm_baselines.papers import geometric
from instances import make


def test_geometric_caps_do_not_bind():
    best = solve(make("Geometric", max_preventive=120, max_failures=40), tolerance=1e-8)
    assert best.cost_rate == pytest.approx(68.487724, abs=1e-6)


def test_geometric_special_cases_by_hand():
    from scipy import integrate, stats

    life = stats.weibull_min(1.5, scale=2000)
    # R = 0 and k = 1: Lam's geometric process, with two failures to a cycle.
    env = make("Geometric", n_failure_types=1)
    up, down = life.mean() * (1 + 1 / 1.1), 240 * (1 / 0.9 + 1 / 0.81)
    assert geometric.cost_rate(env, 0, 2) == pytest.approx((5e5 + 2e4 + 100 * down) / (up + down))
    # a = b = 1: age replacement, with one preventive action per failure at R = 0.5.
    env = make("Geometric", n_failure_types=1, preventive_life_factor=1, preventive_repair_factor=1)
    up, down = 2 * integrate.quad(life.sf, 0, life.median())[0], 240 / 0.9
    assert geometric.cost_rate(env, 0.5, 1) == pytest.approx((515e3 + 100 * down) / (up + down))
