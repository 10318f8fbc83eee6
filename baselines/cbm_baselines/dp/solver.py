"""`solve`: the optimum of a system, with proven bounds."""

import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from cbm_baselines.dp import cache as disk
from cbm_baselines.dp import progress as shown
from cbm_baselines.dp.backward_induction import induct
from cbm_baselines.dp.independent_sites import solve_sites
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
    """The optimal policy uses the longest inspection interval, so longer ones might do better.

    Example:
        >>> import warnings
        >>> import gymnasium as gym
        >>> from cbm_baselines import solve
        >>> with warnings.catch_warnings(record=True) as caught:
        ...     warnings.simplefilter("always")
        ...     best = solve(gym.make("cbm/Series-v0", n_intervals=2))
        >>> caught[-1].category.__name__
        'LongestIntervalWarning'
    """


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
    """Find an optimal policy and its cost, with proven bounds.

    By default it minimises the long-run average cost per unit of time. For any values v, the least
    and greatest of `min over a of (cost + E v' - v) / duration` bound that optimum (Odoni's
    bounds). The solver improves v by relative value iteration or policy iteration until the bounds
    meet the tolerance. A finite horizon is solved by backward induction.

    Args:
        env: One of the suite's envs, or its `System`.
        discount: A discount factor per unit of time, with each step's cost paid at its start. It
            must be below 1, or at most 1 with a horizon.
        horizon: A number of steps, each of which must last one unit of time.
        tolerance: The greatest relative width of the bounds.
        max_sweeps: The most Bellman backups to spend on an infinite horizon.
        cache: Whether to keep the values of long solves on disk, also on Ctrl-C, and to resume
            from them.
        progress: Whether to show the bounds on standard error as they close. By default, if that
            is a terminal. Unless it is false, a large solve first prints its size, memory and
            expected time.

    Returns:
        The optimal cost with its bounds, an optimal policy, and the value function.

    Raises:
        ValueError: If an argument is out of range or does not suit the system, if part of the
            state is hidden, or if there are fewer crews than sites.
        TooLargeError: At once, if the model would not fit in memory.
        ConvergenceError: If the bounds do not meet the tolerance.
        MultichainError: If the optimal average cost differs between reachable states.

    Example:
        >>> import gymnasium as gym
        >>> from cbm_baselines import solve
        >>> env = gym.make("cbm/LoadSharing-v0")
        >>> round(solve(env).cost_rate, 4)
        1.6043
        >>> solve(env, horizon=50).policy([4, 4], time=49).tolist()  # too late to pay off
        [0, 0]
    """
    began = time.perf_counter()
    system = problem_of(env, "solve")
    check_number("tolerance", tolerance, at_least=1e-12, below=1)
    check_number("max_sweeps", max_sweeps, at_least=1, whole=True)
    system.cached_model.require("solve")
    if system.fidelity == "none":
        raise ValueError(
            "this system has no exact solution, because part of its state is hidden. "
            "evaluate() scores policies on it by simulation"
        )
    objective = Objective.checked(system, discount, horizon)
    if system.cached_model.sites:
        options: dict[str, Any] = {"tolerance": tolerance, "max_sweeps": max_sweeps, "cache": cache}
        return solve_sites(system, partial(solve, **objective._asdict(), **options, progress=False))
    chosen = plan(system.cached_model)
    chosen.require_memory(4 * chosen.n_states * (objective.horizon or 0))
    if progress is not False:
        shown.announce(chosen, objective.horizon)
    operator = chosen.make()
    with shown.bracket_bar(progress) as report:
        if objective.horizon:
            sweeps, factor = objective.horizon, objective.criterion.discount
            bounds, values, decisions = induct(operator, factor, sweeps, tolerance, report)
            ignored = None
        else:
            path = disk.entry_path(system, chosen.name, objective.discount) if cache else None
            criterion, values = objective.criterion, np.zeros(operator.n_states)
            iteration = BellmanIteration(operator, criterion, values, tolerance, max_sweeps, report)
            iteration.offset = system.offset * objective.length
            _run_with_cache(iteration, path)
            bounds, sweeps = iteration.bounds, iteration.sweeps
            decisions, ignored = iteration.best_decisions()[None], iteration.ignored
            values += (0 if objective.is_long_run else bounds.middle) - operator.at_start(values)
    operator.release()
    if ignored is not None:
        values[ignored] = np.nan
    _warn_of_longest_interval(operator, decisions if ignored is None else decisions[:, ~ignored])
    return Solution(
        cost_rate=bounds.middle / objective.length,
        lower=bounds.lower / objective.length,
        upper=bounds.upper / objective.length,
        n_states=operator.n_states,
        n_joint_states=system.cached_model.n_states,
        exact=system.fidelity == "exact" and not assumes_symmetry(operator),
        method=chosen.name,
        sweeps=sweeps,
        seconds=time.perf_counter() - began,
        policy=OptimalPolicy(system, operator, decisions),
        _values=Values(values, objective),
    )


def assumes_symmetry(operator: BellmanOperator) -> bool:
    return isinstance(operator, CountOperator) and symmetry_of(operator.model) != Symmetry.PROVEN


def _run_with_cache(iteration: BellmanIteration, path: Path | None) -> None:
    """Run from the values stored at `path`, if any, and store those of a long solve there."""
    if path is None:
        return iteration.run()
    if (stored := disk.load(path, iteration.operator.n_states)) is not None:
        iteration.values[:] = stored
        del stored  # as large as the values
        if not iteration.is_promising():
            iteration.values[:] = 0
    began = saved = time.monotonic()
    show: Callable[[float, float], None] = iteration.report

    def report(lower: float, upper: float) -> None:
        nonlocal saved
        show(lower, upper)
        if time.monotonic() - saved > CHECKPOINT_EVERY:
            disk.store(path, iteration.latest_values())
            saved = time.monotonic()

    iteration.report = report
    try:
        iteration.run()
    finally:
        iteration.report = show  # break the reference cycle, which would keep its memory
        if iteration.sweeps > 1 and time.monotonic() - began > shown.LONG_SOLVE:
            disk.store(path, iteration.values)


def _warn_of_longest_interval(operator: BellmanOperator, decisions: Array) -> None:
    if not isinstance(operator, FactoredOperator) or len(operator.durations) < 2:
        return
    longest = int(operator.durations.argmax())
    if (decisions % len(operator.modes) == longest).any():
        warnings.warn(
            f"the optimal policy uses the longest interval, {operator.durations[longest]:g}. "
            "Offering longer ones (n_intervals) may lower the cost",
            LongestIntervalWarning,
            stacklevel=3,
        )
