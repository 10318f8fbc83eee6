"""The sweeps of a small product form in one compiled loop, as Python would take most of their time.

Like acceleration, it only proposes values. The bounds come from the plain backup that follows.
"""

from typing import NamedTuple

import numpy as np

from cbm_baselines.dp.acceleration import History, Push, accelerate, new_history
from cbm_baselines.dp.bracket import extent
from cbm_baselines.dp.operators.axis_products import (
    Products,
    Replacements,
    multiply_boxes,
    relax_axes,
)
from cbm_baselines.dp.operators.base import NO_POST_STATES, BellmanOperator, Best, Criterion
from cbm_baselines.dp.operators.factored import NOTHING, CodedCosts, Wait, finish
from cbm_baselines.dp.operators.product import ProductOperator
from cbm_envs.interface import Array
from cbm_envs.runtime.compiler import compiled
from cbm_envs.runtime.threads import Share

MOST_STATES, MOST_SWEEPS = 10_000, 100


class _Backup(NamedTuple):
    """The arguments of the steps of `FactoredOperator.backup`."""

    products: Products
    replacements: Replacements
    state_costs: CodedCosts
    wait: Wait
    no_posts: Array
    no_pace: Array


def warm_start(
    operator: BellmanOperator, criterion: Criterion, values: Array, tolerance: float, most: int
) -> int:
    """Improve `values` in place, if the form is plain enough. Returns the sweeps taken."""
    plain = isinstance(operator, ProductOperator) and operator.low_memory and not operator.sparse
    if not plain or operator.n_states > MOST_STATES or criterion != Criterion():
        return 0
    assert isinstance(operator, ProductOperator)
    if operator.mode_costs is not None or list(operator.model.group_setup_cost) != [0]:
        return 0
    wait = Wait(float(operator.model.setup_cost), float(operator.durations[0]), True)
    products = operator.plan_for(0, False).products
    backup = _Backup(
        products, operator.replacements[0], operator.state_costs, wait, NO_POST_STATES, NOTHING
    )
    history = new_history(operator.n_states, low_memory=True)
    return _iterate(values, backup, history, 0.9 * tolerance, min(most, MOST_SWEEPS))


@compiled
def _iterate(values: Array, backup: _Backup, history: History, tolerance: float, most: int) -> int:
    n, duration = len(values), backup.wait.weight
    stay, act = Best(np.empty(n), backup.no_posts), Best(np.empty(n), backup.no_posts)
    boxes, work = np.arange(len(backup.products.rows)), np.empty(2 * n)
    everything = Share(0, len(backup.replacements.sizes), 0, 1)
    for sweep in range(most):
        multiply_boxes(values, stay.totals, backup.products, boxes, work)
        for s in range(n):
            act.totals[s] = stay.totals[s]
        relax_axes(act, backup.replacements, everything)
        finish(values, stay, act, backup.state_costs, backup.wait, act, backup.no_pace, 0, n)
        lower, upper, mean, size = extent(act.totals, values)
        if not upper - lower > max(tolerance * abs(mean), 1e-13 * size / duration):
            return sweep
        unit = (upper - lower) * duration / history.most
        accelerate(history, Push(act.totals, backup.no_pace, mean, duration, unit, sweep), values)
    return most
