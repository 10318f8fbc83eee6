"""`solve`: the optimum of a system, with proven bounds."""

import contextlib
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from cbm_baselines.solving import cache as disk
from cbm_baselines.solving.forms.base import Criterion, Form
from cbm_baselines.solving.forms.table import TableForm
from cbm_baselines.solving.forms.tensor import TensorForm
from cbm_baselines.solving.iteration import ROUNDING, MultichainError, Search
from cbm_baselines.solving.plan import plan
from cbm_baselines.solving.solution import OptimalPolicy, Solution
from cbm_envs.interface import Array, RenewalModel, system_of
from cbm_envs.parameters import check_number

LONG_SOLVE = 1.0  # seconds after which a solve shows progress and is worth keeping
CHECKPOINT_EVERY = 120.0  # seconds


class LongestIntervalWarning(UserWarning):
    """The optimal policy waits as long as it may, so longer intervals might do better."""


def solve(
    env: Any,
    *,
    discount: float | None = None,
    horizon: int | None = None,
    tolerance: float = 1e-6,
    max_sweeps: int = 100_000,
    cache: bool = True,
    progress: bool | None = None,
) -> Solution:
    """Minimise the long-run cost per unit of time, or the discounted or finite-horizon cost.

    For any values v, the least and greatest of `min over a of (cost + E v' - v) / duration` bound
    the optimal rate. The solver stops once they are within `tolerance`, relatively, and otherwise
    raises `ConvergenceError`. A model too large for memory raises `TooLargeError` at once.

    discount: per unit of time, with a step's cost paid at its start.
    horizon: a number of steps, each of which must last one unit of time.
    cache: keep the values of long solves on disk, also on Ctrl-C, and resume from them.
    progress: show the closing bracket on standard error. By default, if that is a terminal.
    """
    began = time.perf_counter()
    system = system_of(env)
    check_number("tolerance", tolerance, at_least=1e-12, below=1)
    check_number("max_sweeps", max_sweeps, at_least=1, whole=True)
    if horizon is not None:
        horizon = check_number("horizon", horizon, at_least=1, whole=True)
    if discount is not None:
        limit: dict[str, Any] = {"at_most": 1} if horizon else {"below": 1}
        discount = check_number("discount", discount, **limit)
    if system.fidelity == "none":
        raise ValueError(
            "this system has no exact solution, because part of its state is hidden. "
            "evaluate() scores policies on it by simulation"
        )
    if isinstance(system.laws, RenewalModel) and (discount is not None or horizon):
        raise ValueError("discount and horizon need steps of fixed length, and these are random")
    chosen = plan(system.laws)
    form = chosen.build(4 * chosen.n_states * (horizon or 0))
    if horizon:
        factor = 1.0 if discount is None else discount
        with _progress(progress) as report:
            values, posts, slack = _backward_induction(form, factor, horizon, report)
        scale = (1 - factor) / (1 - factor**horizon) if factor < 1 else 1 / horizon
        lower, upper, sweeps = values[form.start] - slack, values[form.start] + slack, horizon
    else:
        criterion = Criterion() if discount is None else Criterion(discount, per_time=False)
        path = disk.entry_path(system, chosen.name, discount) if cache else None
        with _progress(progress) as report:
            search = _search(form, criterion, tolerance, max_sweeps, path, report)
        values, posts, sweeps = search.values, search.best_posts()[None], search.sweeps
        (lower, upper, _), at_start = search.bracket, values[form.start]
        if discount is None:
            values -= at_start
            scale = 1.0
        else:
            values += (lower + upper) / 2
            lower, upper, scale = lower + at_start, upper + at_start, 1 - discount
    form.release()
    _warn_of_longest_interval(form, posts)
    return Solution(
        cost_rate=float(scale * (lower + upper) / 2),
        lower=float(scale * lower),
        upper=float(scale * upper),
        n_states=form.n_states,
        n_joint_states=system.laws.n_states,
        exact=system.fidelity == "exact",
        method=chosen.name,
        sweeps=sweeps,
        seconds=time.perf_counter() - began,
        policy=OptimalPolicy(system, form, posts),
        _values=values,
        _long_run=discount is None and horizon is None,
    )


def _search(
    form: Form,
    criterion: Criterion,
    tolerance: float,
    max_sweeps: int,
    path: Path | None,
    show: Callable[[float, float], None],
) -> Search:
    stored = disk.load(path, form.n_states) if path else None
    values = np.zeros(form.n_states) if stored is None else stored
    began = saved = time.monotonic()

    def report(lower: float, upper: float) -> None:
        nonlocal saved
        show(lower, upper)
        if path and time.monotonic() - saved > CHECKPOINT_EVERY:
            disk.store(path, values)
            saved = time.monotonic()

    search = Search(form, criterion, values, tolerance, max_sweeps, report)
    try:
        if stored is not None and not search.is_promising():
            values[:] = 0
        try:
            search.run()
        except MultichainError:
            if not (isinstance(form, TableForm) and form.ignore_unreachable()):
                raise
            values[:] = 0
            search.run()
    finally:
        if path and search.sweeps > 1 and time.monotonic() - began > LONG_SOLVE:
            disk.store(path, values)
    return search


def _backward_induction(
    form: Form, discount: float, horizon: int, report: Callable[[float, float], None]
) -> tuple[Array, Array, float]:
    if (form.durations != 1).any():
        raise ValueError("horizon needs steps that all last one unit of time")
    values, residual = np.zeros(form.n_states), np.empty(form.n_states)
    posts = np.empty((horizon, form.n_states), np.min_scalar_type(-form.n_posts))
    best, slack = np.empty(form.n_states, np.int64), 0.0
    for step in reversed(range(horizon)):
        form.backup(values, Criterion(discount), residual, best)
        posts[step] = best
        values += residual
        slack += ROUNDING * float(abs(values).max())
        report(values[form.start] - slack, values[form.start] + slack)
    return values, posts, slack


@contextlib.contextmanager
def _progress(wanted: bool | None) -> Iterator[Callable[[float, float], None]]:
    """A reporter whose bar opens only once a solve has turned out to be long."""
    began, sweeps = time.monotonic(), 0
    bar: Any = None

    def report(lower: float, upper: float) -> None:
        nonlocal bar, sweeps
        sweeps += 1
        if wanted is False or time.monotonic() - began < LONG_SOLVE:
            return
        if bar is None:
            from tqdm import tqdm

            hidden = None if wanted is None else False
            bar = tqdm(desc="solving", unit=" sweeps", disable=hidden, leave=False, mininterval=0.5)
        bar.set_postfix_str(f"optimum in [{lower:.7g}, {upper:.7g}]", refresh=not bar.n)
        bar.update(sweeps - bar.n)

    try:
        yield report
    finally:
        if bar is not None:
            bar.close()


def _warn_of_longest_interval(form: Form, posts: Array) -> None:
    if not isinstance(form, TensorForm) or len(form.durations) < 2:
        return
    longest = int(form.durations.argmax())
    if (posts // form.n_states == longest).any():
        warnings.warn(
            f"the optimal policy uses the longest interval, {form.durations[longest]:g}. "
            "Offering longer ones (n_intervals) may lower the cost",
            LongestIntervalWarning,
            stacklevel=3,
        )
