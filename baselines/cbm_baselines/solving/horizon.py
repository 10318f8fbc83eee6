"""A finite horizon, by backward induction."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from cbm_baselines.solving.bracket import Bracket, ConvergenceError
from cbm_baselines.solving.forms.base import Criterion, Form
from cbm_envs.interface import Array


class Stage(NamedTuple):
    """The optimum with `time` steps taken. The arrays are reused for the next stage."""

    time: int
    values: Array
    posts: Array


class Induction(NamedTuple):
    bounds: Bracket  # on the total from the start
    values: Array  # at time 0
    posts: Array  # [time, state]


def stages(form: Form, discount: float, horizon: int) -> Iterator[Stage]:
    """From the last step back to the first."""
    values, residual, posts = np.zeros(form.n_states), np.empty(form.n_states), form.empty_posts()
    for time in reversed(range(horizon)):
        form.backup(values, Criterion(discount), residual, posts)
        values += residual
        yield Stage(time, values, posts)


def induct(
    form: Form,
    discount: float,
    horizon: int,
    tolerance: float,
    report: Callable[[float, float], None],
) -> Induction:
    posts = np.empty((horizon, form.n_states), np.min_scalar_type(-form.n_posts))
    slack = 0.0
    for time, values, posts[time] in stages(form, discount, horizon):
        if time == horizon - 1:
            cheapest = values.copy()  # each state's least cost
        slack += form.rounding * float(abs(values).max())
        total = form.at_start(values)
        report(total - slack, total + slack)
    if not np.isfinite(slack):
        raise ConvergenceError("the values overflowed: scale the costs down")
    bounds = Bracket(total - slack, total + slack, slack)
    if not bounds.is_closed(tolerance):
        # Sums of terms of one sign err relatively, whatever the size of other states' values.
        paid = cheapest[form.reachable(None)]
        size = abs(total) + 2 * horizon * max(0.0, -float(paid.min()))
        slack = min(slack, horizon * form.rounding * size)
        bounds = Bracket(total - slack, total + slack, slack)
        if not (bounds.is_closed(tolerance) or bounds.is_zero(paid)):
            raise ConvergenceError(
                f"rounding error keeps the bounds at [{bounds.lower:.9g}, {bounds.upper:.9g}], "
                f"wider than tolerance={tolerance:g}: raise tolerance"
            )
    return Induction(bounds, values, posts)
