"""A component holds exactly the values that it was given, or refuses them by name."""

import numpy as np
import pytest

from cbm_envs import Component, ComponentModel, Wear

PLAIN = {"wear": Wear.from_increments([0.5, 0.5]), "replacement_cost": [1] * 3}


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("load", [0.5, 0.9, 0]),
        ("load", 2**32),
        ("load", 1e300),
        ("replaced_to", [0, 0, 0.9]),
        ("failed", 2),
        ("failed", [0, 0.5, 1]),
        ("replaceable", [0, 1, 2]),
        ("must_inspect", 0.1),
        ("must_replace", 2),
        ("must_replace", "no"),
        ("group", 0.5),
        ("shape", (1.5, 2)),
        ("shape", (-1, -3)),
        ("running_cost", 1j),
        ("running_cost", np.ma.array([1, 2, 3], mask=[0, 1, 0])),
        ("inspection_cost", ""),
    ],
)
def test_a_value_that_a_cast_would_change_is_refused(name, value):
    with pytest.raises(ValueError, match=name):
        Component(**PLAIN, **{name: value})


def test_whole_numbers_of_any_type_are_taken():
    part = Component(**PLAIN, load=np.array([2.0, True, 0]), failed=[0, 1, 1], group=np.int8(0))
    assert part.load.tolist() == [2, 1, 0] and part.failed.tolist() == [False, True, True]


def test_set_up_costs_by_group_may_be_arrays_of_one_length():
    parts, costs = [Component(**PLAIN)], np.array([1.0, 2.0])
    model = ComponentModel(parts, group_setup_cost=costs, group_inspection_setup_cost=2 * costs)
    assert model.group_setups.tolist() == [[1, 2], [2, 4]]
    with pytest.raises(ValueError, match="group_inspection_setup_cost needs 2"):
        ComponentModel(parts, group_setup_cost=costs, group_inspection_setup_cost=[1])
