"""The methods of Zhang, Zhou, Sun and Ma (2012) for a series system with gamma wear.

The problem is a semi-Markov decision process, in which each action also sets the next inspection
interval. The paper compares its optimal policy with the best policy of a fixed structure.
"""

import itertools
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from cbm_baselines.dp.iteration import BellmanIteration
from cbm_baselines.dp.linear import policy_values
from cbm_baselines.dp.operators.base import Criterion
from cbm_baselines.dp.operators.factored import FactoredOperator
from cbm_baselines.dp.plan import plan
from cbm_baselines.dp.solution import OptimalPolicy
from cbm_baselines.dp.solver import solve
from cbm_baselines.heuristic_policies.local_search import coordinate_descent
from cbm_baselines.heuristic_policies.thresholds import ThresholdPolicy, best_threshold
from cbm_baselines.simulation.estimators import simulate
from cbm_baselines.simulation.policies import as_rows, within_capacity
from cbm_envs.interface import Array, Policy, system_of
from cbm_envs.runtime.memory import format_count
from cbm_envs.systems.series import Series

__all__ = ["best_monotone_rule", "policy_iteration", "resolution_study"]

MAX_STATES = 2_000  # these methods factorise a nearly dense matrix at every step


def _small_operator(system: Series, limit: int = MAX_STATES) -> FactoredOperator:
    if system.cached_model.n_states > limit:
        raise ValueError(
            f"{format_count(system.cached_model.n_states)} states are too many for this method "
            f"(at most {limit:,}). Use solve() or best_threshold()"
        )
    operator = plan(system.cached_model, counts=False).build()
    assert isinstance(operator, FactoredOperator)
    return operator


def policy_iteration(env: Any) -> tuple[Policy, float]:
    """Find the optimal policy by policy iteration, as in the paper's Table 1.

    Args:
        env: A series environment or system.

    Returns:
        The optimal policy, and its average cost.

    Raises:
        TypeError: If `env` is another system.
        ValueError: If it has more than 2,000 states.

    Example:
        >>> import gymnasium as gym
        >>> from cbm_baselines.papers.series import policy_iteration
        >>> policy, cost_rate = policy_iteration(gym.make("cbm/Series-v0", n_levels=5))
        >>> round(cost_rate, 3)
        15.711
    """
    system = system_of(env, Series)
    operator = _small_operator(system)
    search = BellmanIteration(
        operator, Criterion(), np.zeros(operator.n_states), 1e-9, 1000, lambda *_: None
    )
    if not search.iterate_policies():
        search.run()
    rate = (search.bracket.lower + search.bracket.upper) / 2
    return OptimalPolicy(system, operator, search.best_decisions()[None]), rate


@dataclass(frozen=True, eq=False)
class MonotoneRule:
    """Thresholds decide the replacements, and `waits[post-decision levels]` the next interval."""

    thresholds: ThresholdPolicy
    waits: Array
    system: Series | None = field(default=None, repr=False)  # whose capacity it keeps to

    def __call__(self, observations: Any) -> Array:
        replaced = self.thresholds(observations)
        if self.system is not None:
            replaced = within_capacity(self.system, observations, replaced)
        left = np.where(replaced, 0, observations)
        wait = self.waits[tuple(np.moveaxis(left, -1, 0))]
        return np.concatenate([replaced, np.asarray(wait)[..., None]], axis=-1)


