"""The geometric process."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate, special, stats

from cbm_baselines import (
    solve,
)
from cbm_baselines.dp.cache import fingerprint
from cbm_baselines.papers import geometric
from cbm_envs import check_system
from cbm_envs.systems.geometric import Geometric
from instances import make


def test_geometric_caps_do_not_bind():
    best = solve(make("Geometric", max_preventive=120, max_failures=40), tolerance=1e-8)
    assert best.cost_rate == pytest.approx(68.487724, abs=1e-6)


def test_geometric_special_cases_by_hand():
    life = stats.weibull_min(1.5, scale=2000)
    # R = 0 and k = 1: Lam's geometric process, with two failures to a cycle.
    env = make("Geometric", n_failure_types=1)
    up, down = life.mean() * (1 + 1 / 1.1), 240 * (1 / 0.9 + 1 / 0.81)
    assert geometric.cost_rate(env, 0, 2) == pytest.approx((5e5 + 2e4 + 100 * down) / (up + down))
    # a = b = 1: age replacement, with one preventive action per failure at R = 0.5.
    env = make("Geometric", n_failure_types=1, preventive_life_factor=1, preventive_repair_factor=1)
    up, down = 2 * integrate.quad(life.sf, 0, life.median())[0], 240 / 0.9
    assert geometric.cost_rate(env, 0.5, 1) == pytest.approx((515e3 + 100 * down) / (up + down))


LEVELS = np.array([0, 1e-12, 1e-4, 0.05, 0.5, 0.95, 0.9999])


@pytest.mark.parametrize("shape", [0.3, 1, 2.5, 40])
def test_mean_runs_of_other_lives_have_their_closed_forms(shape):
    def mean_run(**life):
        return Geometric(**life).mean_run(LEVELS)

    weibull = mean_run(lifetime=stats.weibull_min(shape, scale=2000))
    np.testing.assert_allclose(weibull, mean_run(life_shape=shape), 1e-7)
    ages = stats.gamma.isf(np.maximum(LEVELS, 1e-300), shape)
    expected = 2000 * (LEVELS * ages + shape * special.gammainc(shape + 1, ages))
    np.testing.assert_allclose(mean_run(lifetime="gamma", life_shape=shape), expected, 1e-7)
    z, sigma = stats.norm.isf(np.maximum(LEVELS, 1e-300)), min(shape, 3)
    expected = 2000 * (LEVELS * np.exp(sigma * z) + np.exp(sigma**2 / 2) * special.ndtr(z - sigma))
    np.testing.assert_allclose(mean_run(lifetime="lognormal", life_shape=sigma), expected, 1e-6)


def test_a_histogram_with_a_gap_is_a_life():
    life = stats.rv_histogram(([1, 0, 1], [0, 1000, 2000, 3000]), density=False)
    runs = Geometric(lifetime=life).mean_run([0.75, 0.25, 0])
    assert runs == pytest.approx([437.5, 750 + 500 + 187.5, 1500], 1e-7)


@pytest.mark.parametrize("life", ["gamma", "lognormal", stats.uniform(500, 3000)])
def test_other_lives_are_simulated_as_they_are_solved(life):
    env = make("Geometric", lifetime=life, max_preventive=6, max_failures=3)
    check_system(env, steps=40_000)
    system = env.unwrapped.system
    copies = system, pickle.loads(pickle.dumps(system)), replace(system, horizon=5)
    assert len({fingerprint(x) for x in copies}) == 1


def test_a_distribution_is_known_by_its_law():
    lives = [stats.gamma(2), stats.gamma(a=2.0), stats.gamma(2.001), stats.expon(scale=2), "gamma"]
    first, same, *others = (fingerprint(Geometric(lifetime=life)) for life in lives)
    assert first == same
    assert len({first, *others, fingerprint(Geometric())}) == 5


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        *(({"lifetime": x}, "must be one of") for x in ("gama", 3, stats.gamma, stats.poisson(9))),
        ({"lifetime": stats.norm(2000, 100)}, "never negative"),
        ({"lifetime": stats.pareto(0.5)}, "finite mean"),
        ({"lifetime": stats.gamma(-1)}, "finite mean"),
        ({"lifetime": stats.gamma([1, 2])}, "one distribution"),
        ({"lifetime": "lognormal", "life_shape": 60}, "finite mean"),
        ({"lifetime": stats.gamma(2), "life_scale": 9}, "life_scale"),
    ],
)
def test_bad_lifetimes_are_refused(parameters, message):
    with pytest.raises(ValueError, match=message):
        make("Geometric", **parameters)
