"""A finite horizon, by backward induction."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from cbm_baselines.dp.bracket import Bracket, ConvergenceError
from cbm_baselines.dp.operators.base import BellmanOperator, Criterion
from cbm_envs.interface import Array


class Stage(NamedTuple):
    """The optimum with `time` steps taken. The arrays are reused for the next stage."""

    time: int
    values: Array
    post_states: Array


class Induction(NamedTuple):
    bounds: Bracket  # on the total from the start
    values: Array  # at time 0
    post_states: Array  # [time, state]


def stages(operator: BellmanOperator, discount: float, horizon: int) -> Iterator[Stage]:
    """From the last step back to the first."""
    values, residual, post_states = (
        np.zeros(operator.n_states),
        np.empty(operator.n_states),
        operator.empty_post_states(),
    )
    for time in reversed(range(horizon)):
        operator.backup(values, Criterion(discount), residual, post_states)
        values += residual
        yield Stage(time, values, post_states)


def induct(
    operator: BellmanOperator,
    discount: float,
    horizon: int,
    tolerance: float,
    report: Callable[[float, float], None],
) -> Induction:
    post_states = np.empty(
        (horizon, operator.n_states), np.min_scalar_type(-operator.n_post_states)
    )
    slack = 0.0
    for time, values, post_states[time] in stages(operator, discount, horizon):
        if time == horizon - 1:
            cheapest = values.copy()  # each state's least cost
        slack += operator.rounding * float(abs(values).max())
        total = operator.at_start(values)
        report(total - slack, total + slack)
    if not np.isfinite(slack):
        raise ConvergenceError("the values overflowed: scale the costs down")
    bounds = Bracket(total - slack, total + slack, slack)
    if not bounds.is_closed(tolerance):
        # Sums of terms of one sign err relatively, whatever the size of other states' values.
        paid = cheapest[operator.reachable(None)]
        size = abs(total) + 2 * horizon * max(0.0, -float(paid.min()))
        slack = min(slack, horizon * operator.rounding * size)
        bounds = Bracket(total - slack, total + slack, slack)
        if not (bounds.is_closed(tolerance) or bounds.is_zero(paid)):
            raise ConvergenceError(
                f"rounding error keeps the bounds at [{bounds.lower:.9g}, {bounds.upper:.9g}], "
                f"wider than tolerance={tolerance:g}: raise tolerance"
            )
    return Induction(bounds, values, post_states)
