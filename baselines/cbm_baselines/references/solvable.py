"""The exact optimum, for models that are small enough to solve without being asked."""

from cbm_baselines.dp.bracket import ConvergenceError, MultichainError
from cbm_baselines.dp.plan import plan
from cbm_baselines.dp.site_lookup import for_each_site
from cbm_baselines.dp.solution import Solution
from cbm_baselines.dp.solver import solve
from cbm_envs.interface import System, per_system
from cbm_envs.runtime.memory import TooLargeError

# The most arithmetic that the sweeps of such a solve may take.
MAX_WORK = 10**10


def is_solvable(system: System) -> bool:
    """Say whether `reference` and `evaluate` would solve a system's model exactly.

    Args:
        system: The system.

    Returns:
        Whether it has a fully observed model that is small enough. A solve may still fail.

    Example:
        >>> from cbm_baselines.references import is_solvable
        >>> from cbm_envs.registry import make_system
        >>> [is_solvable(make_system(f"cbm/{name}-v0")) for name in ("Fleet4", "MixedFleet30")]
        [True, False]
    """
    if system.cached_model.sites:
        return not system.cached_model.crews_bind and all(for_each_site(system, is_solvable))
    return system.fidelity != "none" and plan(system.cached_model, quick=True).work <= MAX_WORK


def optimum(system: System, discount: float | None = None) -> Solution | None:
    """Solve a system's model if that is feasible. The result is kept while the system lives.

    Args:
        system: The system.
        discount: The discount factor per unit of time. By default the average cost is minimised.

    Returns:
        The solution, or None if the model is too large, is multichain, or does not converge.

    Example:
        >>> from cbm_baselines.references import optimum
        >>> from cbm_envs.registry import make_system
        >>> round(optimum(make_system("cbm/LoadSharing-v0")).cost_rate, 4)
        1.6043
    """
    return _optimum(system, discount)


@per_system
def _optimum(system: System, discount: float | None) -> Solution | None:
    try:
        return solve(system, discount=discount) if is_solvable(system) else None
    except (TooLargeError, MultichainError, ConvergenceError):
        return None
