"""Subproblems take their options from the action table, and a backup returns the best one."""

from dataclasses import replace

import numpy as np
import pytest

from cbm_baselines.bounds.lagrangian import block
from cbm_baselines.bounds.lagrangian.block import Block
from cbm_baselines.bounds.lagrangian.inspected import InspectedBlock
from cbm_baselines.bounds.lagrangian.low_memory import LowMemoryBlock
from cbm_baselines.bounds.lagrangian.multipliers import MultiplierBasis
from cbm_baselines.dp.operators.base import Criterion
from cbm_envs import Component, ComponentModel, Wear
from cbm_envs.interface import ActionTable
from edge_models import dense_of, edge_model, optimal_costs
from instances import make


def add_repair(component, cost):
    """Option 2 removes one level, except from a component that is new or must be replaced."""
    table, levels = component.actions, np.arange(component.n_levels)
    allowed = (levels > 0) & ~component.forced
    repair = {"taken": 2, "costs": cost, "work": 1}
    columns = {
        name: np.column_stack([old := getattr(table, name), np.where(allowed, value, old[:, 0])])
        for name, value in repair.items()
    }
    reached = np.where(allowed, levels - 1, table.next_levels[:, 0])
    targets = np.column_stack([table.next_levels, reached])[..., None]
    component.actions = ActionTable(**columns, targets=targets, probabilities=1.0 + 0 * targets)


def solve_whole(kind_of_block, model, discount=0.9):
    """The subproblem of all components, its bound and its multipliers."""
    basis = MultiplierBasis(model, Criterion.of(discount))
    kinds = tuple(kind for kind, at in enumerate(basis.kinds) for _ in at)
    at, columns = basis.of_block(kinds)
    subproblem, multipliers = kind_of_block(basis, kinds), basis.first_weights()[at] @ columns
    return subproblem, subproblem.solve(multipliers), multipliers


@pytest.mark.parametrize(
    ("kind_of_block", "structure"),
    [
        (Block, "waits"),
        (Block, "counted"),
        (LowMemoryBlock, "counted"),
        (InspectedBlock, "inspected"),
    ],
)
def test_a_further_option_gives_the_brute_force_optimum(kind_of_block, structure):
    gains = []
    for seed in range(4):
        model = replace(edge_model(seed, "nearly deterministic", structure), setup_cost=0.3)
        without, best = (optimal_costs(dense_of(model, cost), 0.9)[0] for cost in (None, 0.2))
        for component in model.kinds:
            add_repair(component, 0.2)
        assert best * (1 - 2e-3) <= solve_whole(kind_of_block, model)[1] <= best
        gains.append(1 - best / without)
    assert max(gains) > 0.05  # so a block that ignored the option would fail


def grouped_model():
    wear = Wear.from_increments([0.5, 0.3, 0.2])
    pump, valve = (
        Component(wear=wear, replacement_cost=[4] * 4, running_cost=running, group=group)
        for group, running in enumerate([(0, 1, 3, 9), (0, 2, 3, 7)])
    )
    return ComponentModel([pump, pump, valve], setup_cost=2, group_setup_cost=[1.5, 0.5])


@pytest.mark.parametrize("capacity", [None, 1, 2])
@pytest.mark.parametrize("lumped", [False, True])
def test_the_policy_of_a_backup_attains_its_residual(lumped, capacity, monkeypatch):
    monkeypatch.setattr(block, "is_lumped", lambda *_: lumped)
    model = replace(grouped_model(), capacity=capacity)
    for component in model.kinds:
        add_repair(component, 1.7)
    subproblem = solve_whole(Block, model)[0]
    greedy, values, levels = subproblem.greedy, subproblem.values, subproblem.levels
    outcomes, ahead = greedy.outcomes, subproblem.space.expect(values)[0]
    after = levels[outcomes.post_states]
    running = sum(x.running_cost[own] for x, own in zip(model.components, after.T, strict=True))
    setups = 2 * greedy.joins + outcomes.setups[:, 1:] @ [1.5, 0.5]
    paid = values + 0.1 * greedy.residual - 0.9 * ahead[outcomes.post_states] - running - setups
    # What is left must be the cost of its work: so many replacements, and repairs for the rest.
    n_replaced = (paid - 1.7 * outcomes.work) / (4 - 1.7)
    assert n_replaced == pytest.approx(n_replaced.round(), abs=1e-9)
    assert (n_replaced > 0.5).any() and (n_replaced < outcomes.work - 0.5).any()
    assert outcomes.work.max() == (capacity or 3)


def test_the_supergradient_in_each_set_up_cost_is_the_slope_of_the_average_cost():
    subproblem, bound, multipliers = solve_whole(Block, grouped_model(), None)
    slopes = subproblem.supergradient()[:3]
    raised = [subproblem.solve(multipliers + step) for step in 1e-4 * np.eye(3, len(multipliers))]
    assert slopes == pytest.approx((np.array(raised) - bound) / 1e-4, rel=1e-3)
    assert slopes.min() > 0.1


@pytest.mark.parametrize("lumped", [False, True])
def test_with_random_repairs_the_supergradient_is_the_slope_too(lumped, monkeypatch):
    monkeypatch.setattr(block, "is_lumped", lambda *_: lumped)
    monkeypatch.setattr(block, "TOLERANCE", 1e-9)
    env = make("Fleet4", capacity=3, repair_cost=1, repair_effect=0.7, failure_level=3)
    subproblem, _, multipliers = solve_whole(Block, env.unwrapped.system.cached_model, None)
    subproblem.basis.view(multipliers).work[:] = 0.3
    bound, slopes = subproblem.solve(multipliers), subproblem.supergradient()
    assert len(subproblem.greedy.outcomes.post_states) != len(subproblem.levels)  # it repairs
    assert slopes[-1] < 0  # and leaves some capacity unused
    for step in 1e-3 * np.eye(len(multipliers))[[0, -1]]:  # the set-up cost, and the capacity
        rise = subproblem.solve(multipliers + step) - bound
        assert slopes @ step == pytest.approx(rise, rel=0.02)
