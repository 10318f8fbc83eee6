"""The (R, N) policy of Zhang, Xie and Gaudoin (2013), and its cost rate in closed form."""

import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from cbm_envs.interface import Array, Policy, system_of
from cbm_envs.parameters import check_number
from cbm_envs.systems.geometric import Geometric

__all__ = ["FailureLimitPolicy", "NoOptimumWarning", "cost_rate", "optimise"]


class NoOptimumWarning(UserWarning):
    """The pair that `optimise` returns is only where its search had to stop."""


def cost_rate(env: Any, reliability: float, n_failures: int, *, repair_last: bool = True) -> float:
    """C(R, N): act preventively at reliability R, and replace at the Nth failure.

    The slides, and the env, repair the Nth failure before replacing; the journal version does not
    (`repair_last=False`). The caps on the counts play no part. R must be below the preventive
    repair factor b, or the expected repair time is infinite.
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
    reliability: float
    n_failures: int
    cost_rate: float


def optimise(env: Any, *, repair_last: bool = True) -> Optimum:
    """The two steps of the slides: the best R for each N up to `max_failures`, then the best N.

    Warns if the next N would do better, or if endless repair is as cheap as any pair.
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
    """(R, N) in the env: R is `reliability_levels[level]`."""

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
