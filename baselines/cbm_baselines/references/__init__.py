"""What a policy is compared with: a bracket on the optimum, and the best known policy."""

from cbm_baselines.references.lookup import reference
from cbm_baselines.references.record import Reference
from cbm_baselines.references.solvable import is_solvable, optimum
from cbm_baselines.references.table import shipped

__all__ = ["Reference", "is_solvable", "optimum", "reference", "shipped"]
