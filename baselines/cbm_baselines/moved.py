"""Earlier addresses of the classes whose instances users pickle, so that those pickles load."""

import importlib
import sys

MOVED = {
    "solving": "dp",
    "solving.objective": "dp.objective",
    "solving.solution": "dp.solution",
    "rules": "heuristic_policies",
    "rules.thresholds": "heuristic_policies.thresholds",
    "scoring": "evaluation",
    "scoring.score": "evaluation.score",
}

for old, new in MOVED.items():
    sys.modules[f"cbm_baselines.{old}"] = importlib.import_module(f"cbm_baselines.{new}")
