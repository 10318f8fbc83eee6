"""A component's table of options, against cases worked by hand."""

import numpy as np
import pytest

from cbm_envs import Component, Wear
from cbm_envs.interface import RANDOM


def component(**settings):
    return Component(wear=Wear.from_increments([1]), replacement_cost=[1, 2, 3, 9], **settings)


def test_forced_and_barred_options_are_resolved():
    table = component(must_replace=True, replaceable=[1, 0, 1, 0], replaced_to=[0, 0, 0, 1]).actions
    assert table.taken.tolist() == [[0, 1], [0, 0], [0, 1], [1, 1]]
    assert table.allowed.tolist() == [[1, 1], [1, 0], [1, 1], [0, 1]]
    assert table.costs.tolist() == [[0, 1], [0, 0], [0, 3], [9, 9]]
    assert table.work.tolist() == [[0, 1], [0, 0], [0, 1], [0, 0]]
    assert table.next_levels.tolist() == [[0, 0], [1, 1], [2, 0], [1, 1]]


def test_a_repair_that_may_fail_is_a_random_transition():
    unsure = component(repair_chance=[0.5, 1, 0.75, 0])
    assert unsure.actions.next_levels.tolist() == [[0, 0], [1, 0], [2, RANDOM], [3, 3]]
    np.testing.assert_equal(unsure.actions.matrix(0), np.eye(4))
    repair = [[1, 0, 0, 0], [1, 0, 0, 0], [0.75, 0, 0.25, 0], [0, 0, 0, 1]]
    assert unsure.actions.matrix(1).tolist() == repair
    with pytest.raises(ValueError, match="random outcome"):
        unsure.joint_actions()


def test_the_inspect_bit_is_the_high_one():
    joint = component(
        inspection_cost=5, must_inspect=[0, 0, 1, 0], load=[7, 6, 5, 0]
    ).joint_actions()
    assert joint.taken[1:3].tolist() == [[0, 1, 2, 3], [2, 1, 2, 3]]
    assert joint.levels[2].tolist() == [2, 0, 2, 0]
    assert joint.loads[2].tolist() == [5, 7, 5, 7]
    assert (joint.maintenance_costs + joint.inspection_costs)[2].tolist() == [5, 3, 5, 8]
    assert component().joint_actions().taken[1].tolist() == [0, 1, 0, 1]
