"""Figures of Zhang, Xie and Gaudoin (2013), as their slides give them."""

from collections.abc import Iterator

import numpy as np

from cbm_baselines.papers.geometric import cost_rate, optimise
from cbm_envs.registry import make_system
from cbm_experiments.reproduce.finding import Finding, compare, same

SOURCE = "Geometric process: Zhang, Xie and Gaudoin (2013)"
# A cost, what it is said to move, and which way.
CLAIMS = (
    ("preventive_cost", "R", -1),
    ("corrective_cost", "R", 1),
    ("corrective_cost", "N", -1),
    ("replacement_cost", "N", 1),
)
LIMIT = (
    "The claims hold while the cost rate is below the downtime cost of 100. Beyond that, as at 8 "
    "times the repair cost, endless repair is cheaper than any replacement."
)


def findings() -> Iterator[Finding]:
    system = make_system("cbm/Geometric-v0")
    best, journal = optimise(system), optimise(system, repair_last=False)
    why = (
        f"The printed pair does not minimise the printed formula: C(0.6488, 6) = "
        f"{cost_rate(system, 0.6488, 6):.4f}, while C({best.reliability:.4f}, {best.n_failures}) = "
        f"{best.cost_rate:.4f}. Without the last repair the minimum is "
        f"C({journal.reliability:.4f}, {journal.n_failures}) = {journal.cost_rate:.4f}."
    )
    yield compare("Optimal R", 0.6488, best.reliability, 5e-5, known=why)
    yield same("Optimal N", 6, best.n_failures, known=why)
    for name, moved, way in CLAIMS:
        costs = np.mean(getattr(system, name)) * np.array([0.5, 1, 2, 4, 6])
        optima = [optimise(make_system("cbm/Geometric-v0", {name: cost})) for cost in costs]
        values = np.array([x.reliability if moved == "R" else x.n_failures for x in optima])
        holds = bool((way * np.diff(values) >= 0).all() and values[0] != values[-1])
        verb = "rises" if way > 0 else "falls"
        claim = f"{moved} {verb} with {name}, from half to 6 times the example's"
        found = same(claim, True, holds)
        shown = ", ".join(f"{value:.3g}" for value in values)
        yield found._replace(printed=verb, computed=shown, reason=LIMIT)
