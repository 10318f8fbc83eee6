"""Subproblems take their options from the action table, and a backup returns the best one."""

from dataclasses import replace

import numpy as np
import pytest

from cbm_baselines.bounds.lagrangian import block
from cbm_baselines.bounds.lagrangian.block import Block
from cbm_baselines.bounds.lagrangian.inspected import InspectedBlock
from cbm_baselines.bounds.lagrangian.low_memory import LowMemoryBlock
from cbm_baselines.bounds.lagrangian.multipliers import MultiplierBasis
from cbm_baselines.bounds.lagrangian.options import options_of
from cbm_baselines.dp.operators.base import Criterion
from cbm_envs import Component, ComponentModel, Wear
from cbm_envs.interface import ActionTable
from edge_models import dense_of, edge_model, optimal_costs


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


@pytest.mark.parametrize("lumped", [False, True])
def test_the_options_of_a_backup_lead_to_its_post_decision_states(lumped, monkeypatch):
    monkeypatch.setattr(block, "is_lumped", lambda *_: lumped)
    model = grouped_model()
    for component in model.kinds:
        add_repair(component, 1.7)
    subproblem = solve_whole(Block, model)[0]
    options, levels = subproblem.greedy.options, subproblem.levels
    after = np.choose(options, [levels, 0, levels - 1])
    assert set(options.ravel()) == {0, 1, 2}
    assert (subproblem.space.cells(after) == subproblem.greedy.post_states).all()


def test_the_supergradient_in_each_set_up_cost_is_the_slope_of_the_average_cost():
    subproblem, bound, multipliers = solve_whole(Block, grouped_model(), None)
    slopes = subproblem.supergradient()[:3]
    raised = [subproblem.solve(multipliers + step) for step in 1e-4 * np.eye(3, len(multipliers))]
    assert slopes == pytest.approx((np.array(raised) - bound) / 1e-4, rel=1e-3)
    assert slopes.min() > 0.1


def test_a_repair_with_a_random_outcome_is_refused():
    wear = Wear.from_increments([0.5, 0.5])
    with pytest.raises(ValueError, match="random outcome"):
        options_of(Component(wear=wear, replacement_cost=[1, 1], repair_chance=0.5))
