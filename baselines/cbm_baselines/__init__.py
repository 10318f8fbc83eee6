"""Exact solvers, scores, bounds and heuristics for the cbm-envs environments."""

from cbm_baselines import moved  # noqa: F401
from cbm_baselines.bounds.methods import lower_bound
from cbm_baselines.dp.bracket import ConvergenceError, MultichainError
from cbm_baselines.dp.export import to_arrays
from cbm_baselines.dp.solution import Solution
from cbm_baselines.dp.solver import LongestIntervalWarning, solve
from cbm_baselines.dp.symmetry import UnprovenSymmetryWarning
from cbm_baselines.evaluation.actors import OneAtATime, WithMemory
from cbm_baselines.evaluation.diagnosis import diagnose
from cbm_baselines.evaluation.findings import Diagnosis
from cbm_baselines.evaluation.instances import InstanceScores
from cbm_baselines.evaluation.policy_map import plot_policy
from cbm_baselines.evaluation.regret import RecordRegret, worst_states
from cbm_baselines.evaluation.score import Score
from cbm_baselines.evaluation.scoring import evaluate
from cbm_baselines.heuristic_policies.search import best_component_rule
from cbm_baselines.heuristic_policies.thresholds import ThresholdPolicy, best_threshold
from cbm_baselines.papers.heuristics import heuristics
from cbm_baselines.references import Reference, reference
from cbm_baselines.simulation.time_scale import DriftWarning

__all__ = [
    "ConvergenceError",
    "Diagnosis",
    "DriftWarning",
    "InstanceScores",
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
    "diagnose",
    "evaluate",
    "heuristics",
    "lower_bound",
    "plot_policy",
    "reference",
    "solve",
    "to_arrays",
    "worst_states",
]
