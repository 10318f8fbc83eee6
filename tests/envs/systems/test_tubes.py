"""Interacting tubes."""

import numpy as np
import pytest

from cbm_baselines import (
    evaluate,
    solve,
)
from cbm_baselines.papers import tubes
from cbm_baselines.simulation.estimators import simulate
from cbm_baselines.simulation.policies import as_rows
from instances import make


@pytest.mark.parametrize("step", [4, 1, 0.25, 0.05])
def test_tubes_grid_keeps_the_mean_and_where_it_can_the_variance(step):
    system = make("Tubes", grid_step=step).unwrapped.system
    means = np.linspace(1.8, 2.9, 50)
    jumps, probabilities = system.grid_rise(means, 0.34)
    np.testing.assert_allclose((jumps * probabilities).sum(axis=1) * step, means)
    variances = ((jumps * step - means[:, None]) ** 2 * probabilities).sum(axis=1)
    assert (variances >= 0.34**2 - 1e-12).all()
    assert (variances <= max(0.34**2, step**2 / 4) + 1e-12).all()


def test_tubes_optimum_converges_as_the_grid_is_refined():
    for options in ({}, {"horizon": 1826}):
        steps = (4, 2, 1) if options else (4, 2, 1, 0.5)
        rates = [solve(make("Tubes", grid_step=h), **options).cost_rate for h in steps]
        changes = abs(np.diff(rates))
        assert (changes[1:] < 0.7 * changes[:-1]).all()
        assert changes[-1] < 0.2
    env = make("Tubes-Continuous")
    system = env.unwrapped.system
    rate = simulate(system, as_rows(system, solve(env).policy)).rate
    assert rate == pytest.approx(solve(make("Tubes")).cost_rate, abs=0.3)


def test_tubes_gap_does_not_depend_on_the_constant_benefit():
    envs = [make("Tubes", grid_step=5, benefit=benefit) for benefit in (0, 47, 500)]
    gaps = [evaluate(env, tubes.TubesRule(env, (140, 110))).gap for env in envs]
    assert gaps == pytest.approx([gaps[0]] * 3, 1e-4)
    assert gaps[0] > 0.01
