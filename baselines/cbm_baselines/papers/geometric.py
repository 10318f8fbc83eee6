"""The (R, N) policy of Zhang, Xie and Gaudoin (2013), and its average cost in closed form.

The unit is maintained preventively whenever its reliability falls to R, and is replaced at its Nth
failure. By the renewal-reward theorem, the average cost C(R, N) is the expected cost of a
replacement cycle over its expected length.
"""

import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from cbm_envs.interface import Array, Policy, system_of
from cbm_envs.parameters import check_number
from cbm_envs.systems.geometric import Geometric

__all__ = ["FailureLimitPolicy", "NoOptimumWarning", "cost_rate", "optimise"]


class NoOptimumWarning(UserWarning):
    """The pair that `optimise` returns is not optimal: it is only where the search had to stop.

    Example:
        >>> import warnings
        >>> import gymnasium as gym
        >>> from cbm_baselines.papers.geometric import optimise
        >>> with warnings.catch_warnings(record=True) as caught:
        ...     warnings.simplefilter("always")
        ...     best = optimise(gym.make("cbm/Geometric-v0", max_failures=3))
        >>> caught[-1].category.__name__
        'NoOptimumWarning'
    """


def cost_rate(env: Any, reliability: float, n_failures: int, *, repair_last: bool = True) -> float:
    """The average cost C(R, N), in closed form. The env's caps on the counts play no part.

    Args:
        env: A geometric-process environment or system.
        reliability: R. It must be below the preventive repair factor b, or else the expected repair
            time is infinite.
        n_failures: N.
        repair_last: Whether the Nth failure is repaired before the replacement, as in the authors'
            slides and in the env. In the journal version it is not.

    Returns:
        The cost per unit of time.

    Raises:
        TypeError: If `env` is another system.
        ValueError: If R or N is out of range.

    Example:
        >>> import gymnasium as gym
        >>> from cbm_baselines.papers.geometric import cost_rate
        >>> round(cost_rate(gym.make("cbm/Geometric-v0"), 0.6488, 6), 3)
        69.753
    """
    system = system_of(env, Geometric)
    check_number("reliability", reliability, below=system.preventive_repair_factor)
    check_number("n_failures", n_failures, at_least=1, whole=True)
    return float(_rate(system, reliability, n_failures, repair_last))


def _rate(system: Geometric, r: Any, n: int, repair_last: bool) -> Any:
    a, b, p = system.preventive_life_factor, system.preventive_repair_factor, system.probabilities()
    # What one repair cycle does, on average, to all later lives and repair times.
    shrink = (p / system.failure_life_factor).sum() * (1 - r) * a / (a - r)
    growth = (p / system.failure_repair_factor).sum() * (1 - r) * b / (b - r)
    n_repairs = n if repair_last else n - 1
    with np.errstate(over="ignore", invalid="ignore"):
        working = system.mean_run(r) * a / (a - r) * sum(shrink**j for j in range(n))  # psi 1 + 2
        down = system.repair_time * sum(growth ** (j + 1) for j in range(n_repairs))  # psi 3
        cost = system.replacement_cost + n * system.preventive_cost * r / (1 - r)
        cost += system.downtime_cost * down + n_repairs * (p @ system.corrective_cost)
        return np.nan_to_num(cost / (working + down), nan=system.downtime_cost)


class Optimum(NamedTuple):
    """The best R and N, and their average cost."""

    reliability: float
    n_failures: int
    cost_rate: float


def optimise(env: Any, *, repair_last: bool = True) -> Optimum:
    """Minimise C(R, N): the best R for each N up to `max_failures`, and then the best N.

    Args:
        env: A geometric-process environment or system.
        repair_last: As for `cost_rate`.

    Returns:
        A named tuple of `reliability`, `n_failures` and `cost_rate`.

    Raises:
        TypeError: If `env` is another system.

    Warns:
        NoOptimumWarning: If the next N would do better, or endless repair is as cheap as any pair.

    Example:
        >>> import gymnasium as gym
        >>> from cbm_baselines.papers.geometric import optimise
        >>> best = optimise(gym.make("cbm/Geometric-v0"))
        >>> round(best.reliability, 3), best.n_failures, round(best.cost_rate, 2)
        (0.577, 7, 69.02)
    """
    from scipy.optimize import minimize_scalar

    system = system_of(env, Geometric)
    grid = np.linspace(0, system.preventive_repair_factor, 201)[:-1]

    def best_for(n: int) -> Optimum:
        def rate(r: Any) -> Any:
            return _rate(system, r, n, repair_last)

        at = int(rate(grid).argmin())  # C need not be unimodal in R
        around = grid[max(at - 1, 0)], grid[min(at + 1, len(grid) - 1)]
        refined = minimize_scalar(rate, bounds=around, options={"xatol": 1e-9}).x
        r = float(min(grid[at], refined, key=rate))
        return Optimum(r, n, float(rate(r)))

    *allowed, beyond = map(best_for, range(1, system.max_failures + 2))
    best = min(allowed, key=lambda x: x.cost_rate)
    # Repairs that grow without end fill all the time, so the rate tends to the downtime cost.
    endless = system.repair_time > 0 and system.log_factors()[:, 1].any()
    if endless and best.cost_rate >= system.downtime_cost * (1 - 1e-9):
        why = "none costs less than endless repair, whose rate is downtime_cost"
    elif beyond.cost_rate < best.cost_rate * (1 - 1e-12):
        why = "a later replacement costs less, so raise max_failures"
    else:
        return best
    message = f"no pair (R, N) up to max_failures={system.max_failures} is optimal: {why}"
    warnings.warn(message, NoOptimumWarning, stacklevel=2)
    return best


@dataclass(frozen=True)
class FailureLimitPolicy:
    """The (R, N) policy, as a function of the env's observations.

    Attributes:
        level: The index of R in the system's `reliability_levels`.
        n_failures: N, the number of failures at which the unit is replaced.

    Example:
        >>> from cbm_baselines.papers.geometric import FailureLimitPolicy
        >>> policy = FailureLimitPolicy(level=3, n_failures=6)
        >>> policy([[9, 2, 3], [9, 2, 4]]).tolist()
        [[0, 3], [1, 3]]
    """

    level: int
    n_failures: int

    def __call__(self, observations: Any) -> Array:
        due = np.asarray(observations)[..., 1:].sum(axis=-1) >= self.n_failures
        return np.stack([due, np.full(np.shape(due), self.level)], axis=-1)


def policies(system: Geometric) -> dict[str, Policy]:
    levels = np.array(system.reliability_levels)
    finite = np.flatnonzero(levels < system.preventive_repair_factor)
    if not len(finite):
        return {"(R, N)": FailureLimitPolicy(int(levels.argmin()), 1)}
    rates = [_rate(system, levels[finite], n + 1, True) for n in range(system.max_failures)]
    n, at = np.unravel_index(np.argmin(rates), np.shape(rates))
    return {"(R, N)": FailureLimitPolicy(int(finite[at]), int(n) + 1)}
