"""Odoni's bounds: what the least and the greatest of `backup(values) - values` prove."""

from cbm_baselines.dp.objective import Objective

# A bound on the rounding error of one backup, relative to the largest value in it. A backup nests
# a few weighted means, which together have some thousands of terms at most.
ROUNDING = 1e-12
DAMPING = 0.85  # of steps towards relative values, which might otherwise cycle


def bound_from(objective: Objective, at_start: float, residual: float) -> float:
    """The cost, without a horizon, if the residual were the same everywhere."""
    return residual if objective.is_long_run else at_start + residual * objective.length
