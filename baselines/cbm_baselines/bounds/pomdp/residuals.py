"""Odoni's bounds: the cost lies between those that the least and greatest Bellman residual give."""

from cbm_baselines.dp.objective import Objective

# A bound on the rounding error of one backup, relative to the largest value in it. A backup nests
# a few weighted means, which together have some thousands of terms at most.
ROUNDING = 1e-12
DAMPING = 0.85  # of steps towards relative values, which might otherwise cycle


def odoni_bound(objective: Objective, at_start: float, residual: float) -> float:
    """The infinite-horizon cost if the Bellman residual were `residual` in every state."""
    return residual if objective.is_long_run else at_start + residual * objective.length
