"""The action tables of all components, stacked for a compiled search over joint actions.

An *option* is a column of a `JointTable`: the maintenance option, plus the inspect bit times the
most options that any component has. Without repairs that is the replace bit plus twice the other.
A *pool* is a set of components that share a set-up cost. Pool 0 is the whole system, and pool
`1 + g` is the model's group `g`.
"""

from typing import NamedTuple

import numpy as np

from cbm_envs.arrays import Array
from cbm_envs.models.actions import NOTHING, JointTable
from cbm_envs.models.components import Component, ComponentModel


class StackedActions(NamedTuple):
    """Component `i` at level `x` has the row `first[i] + x`. Equal components may share rows."""

    first: Array  # [component]
    sizes: Array  # [component]: its number of levels
    groups: Array  # [component]: the pool of its group
    taken: Array  # [row, option]: the option that is carried out if this one is asked for
    post_levels: Array  # [row, option]: the post-decision level, or else the likeliest
    costs: Array  # [row, option]: of maintenance and inspection, without set-up costs
    running_costs: Array  # [row, option]: of the post-decision level, in expectation
    setups: Array  # [bit, pool]: paid once if the bit is set for any component of the pool


def stack_actions(model: ComponentModel, first: Array) -> StackedActions:
    """The components' tables, end to end. `first` says at which row each component's begins."""
    positions = np.unique(first, return_index=True)[1]
    n_options = max(kind.actions.n_options for kind in model.kinds)
    tables = [_joint_table(model.components[position], n_options) for position in positions]
    joint = JointTable(*map(np.vstack, zip(*tables, strict=True)))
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


def _joint_table(kind: Component, n_options: int) -> JointTable:
    """With `n_options` maintenance options. Those that the component lacks do nothing."""
    table = kind.actions
    levels, inspect, asked = np.indices((kind.n_levels, 1 + kind.inspected, n_options))
    at = levels, np.where(asked < table.n_options, asked, NOTHING)
    likeliest = table.targets[*at, table.probabilities.argmax(axis=2)[at]]
    joint = kind.joint_results(levels, at[1] + table.n_options * inspect, likeliest)
    joint = joint._replace(
        taken=table.taken[at] + n_options * joint.inspected,
        running_costs=(table.probabilities * kind.running_cost[table.targets]).sum(axis=2)[at],
    )
    return JointTable(*(column.reshape(kind.n_levels, -1) for column in joint))


def joint_actions(options: Array, n_bits: int, choices: Array | None, n_options: int = 2) -> Array:
    """A simulator's actions: the maintenance, the inspect bits if `n_bits` is 2, and any choice."""
    blocks = [options % n_options, options // n_options][:n_bits]
    return np.column_stack(blocks if choices is None else [*blocks, choices])
