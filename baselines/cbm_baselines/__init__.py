"""Exact solvers, scores, bounds and heuristics for the cbm-envs environments."""

from cbm_baselines.bounds import lower_bound
from cbm_baselines.export import to_arrays
from cbm_baselines.heuristics import heuristics
from cbm_baselines.iteration import ConvergenceError, MultichainError
from cbm_baselines.policy_map import plot_policy
from cbm_baselines.regret import RecordRegret, worst_states
from cbm_baselines.scoring import Score, evaluate
from cbm_baselines.solution import Solution
from cbm_baselines.solver import LongestIntervalWarning, solve
from cbm_baselines.thresholds import ThresholdPolicy, best_threshold

__all__ = [
    "ConvergenceError",
    "LongestIntervalWarning",
    "MultichainError",
    "RecordRegret",
    "Score",
    "Solution",
    "ThresholdPolicy",
    "best_threshold",
    "evaluate",
    "heuristics",
    "lower_bound",
    "plot_policy",
    "solve",
    "to_arrays",
    "worst_states",
]
