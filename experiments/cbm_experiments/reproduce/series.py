"""Figures of Zhang, Zhou, Sun and Ma (2012)."""

from collections.abc import Iterator, Sequence

import numpy as np

from cbm_baselines import evaluate, solve
from cbm_baselines.papers.series import best_monotone_rule, policy_iteration, resolution_study
from cbm_envs.interface import Policy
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
# Where there is none, or 0, something is replaced.
FIGURE_2 = (
    (9, 8, 8, 7, 6, 5, 4, 3),
    (8, 5, 4, 4, 3, 3, 2, 2),
    (8, 4, 4, 3, 3, 3, 2, 2),
    (7, 4, 3, 3, 3, 3, 2, 2),
    (6, 3, 3, 3, 3, 3, 2, 2),
    (5, 3, 3, 3, 3, 3, 2, 2),
    (4, 2, 2, 2, 2, 2, 2, 2),
    (3, 2, 2, 2, 2, 2, 2, 2),
)
FIGURE_5 = (
    (9, 9, 8, 6, 5, 5, 4, 3),
    (8, 4, 4, 3, 3, 3, 2, 2, 2),
    (8, 4, 4, 3, 3, 3, 2, 2, 2),
    (8, 4, 4, 3, 3, 3, 2, 2, 2),
    (8, 4, 4, 3, 3, 3, 2, 2, 2),
    (8, 4, 4, 3, 3, 3, 2, 2, 2),
    (7, 4, 4, 4, 3, 3, 3, 2, 2),
    (6, 3, 3, 4, 4, 3, 3, 2, 2),
    (4, 2, 2, 2, 3, 3, 2, 2, 2),
    (0, 2, 2, 2, 2, 2, 2, 2),
)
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
WHICH = (
    "In our text of the paper this table follows the caption of Figure 1, and that of Figure 2 is "
    "lost. It has no interval for state 9, which the optimum of Figure 1 keeps beside 7 and 8."
)
SIMULATED = "Both are simulated; ours has a 95% half-width of {:.2g}."


def intervals(
    figure: str, table: Sequence[Sequence[int]], policy: Policy, note: str = ""
) -> Iterator[Finding]:
    """Compare a policy for two components of 12 levels with a printed figure, cell by cell."""
    printed = np.zeros((12, 12), int)
    for second, row in enumerate(table):
        printed[: len(row), second] = row
    actions = policy(np.indices(printed.shape).reshape(2, -1).T)
    ours = np.where(actions[:, :2].any(axis=1), 0, actions[:, 2] + 1).reshape(printed.shape)
    for what, cells in (
        ("printed intervals that are ours", printed > 0),
        ("states without an interval, in which we replace", printed == 0),
    ):
        yield same(f"{figure}: {what}", cells.sum(), (ours == printed)[cells].sum(), note)


def findings() -> Iterator[Finding]:
    for env_id, printed in OPTIMA.items():
        rate = policy_iteration(make_system(env_id))[1]
        yield compare(f"Section 4.1: optimum of {env_id}", printed, rate, 5e-5)
    system = make_system("cbm/Series-v0")
    monotone = best_monotone_rule(system)
    rate = evaluate(system, monotone).cost_rate
    yield compare("Figure 2: cost of the monotone rule", 19.5157, rate, 5e-5)
    yield from intervals("Figure 2", FIGURE_2, monotone, WHICH)
    policy = solve(system).policy
    replaced = [bool(policy([8, other - 1])[0]) for other in (1, 2, 3, 4, 5, 7, 8, 9)]
    yield same(
        "Figure 1: state 9 is replaced beside states 1 to 5 and 9, but not 7 and 8",
        True,
        replaced == [True] * 5 + [False, False, True],
    )
    for figure, table, setup in (("Figure 5", FIGURE_5, 20), ("Figure 6", FIGURE_6, 47)):
        best = solve(make_system(f"cbm/Series-Unequal-Setup{setup}-v0"))
        yield from intervals(figure, table, best.policy)
    rows = resolution_study(make_system("cbm/Series-Setup30-v0"))
    for row, printed in zip(rows[2:], (15.6524, 15.6398), strict=True):
        what = f"Section 4.2: policy of {row.n_levels} levels on continuous wear"
        yield compare(what, printed, row.simulated_rate, 0.02, SIMULATED.format(row.half_width))
    grid = [row.grid_rate for row in rows]
    yield same("Figure 7: the grid optimum rises with the levels", True, grid == sorted(grid))
    below = all(row.grid_rate < row.simulated_rate for row in rows)
    yield same("Figure 7: it lies below its policy's simulated cost", True, below)
