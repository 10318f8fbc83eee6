"""How the bridge's concrete ages."""

import numpy as np
import pytest

from cbm_baselines.papers.bridge_component import Limits, Single
from instances import make


def test_published_inspections_stop_the_ageing():
    system = make("Bridge-Published").unwrapped.system
    waits = np.array([11, 8, 1, 1, 1, 1])[:, None].repeat(3, axis=1)
    assert Single(system, 0).indicators(Limits(np.full(3, 3), waits)).cycle > 100
    yearly = system.ageing(0)[1]
    assert 1 / (1 - yearly[2, 2]) > 120


def test_looking_cannot_change_how_concrete_ages():
    system = make("Bridge1").unwrapped.system
    depths, means = system.levels(0)[0], []
    for every in (1, 4, 12):
        state, rng = system.engine.start(40_000), np.random.default_rng(every)
        for year in range(1, 13):
            system.engine.step(state, np.tile([0.0, year % every == 0], (len(state), 1)), rng)
        means.append(depths[system.engine.observe(state)[:, 0]].mean())
    assert np.ptp(means) < 0.04
    assert means[0] == pytest.approx(3.22 * 12**0.5, 0.02)
    laws = system.ageing(0)
    np.testing.assert_allclose(laws[5] @ laws[7], laws[12], atol=1e-12)
    np.testing.assert_allclose((laws[1] @ depths)[:12], np.hypot(depths, 3.22)[:12], 1e-6)
