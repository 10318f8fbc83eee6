"""The optimum over a finite horizon H, by backward induction (Puterman 1994, chapter 4).

    v_H = 0,      v_t(s) = min over a of (cost(s, a) + discount * E[v_{t+1}(s') | s, a])

Guarantee: v_0 is optimal up to rounding error, by which the bounds are widened.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from cbm_baselines.dp.bracket import Bracket, ConvergenceError
from cbm_baselines.dp.operators.base import BellmanOperator, Criterion
from cbm_envs.interface import Array


class Stage(NamedTuple):
    """The optimal values and decisions once `time` steps are taken. The next stage reuses them."""

    time: int
    values: Array
    decisions: Array


class Induction(NamedTuple):
    """The optimum over the whole horizon."""

    bounds: Bracket  # on the total from the start
    values: Array  # at time 0
    decisions: Array  # [time, state]


def stages(operator: BellmanOperator, discount: float, horizon: int) -> Iterator[Stage]:
    """Each stage, from the last step back to the first."""
    values, residual = np.zeros(operator.n_states), np.empty(operator.n_states)
    decisions = operator.empty_decisions()
    for time in reversed(range(horizon)):
        operator.backup(values, Criterion(discount), residual, decisions)
        values += residual
        yield Stage(time, values, decisions)


def induct(
    operator: BellmanOperator,
    discount: float,
    horizon: int,
    tolerance: float,
    report: Callable[[float, float], None],
) -> Induction:
    """Solve all stages. After each, `report` gets bounds on the total of those so far."""
    decisions = np.empty((horizon, operator.n_states), np.min_scalar_type(-operator.n_decisions))
    slack = 0.0
    for time, values, decisions[time] in stages(operator, discount, horizon):
        if time == horizon - 1:
            cheapest = values.copy()  # each state's least cost
        slack += operator.rounding * float(abs(values).max())
        total = operator.at_start(values)
        report(total - slack, total + slack)
    if not np.isfinite(slack):
        raise ConvergenceError("the values overflowed: scale the costs down")
    bounds = Bracket(total - slack, total + slack, slack)
    if not bounds.is_closed(tolerance):
        # A sum of terms of one sign has a small relative error, however large other values are.
        paid = cheapest[operator.reachable(None)]
        size = abs(total) + 2 * horizon * max(0.0, -float(paid.min()))
        slack = min(slack, horizon * operator.rounding * size)
        bounds = Bracket(total - slack, total + slack, slack)
        if not (bounds.is_closed(tolerance) or bounds.is_zero(paid)):
            raise ConvergenceError(
                f"rounding error keeps the bounds at [{bounds.lower:.9g}, {bounds.upper:.9g}], "
                f"wider than tolerance={tolerance:g}: raise tolerance"
            )
    return Induction(bounds, values, decisions)
