"""Shared costs as tables, so that the compiled step need not call Python.

A cost is looked up in the cell `sum over i of stride[i] * term[i][level[i]]`. In a small model the
terms are the levels, and the cell numbers the joint state. In a model of any size, the terms can be
the whole numbers of a cost's `Sums`: for a penalty on the number failed, the cell is that number.
"""

from typing import NamedTuple

import numpy as np

from cbm_envs.arrays import Array, stack_padded
from cbm_envs.models.components import Component, ComponentModel, SharedCost

TABULATE_UP_TO = 50_000  # joint states times inspection intervals

Terms = dict[Component, Array]


class SharedTables(NamedTuple):
    """The state cost and the running cost. A kind that is missing from the terms adds nothing."""

    strides: Array | int  # [component]
    terms_before: Terms  # [level], for the state cost
    terms_after: Terms  # [post-decision level], for the running cost
    costs: Array  # [1 + interval, cell]: the state cost, then the running cost of each interval


def tabulate(model: ComponentModel) -> SharedTables | None:
    """None if the model is large, and has a shared cost that is no function of a count."""
    n_intervals, has_costs = len(model.durations), bool(model.state_cost or model.running_cost)
    small = has_costs and model.n_states * n_intervals <= TABULATE_UP_TO

    def table_of(cost: SharedCost | None, n_rows: int) -> tuple[Terms, Array] | None:
        if cost is None:
            return {}, np.zeros((n_rows, 1))
        return by_state(model, cost, n_rows) if small else by_count(model, cost, n_rows)

    before, after = table_of(model.state_cost, 1), table_of(model.running_cost, n_intervals)
    if before is None or after is None:
        return None
    strides = model.n_states // np.cumprod(model.sizes) if small else 1
    return SharedTables(strides, before[0], after[0], stack_padded([*before[1], *after[1]]))


def by_state(model: ComponentModel, cost: SharedCost, n_rows: int) -> tuple[Terms, Array]:
    states = np.indices(model.sizes).reshape(len(model.sizes), -1).T
    terms = {kind: np.arange(kind.n_levels) for kind in model.kinds}
    return terms, np.array([cost(states, interval) for interval in range(n_rows)])


def by_count(model: ComponentModel, cost: SharedCost, n_rows: int) -> tuple[Terms, Array] | None:
    """For one sum, of terms that take the values 0, 1, ..., k, so that every total can occur."""
    sums = cost.sums
    # Sums that are merely declared beside a function may disagree with it.
    if sums is None or not (cost.is_proven(model.components) or cost.function == sums.function):
        return None
    terms, highest = {}, 0
    for kind, positions in model.kinds.items():
        table = sums.table(positions[0])
        if table.shape != (1, kind.n_levels, 1):
            return None
        values = np.unique(table)
        alike = all(np.array_equal(sums.table(position), table) for position in positions[1:])
        if not (alike and np.array_equal(values, np.arange(len(values)))):
            return None
        terms[kind] = table.ravel().astype(np.int64)
        highest += (len(values) - 1) * len(positions)
    totals = np.arange(highest + 1.0)[:, None]
    return terms, np.array([sums(totals, np.full(len(totals), row)) for row in range(n_rows)])
