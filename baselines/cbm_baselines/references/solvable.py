"""The optimum, where it is within reach."""

from cbm_baselines.dp.bracket import ConvergenceError, MultichainError
from cbm_baselines.dp.plan import plan
from cbm_baselines.dp.solution import Solution
from cbm_baselines.dp.solver import solve
from cbm_envs.interface import System, per_system
from cbm_envs.runtime.memory import TooLargeError

# No solve starts unasked whose sweeps take more arithmetic than this.
MAX_WORK = 10**10


def is_solvable(system: System) -> bool:
    """Whether its model is within reach, as far as size tells."""
    return system.fidelity != "none" and plan(system.cached_model, quick=True).work <= MAX_WORK


def optimum(system: System, discount: float | None = None) -> Solution | None:
    """The solution of its model, if that is within reach. It is worked out once."""
    return _optimum(system, discount)


@per_system
def _optimum(system: System, discount: float | None) -> Solution | None:
    try:
        return solve(system, discount=discount) if is_solvable(system) else None
    except (TooLargeError, MultichainError, ConvergenceError):
        return None
