"""The action tables of all components, stacked for a compiled search over joint actions.

An *option* is a column of a component's `JointTable`: the replace bit plus twice the inspect bit.
A *pool* is a set of components that share a set-up cost. Pool 0 is the whole system, and pool
`1 + g` is the model's group `g`.
"""

from typing import NamedTuple

import numpy as np

from cbm_envs.arrays import Array
from cbm_envs.models.actions import JointTable
from cbm_envs.models.components import ComponentModel


class StackedActions(NamedTuple):
    """Component `i` at level `x` has the row `first[i] + x`. Equal components may share rows."""

    first: Array  # [component]
    sizes: Array  # [component]: its number of levels
    groups: Array  # [component]: the pool of its group
    taken: Array  # [row, option]: the option that is carried out if this one is asked for
    post_levels: Array  # [row, option]: the post-decision level
    costs: Array  # [row, option]: of maintenance and inspection, without set-up costs
    running_costs: Array  # [row, option]: of the post-decision level
    setups: Array  # [bit, pool]: paid once if the bit is set for any component of the pool


def stack_actions(model: ComponentModel, first: Array) -> StackedActions:
    """The components' tables, end to end. `first` says at which row each component's begins."""
    positions = np.unique(first, return_index=True)[1]
    tables = [model.components[position].joint_actions() for position in positions]
    n_options = 4 if model.inspected else 2
    joint = JointTable(*(np.vstack(x)[:, :n_options].copy() for x in zip(*tables, strict=True)))
    common_setups = [model.setup_cost, model.inspection_setup_cost]
    return StackedActions(
        first=first,
        sizes=np.array(model.sizes),
        groups=np.array([1 + component.group for component in model.components]),
        taken=joint.taken,
        post_levels=joint.levels,
        costs=joint.maintenance_costs + joint.inspection_costs,
        running_costs=joint.running_costs,
        setups=np.column_stack([common_setups, model.group_setups]),
    )


def joint_actions(options: Array, n_bits: int, choices: Array | None) -> Array:
    """A simulator's actions: a block for each bit of `options [n, component]`, then any choice."""
    blocks = [options >> bit & 1 for bit in range(n_bits)]
    return np.column_stack(blocks if choices is None else [*blocks, choices])
