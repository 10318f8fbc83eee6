"""Relative value iteration for a small product operator, in one compiled loop.

On so few states, the Python between compiled steps would take most of the time. Like acceleration,
this only proposes values. The bounds come from the plain backup that follows.
"""

from typing import NamedTuple

import numpy as np

from cbm_baselines.dp.acceleration import History, Update, accelerate, new_history
from cbm_baselines.dp.bracket import extent
from cbm_baselines.dp.operators.axis_minima import AxisOptions, minimise_axes
from cbm_baselines.dp.operators.axis_products import Products, multiply_boxes
from cbm_baselines.dp.operators.base import NO_DECISIONS, BellmanOperator, Best, Criterion
from cbm_baselines.dp.operators.factored import EMPTY, Interval, StateCosts, finish
from cbm_baselines.dp.operators.product import ProductOperator
from cbm_baselines.dp.operators.renewal import RenewalOperator
from cbm_envs.interface import Array
from cbm_envs.runtime.compiler import compiled
from cbm_envs.runtime.threads import Share

MOST_STATES, MOST_SWEEPS = 10_000, 100


class _Backup(NamedTuple):
    """The arguments of the steps of `FactoredOperator.backup`."""

    products: Products
    options: AxisOptions
    state_costs: StateCosts
    interval: Interval
    no_decisions: Array
    no_weights: Array


def warm_start(
    operator: BellmanOperator, criterion: Criterion, values: Array, tolerance: float, most: int
) -> int:
    """Improve `values` in place by at most `most` sweeps, and return how many were taken.

    It does nothing unless the criterion is the average cost, and the model has one mode and no
    costs but those of states, replacements and one set-up.
    """
    if isinstance(operator, RenewalOperator) and criterion == Criterion() and not values.any():
        return operator.solve_backwards(values, min(most, MOST_SWEEPS))
    if type(operator) is not ProductOperator or len(operator.modes) > 1:
        return 0
    if operator.n_states > MOST_STATES or criterion != Criterion():
        return 0
    if operator.mode_costs is not None or list(operator.model.group_setup_cost) != [0]:
        return 0
    interval = Interval(float(operator.model.setup_cost), float(operator.durations[0]), True)
    tables = operator.schedule(0, False).products, operator.options[0], operator.state_costs
    backup = _Backup(*tables, interval, NO_DECISIONS, EMPTY)
    history = new_history(operator.n_states, low_memory=True)
    return _iterate(values, backup, history, 0.9 * tolerance, min(most, MOST_SWEEPS))


@compiled
def _iterate(values: Array, backup: _Backup, history: History, tolerance: float, most: int) -> int:
    n, duration = len(values), backup.interval.weight
    stay, act = Best(np.empty(n), backup.no_decisions), Best(np.empty(n), backup.no_decisions)
    boxes, work = np.arange(len(backup.products.rows)), np.empty(n)
    everything = Share(0, 2**31, 0, 1)
    for sweep in range(most):
        multiply_boxes(values, stay.totals, backup.products, boxes, work, everything)
        for s in range(n):
            act.totals[s] = stay.totals[s]
        minimise_axes(act, backup.options, everything)
        finish(values, stay, act, backup.state_costs, backup.interval, act, backup.no_weights, 0, n)
        lower, upper, total, size = extent(act.totals, values, 0, n)
        mean = total / n
        if not upper - lower > max(tolerance * abs(mean), 1e-13 * size / duration):
            return sweep
        unit = (upper - lower) * duration / history.most
        update = Update(act.totals, backup.no_weights, mean, duration, unit, sweep)
        accelerate(history, update, values)
    return most
