"""The decomposition of the bridge paper."""

from dataclasses import replace

import numpy as np
import pytest

from cbm_baselines import (
    evaluate,
    solve,
)
from cbm_baselines.papers import bridge
from instances import make


def test_bridge_reference_figures():
    env = make("Bridge-Published")
    first, second = bridge.decompose(env, max_rounds=0).indicators
    assert (first.cost_rate, first.cycle, first.inspections) == pytest.approx(
        (1170.73, 23.56, 7.05), abs=0.005
    )
    assert (second.cost_rate, second.cycle, second.inspections) == pytest.approx(
        (567.12, 27.02, 2.50), abs=0.005
    )
    assert first.failure_probability == pytest.approx(2.2e-6, abs=5e-8)
    assert second.failure_probability == pytest.approx(1.006e-3, abs=5e-7)
    costs = [row.cost_rate for row in bridge.decompose(env, max_rounds=1).indicators]
    assert costs == pytest.approx([1080, 538], abs=0.5)
    for name, row in (("Bridge-Published-Type1", first), ("Bridge-Published-Type2", second)):
        assert solve(make(name)).cost_rate == pytest.approx(row.cost_rate, 1e-6)


@pytest.mark.parametrize("stop", ["strategy", "probabilities", "cost"])
def test_bridge_stopping_rules_and_correction(stop):
    env = make("Bridge")
    result = bridge.decompose(env, stop=stop)
    assert result.converged
    assert 1 < result.rounds < 20
    # With the correction, the estimate is that of components that act independently.
    rng, system = np.random.default_rng(0), env.unwrapped.system
    kinds, owed = np.repeat([0, 1], system.counts), 0.0
    for task, (common, own) in enumerate([(1000, (3000, 1000)), (150, (100, 100))]):
        probabilities = np.array([(1, x.inspections)[task] / x.cycle for x in result.indicators])
        acts = rng.random((400_000, 7)) < probabilities[kinds]
        owed += common * (acts.sum(axis=1) > 1).mean()
        owed += sum(own[k] * (acts[:, kinds == k].sum(axis=1) > 1).mean() for k in (0, 1))
    assert result.correction == pytest.approx(owed, 0.02)


def test_bridge_indicators_agree_with_the_env():
    system = replace(
        make("Bridge1").unwrapped.system, failure_cost=0, downtime_cost=900, operating_cost=7
    )
    alone = bridge.decompose(system, max_rounds=0)
    row = alone.indicators[0]
    assert evaluate(system, alone).cost_rate == pytest.approx(row.cost_rate, 1e-6)
    dearer = evaluate(replace(system, downtime_cost=1e6 + 900), alone).cost_rate
    assert (dearer - row.cost_rate) / 1e6 == pytest.approx(1 - row.availability, 1e-3)
    assert row.lifetime == pytest.approx(row.availability * row.cycle)
