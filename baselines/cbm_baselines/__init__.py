"""Exact solvers, scores, bounds and heuristics for the cbm-envs environments."""

from cbm_baselines.bounds.methods import lower_bound
from cbm_baselines.papers.heuristics import heuristics
from cbm_baselines.rates.time_scale import DriftWarning
from cbm_baselines.references import Reference, reference
from cbm_baselines.rules.search import best_component_rule
from cbm_baselines.rules.thresholds import ThresholdPolicy, best_threshold
from cbm_baselines.scoring.actors import OneAtATime, WithMemory
from cbm_baselines.scoring.evaluation import evaluate
from cbm_baselines.scoring.policy_map import plot_policy
from cbm_baselines.scoring.regret import RecordRegret, worst_states
from cbm_baselines.scoring.score import Score
from cbm_baselines.solving.bracket import ConvergenceError, MultichainError
from cbm_baselines.solving.export import to_arrays
from cbm_baselines.solving.solution import Solution
from cbm_baselines.solving.solver import LongestIntervalWarning, solve
from cbm_baselines.solving.symmetry import UnprovenSymmetryWarning

__all__ = [
    "ConvergenceError",
    "DriftWarning",
    "LongestIntervalWarning",
    "MultichainError",
    "OneAtATime",
    "RecordRegret",
    "Reference",
    "Score",
    "Solution",
    "ThresholdPolicy",
    "UnprovenSymmetryWarning",
    "WithMemory",
    "best_component_rule",
    "best_threshold",
    "evaluate",
    "heuristics",
    "lower_bound",
    "plot_policy",
    "reference",
    "solve",
    "to_arrays",
    "worst_states",
]
