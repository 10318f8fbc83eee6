"""Figures of Zhang, Xie and Gaudoin (2013), as their slides give them."""

import warnings
from collections.abc import Iterator, Sequence

import numpy as np

from cbm_baselines.papers.geometric import NoOptimumWarning, cost_rate, optimise
from cbm_envs.registry import make_system
from cbm_experiments.reproduce.finding import Finding, Known, explain, same

SOURCE = "Geometric process: Zhang, Xie and Gaudoin (2013)"
# A cost, what it is said to move, which way, and the multiples of the example's that are tried.
CLAIMS = (
    ("preventive_cost", "R", -1, (0.5, 1, 2, 4, 6)),
    ("corrective_cost", "R", 1, (0.5, 1, 2, 4, 6)),
    ("corrective_cost", "N", -1, (0.5, 1, 2, 4, 6)),
    ("replacement_cost", "N", 1, (0.25, 0.5, 1, 1.5, 2)),
)
LIMIT = (
    "The claims hold while the cost rate is below the downtime cost of 100. At 8 times the repair "
    "cost, or 3 times the replacement cost, endless repair is cheaper than any replacement and no "
    "N is optimal. A row fails if it rests on such a case, or on the cap on the failures."
)


def findings() -> Iterator[Finding]:
    system = make_system("cbm/Geometric-v0")
    best, journal = optimise(system), optimise(system, repair_last=False)
    why = (
        f"The printed pair does not minimise the printed formula: C(0.6488, 6) = "
        f"{cost_rate(system, 0.6488, 6):.4f}, while C({best.reliability:.4f}, {best.n_failures}) = "
        f"{best.cost_rate:.4f}. Without the last repair the minimum is "
        f"C({journal.reliability:.4f}, {journal.n_failures}) = {journal.cost_rate:.4f}. The "
        "predictions are the formula's minimum by a separate calculation."
    )
    yield explain("Optimal R", 0.6488, best.reliability, Known(why, 0.5770, 5e-5))
    yield explain("Optimal N", 6, best.n_failures, Known(why, 7))
    for claim in CLAIMS:
        yield trend(*claim)


def trend(name: str, moved: str, way: int, multiples: Sequence[float]) -> Finding:
    """Whether the optimal R or N moves that `way` as the cost `name` grows."""
    example = np.mean(getattr(make_system("cbm/Geometric-v0"), name))
    values = np.array([_optimal(moved, {name: example * multiple}) for multiple in multiples])
    holds = bool((way * np.diff(values) >= 0).all() and values[0] != values[-1])
    verb = "rises" if way > 0 else "falls"
    span = f"from {multiples[0]:g} to {multiples[-1]:g} times the example's"
    found = same(f"{moved} {verb} with {name}, {span}", True, holds, LIMIT)
    shown = ", ".join("none" if np.isnan(value) else f"{value:.3g}" for value in values)
    return found._replace(printed=verb, computed=shown)


def _optimal(moved: str, parameters: dict[str, float]) -> float:
    """The optimal R or N, or NaN if there is none."""
    try:
        with warnings.catch_warnings(action="error", category=NoOptimumWarning):
            best = optimise(make_system("cbm/Geometric-v0", parameters))
    except NoOptimumWarning:
        return np.nan
    return best.reliability if moved == "R" else best.n_failures
