"""Shared costs that count components run in the compiled step, at any size."""

import numpy as np
import pytest

from cbm_envs import Component, ComponentModel, SharedCost, Sums, Wear

N = 15  # too many joint states to tabulate
PUMP = Component(wear=Wear.from_increments([0.5, 0.5]), replacement_cost=[1, 2, 3])


def outer(sums, intervals):
    return np.sqrt(sums[:, 0]) * (intervals + 1)


@pytest.mark.parametrize(
    ("terms", "compiled"),
    [
        (lambda i: [0, 0, 1], True),
        (lambda i: [2, 0, 1], True),
        (lambda i: [0, 0, 2], False),  # odd totals never occur, so `outer` need not take them
        (lambda i: [0, 0.5, 1], False),
        (lambda i: [0, i % 2, 1], False),  # identical components share one table
    ],
)
def test_costs_of_sums_are_charged_before_and_after_the_action(terms, compiled):
    sums, rng = Sums(terms, outer), np.random.default_rng(0)
    costs = {x: SharedCost(x, sums.function, sums=sums) for x in ("state_cost", "running_cost")}
    simulator = ComponentModel([PUMP] * N, waits=[1, 2], **costs).simulator()
    assert (simulator.tables is not None) == compiled
    before, actions = rng.integers(3, size=(50, N)), rng.integers(2, size=(50, N + 1))
    outcome = simulator.step(before.copy(), actions.astype(float), rng)

    def root(levels):
        return np.sqrt([sum(terms(i)[x] for i, x in enumerate(row)) for row in levels])

    np.testing.assert_equal(outcome[-2], root(before))
    np.testing.assert_equal(outcome[-1], root(before * (1 - actions[:, :N])) * (actions[:, N] + 1))
    np.testing.assert_allclose(outcome[0], outcome[2:].sum(axis=0))


def test_the_function_counts_where_declared_sums_disagree_with_it():
    cost = SharedCost("outage", lambda x, _: x[:, 0] + 7, sums=Sums(lambda i: [0, 0, 1], outer))
    simulator = ComponentModel([PUMP] * N, state_cost=cost).simulator()
    assert simulator.decide(simulator.start(1), np.zeros((1, N))).outcome[0] == 7