def best_monotone_rule(env: Any) -> MonotoneRule:
    """Tune preventive and opportunistic thresholds, with the optimal interval in every state.

    Components that differ get thresholds of their own. For identical ones with up to 13 levels and
    200 states, every pair is tried. Otherwise the search is local. With a `capacity`, the most worn
    are replaced first.

    Args:
        env: A series environment or system.

    Returns:
        The policy. It has `thresholds`, and `waits`: the index of the inspection interval for each
        post-decision state.

    Raises:
        TypeError: If `env` is another system.
        ValueError: If it has more than 2,000 states.

    Example:
        >>> import gymnasium as gym
        >>> from cbm_baselines.papers.series import best_monotone_rule
        >>> rule = best_monotone_rule(gym.make("cbm/Series-v0", n_levels=5))
        >>> rule.thresholds.preventive.tolist()
        [3, 3]
    """
    system = system_of(env, Series)
    operator = _small_operator(system)
    states = np.arange(operator.n_states)
    levels = operator.levels(states)
    kinds = list(operator.model.kinds)
    kind = np.array([kinds.index(component) for component in operator.model.components])
    all_intervals = np.arange(system.n_intervals)
    rules = {}

    def cost(x: tuple[int, ...]) -> float:
        preventive, opportunistic = np.reshape(x, (2, -1))[:, kind]
        thresholds = ThresholdPolicy(preventive, np.minimum(preventive, opportunistic))
        bits = thresholds(levels)
        options = [
            operator.outcome(levels, np.c_[bits, np.full(len(bits), w)]) for w in all_intervals
        ]
        post_states, costs, durations = (np.array(column) for column in zip(*options, strict=True))
        intervals = np.zeros(len(states), np.int64)
        while True:
            at = intervals, states
            values = policy_values(
                operator.rows(post_states[at]), costs[at], states * 0 + 1.0, durations[at], 0
            )
            assert values is not None  # every such policy can reach the all-failed state
            totals = costs - values[0] * durations + operator.lookahead(values)(post_states)
            better = totals.min(axis=0) < totals[at] - 1e-9 * abs(values).max()
            if not better.any():
                # A state that calls for no replacement is its own post-decision state.
                table = np.zeros(len(states), np.int64)
                table[post_states[0]] = intervals
                rules[x] = MonotoneRule(thresholds, table.reshape(operator.shape), system)
                return float(values[0])
            intervals = np.where(better, totals.argmin(axis=0), intervals)

    allowed = [range(1, component.n_levels) for component in kinds]
    if len(kinds) == 1 and len(allowed[0]) <= 12 and operator.n_states <= 200:
        pairs = itertools.combinations_with_replacement(reversed(allowed[0]), 2)
        return rules[min(pairs, key=cost)]
    start = [own[3 * len(own) // 4] for own in allowed] + [own[len(own) // 2] for own in allowed]
    return rules[coordinate_descent(cost, start, allowed * 2)]


class Resolution(NamedTuple):
    """A grid's optimum, and what its policy costs on the gamma process, with a 95% half-width."""

    n_levels: int
    grid_rate: float
    simulated_rate: float
    half_width: float
    seconds: float


def resolution_study(
    env: Any, n_levels: tuple[int, ...] = (7, 12, 22, 32), steps: int = 4_000_000, seed: int = 0
) -> list[Resolution]:
    """Solve on ever finer grids, and simulate each policy on continuous wear (section 4.2).

    Args:
        env: A series environment or system.
        n_levels: The number of levels of each grid.
        steps: The number of simulated steps for each grid.
        seed: The seed of the simulations.

    Returns:
        For each grid, a named tuple of `n_levels`, its optimal `grid_rate`, its policy's
        `simulated_rate` with a 95% `half_width`, and the `seconds` that solving took.

    Raises:
        TypeError: If `env` is another system.

    Example:
        >>> import gymnasium as gym
        >>> from cbm_baselines.papers.series import resolution_study
        >>> rows = resolution_study(gym.make("cbm/Series-v0"), n_levels=(5, 7), steps=50_000)
        >>> [round(row.grid_rate, 3) for row in rows]
        [15.711, 18.18]
    """
    rows = []
    for n in n_levels:
        system = replace(system_of(env, Series), n_levels=n, dynamics="continuous")
        best = solve(system)
        estimate = simulate(system, as_rows(system, best.policy), steps, seed, n_copies=4096)
        rows.append(Resolution(n, best.cost_rate, *estimate[:2], best.seconds))
    return rows


def policies(system: Series) -> dict[str, Policy]:
    grid = replace(system, dynamics="grid")
    rule = best_threshold(grid, opportunistic=True, relative=True)
    found: dict[str, Policy] = {"opportunistic": rule}
    if system.cached_model.n_states <= 500:
        found["monotone"] = best_monotone_rule(grid)
        found["policy iteration"] = policy_iteration(grid)[0]
    return found
