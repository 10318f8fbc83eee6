"""Figures of Zhang, Zhou, Sun and Ma (2012)."""

from collections.abc import Iterator

import numpy as np

from cbm_baselines import evaluate, solve
from cbm_baselines.papers.series import best_monotone_rule, policy_iteration, resolution_study
from cbm_envs.registry import make_system
from cbm_experiments.reproduce.finding import Finding, compare, same

SOURCE = "Series: Zhang, Zhou, Sun and Ma (2012)"
OPTIMA = {
    "cbm/Series-v0": 19.4894,
    "cbm/Series-Setup20-v0": 17.3396,
    "cbm/Series-Setup30-v0": 15.4537,
    "cbm/Series-Unequal-Setup20-v0": 21.4651,
    "cbm/Series-Unequal-Setup47-v0": 18.5801,
}
# Intervals in steps of 0.2, from the first row up; a row per level of the second component.
FIGURE_6 = (
    (10, 9, 8, 6, 5, 4, 3, 2),
    (10, 9, 7, 5, 4, 3, 3, 2, 2),
    (10, 9, 7, 6, 4, 3, 3, 2, 2),
    (10, 9, 7, 6, 4, 3, 3, 2, 2),
    (10, 9, 8, 6, 5, 4, 3, 2, 2),
    (9, 9, 7, 6, 5, 4, 3, 2, 2),
    (8, 7, 6, 5, 4, 4, 3, 2, 2),
    (6, 4, 4, 4, 4, 3, 3, 2, 2),
    (4, 3, 3, 3, 3, 3, 2, 2),
    (2, 2, 2, 2, 2, 2, 2, 1),
)
SIMULATED = "Both are simulated; ours has a 95% half-width of {:.2g}."


def findings() -> Iterator[Finding]:
    for env_id, printed in OPTIMA.items():
        rate = policy_iteration(make_system(env_id))[1]
        yield compare(f"Section 4.1: optimum of {env_id}", printed, rate, 5e-5)
    system = make_system("cbm/Series-v0")
    rate = evaluate(system, best_monotone_rule(system)).cost_rate
    yield compare("Figure 2: cost of the monotone rule", 19.5157, rate, 5e-5)
    policy = solve(system).policy
    replaced = [bool(policy([8, other - 1])[0]) for other in (1, 2, 3, 4, 5, 7, 8, 9)]
    yield same(
        "Figure 1: state 9 is replaced beside states 1 to 5 and 9, but not 7 and 8",
        True,
        replaced == [True] * 5 + [False, False, True],
    )
    policy = solve(make_system("cbm/Series-Unequal-Setup47-v0")).policy
    cells = [(x, y, steps) for y, row in enumerate(FIGURE_6) for x, steps in enumerate(row)]
    equal = sum(np.array_equal(policy([x, y]), [0, 0, steps - 1]) for x, y, steps in cells)
    yield same("Figure 6: printed intervals that are ours", len(cells), equal)
    rows = resolution_study(make_system("cbm/Series-Setup30-v0"))
    for row, printed in zip(rows[2:], (15.6524, 15.6398), strict=True):
        what = f"Section 4.2: policy of {row.n_levels} levels on continuous wear"
        yield compare(what, printed, row.simulated_rate, 0.02, SIMULATED.format(row.half_width))
    grid = [row.grid_rate for row in rows]
    yield same("Figure 7: the grid optimum rises with the levels", True, grid == sorted(grid))
    below = all(row.grid_rate < row.simulated_rate for row in rows)
    yield same("Figure 7: it lies below its policy's simulated cost", True, below)
