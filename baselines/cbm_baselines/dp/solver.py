"""`solve`: the optimum of a system, with proven bounds."""

import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from cbm_baselines.dp import cache as disk
from cbm_baselines.dp import progress as shown
from cbm_baselines.dp.backward_induction import induct
from cbm_baselines.dp.iteration import BellmanIteration
from cbm_baselines.dp.objective import Objective
from cbm_baselines.dp.operators.base import BellmanOperator
from cbm_baselines.dp.operators.counts import CountOperator
from cbm_baselines.dp.operators.factored import FactoredOperator
from cbm_baselines.dp.plan import plan
from cbm_baselines.dp.solution import OptimalPolicy, Solution, Values
from cbm_baselines.dp.symmetry import Symmetry, symmetry_of
from cbm_envs.interface import Array, problem_of
from cbm_envs.parameters import check_number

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
    progress: show the closing bracket on standard error. By default, if that is a terminal. Unless
        it is false, a large solve first says its size, memory and expected time.
    """
    began = time.perf_counter()
    system = problem_of(env, "solve")
    check_number("tolerance", tolerance, at_least=1e-12, below=1)
    check_number("max_sweeps", max_sweeps, at_least=1, whole=True)
    if system.fidelity == "none":
        raise ValueError(
            "this system has no exact solution, because part of its state is hidden. "
            "evaluate() scores policies on it by simulation"
        )
    objective = Objective.checked(system, discount, horizon)
    chosen = plan(system.cached_model)
    chosen.require_memory(4 * chosen.n_states * (objective.horizon or 0))
    if progress is not False:
        shown.announce(chosen, objective.horizon)
    operator = chosen.make()
    with shown.bracket_bar(progress) as report:
        if objective.horizon:
            sweeps, factor = objective.horizon, objective.criterion.discount
            bounds, values, post_states = induct(operator, factor, sweeps, tolerance, report)
            ignored = None
        else:
            path = disk.entry_path(system, chosen.name, objective.discount) if cache else None
            search = BellmanIteration(
                operator,
                objective.criterion,
                np.zeros(operator.n_states),
                tolerance,
                max_sweeps,
                report,
            )
            search.offset = system.offset * objective.length
            _run_with_cache(search, path)
            bounds, values, sweeps = search.bounds, search.values, search.sweeps
            post_states, ignored = search.best_post_states()[None], search.ignored
            values += (0 if objective.is_long_run else bounds.middle) - operator.at_start(values)
    operator.release()
    if ignored is not None:
        values[ignored] = np.nan
    _warn_of_longest_interval(
        operator, post_states if ignored is None else post_states[:, ~ignored]
    )
    return Solution(
        cost_rate=bounds.middle / objective.length,
        lower=bounds.lower / objective.length,
        upper=bounds.upper / objective.length,
        n_states=operator.n_states,
        n_joint_states=system.cached_model.n_states,
        exact=system.fidelity == "exact" and not _assumes_symmetry(operator),
        method=chosen.name,
        sweeps=sweeps,
        seconds=time.perf_counter() - began,
        policy=OptimalPolicy(system, operator, post_states),
        _values=Values(values, objective),
    )


def _assumes_symmetry(operator: BellmanOperator) -> bool:
    return isinstance(operator, CountOperator) and symmetry_of(operator.model) != Symmetry.PROVEN


def _run_with_cache(search: BellmanIteration, path: Path | None) -> None:
    if path is None:
        return search.run()
    if (stored := disk.load(path, search.operator.n_states)) is not None:
        search.values = stored
        if not search.is_promising():
            search.values[:] = 0
    began = saved = time.monotonic()
    show: Callable[[float, float], None] = search.report

    def report(lower: float, upper: float) -> None:
        nonlocal saved
        show(lower, upper)
        if time.monotonic() - saved > CHECKPOINT_EVERY:
            disk.store(path, search.values)
            saved = time.monotonic()

    search.report = report
    try:
        search.run()
    finally:
        search.report = show  # or the search would hold itself, and its memory
        if search.sweeps > 1 and time.monotonic() - began > shown.LONG_SOLVE:
            disk.store(path, search.values)


def _warn_of_longest_interval(operator: BellmanOperator, post_states: Array) -> None:
    if not isinstance(operator, FactoredOperator) or len(operator.durations) < 2:
        return
    longest = int(operator.durations.argmax())
    if (post_states // operator.n_states == longest).any():
        warnings.warn(
            f"the optimal policy uses the longest interval, {operator.durations[longest]:g}. "
            "Offering longer ones (n_intervals) may lower the cost",
            LongestIntervalWarning,
            stacklevel=3,
        )
