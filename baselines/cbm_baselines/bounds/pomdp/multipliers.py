"""Lagrange multipliers (prices) that stand in for the penalty, so components can be treated apart.

Let p be a component's *risk*: its chance of being failed at the next step, given all that is known
and the action. The next step's expected penalty is a function of all the risks. For any prices it
is at least `floor + sum(mean * p + variance * p * (1 - p))`, with the floor that `floor_of` proves.
That assumes that components fail independently given all readings (Hoeffding 1956). The linear
programme only proposes prices.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from cbm_baselines.bounds.pomdp.grid import Grid
from cbm_baselines.bounds.pomdp.residuals import ROUNDING
from cbm_baselines.dp.objective import Objective
from cbm_envs.interface import NOTHING, Array, Component, NoisyModel

MOST_STAGES = 24  # steps with prices of their own
PRICE_VARIANCE_UP_TO = 200  # components; beyond, it gains little and its floor takes long
HALVINGS = 12


class Prices(NamedTuple):
    """Of the mean and the variance of the number failed. That of the variance is not negative."""

    mean: float = 0.0
    variance: float = 0.0

    def of(self, risks: Array) -> Array:
        return np.asarray(risks * (self.mean + self.variance * (1 - risks)))


def floor_of(penalties: Array, prices: Prices) -> float:
    """At most the expected penalty less the prices, whatever the risks.

    At a fixed sum of two risks, that difference is linear in their product. So it is least where
    all risks are 0, 1 or one common x, as in Hoeffding (1956). There it is a polynomial in x, and
    no lower than its least Bernstein coefficient. Halving the range of x tightens that.
    """
    from scipy.stats import binom

    rest = penalties - prices.mean * np.arange(len(penalties))
    attained = floor = float(rest.min())
    scale = abs(rest).max() + prices.variance * len(rest)
    for m in range(1, len(rest)) if prices.variance else ():
        # A row for each number that have surely failed, beside the m at risk x.
        rows = np.lib.stride_tricks.sliding_window_view(rest, m + 1)
        if m == 1:  # a line, written as a parabola
            rows = np.column_stack([rows[:, 0], rows.mean(axis=1), rows[:, 1]])
        degree, i = rows.shape[1] - 1, np.arange(rows.shape[1])
        rows = rows - prices.variance * m * i * (degree - i) / (degree * (degree - 1))
        left = binom.pmf(i[:, None], i, 0.5)
        for _ in range(HALVINGS):
            rows = np.vstack([rows @ left, rows @ left[::-1, ::-1]])
            attained = min(attained, rows[:, [0, -1]].min(initial=attained))
            close = rows.min(axis=1) >= attained - 1e-7 * scale
            floor, rows = min(floor, rows[close].min(initial=floor)), rows[~close]
        floor = min(floor, rows.min(initial=floor))
    return float(floor - ROUNDING * scale)


def propose(
    model: NoisyModel, objective: Objective, grids: Mapping[Component, Grid]
) -> list[Prices]:
    """Good prices for each step, the last for all that follow: the duals of a linear programme.

    Its unknowns, in each stage, are how often each kind of component takes each action at each
    point of its grid, and a mixture of `_extremes` that has the same mean and variance.
    """
    from scipy import sparse
    from scipy.optimize import linprog

    if objective.horizon:  # no penalty follows the last step
        objective = objective._replace(horizon=max(1, objective.horizon - 1))
    n, (weights, first, follows) = len(model.sizes), _stages(objective)
    stages, priced = sparse.eye_array(len(weights)), n <= PRICE_VARIANCE_UP_TO
    flows, totals, moments, costs = [], [], [], []
    for kind, at in model.kinds.items():
        grid, laws = grids[kind], model.parts[at[0]]
        leaving = np.repeat(np.eye(len(grid)), 3, axis=1)
        arriving = grid.moves(laws).reshape(-1, len(grid)).T
        flow = sparse.kron(stages, leaving, "csr") - sparse.kron(follows, arriving, "csr")
        totals.append(np.kron(first, grid.spread(laws.start)))
        if objective.is_long_run:
            flow, totals[-1] = sparse.vstack([flow, np.ones(flow.shape[1])]), np.r_[totals[-1], 1]
        flows.append(flow)
        risks = (grid.points @ laws.risks.T).ravel()
        own = np.array([risks, priced * risks * (1 - risks)])
        moments.append(sparse.kron(stages, len(at) * own))
        own = grid.points @ laws.costs.T + model.setup_cost / n * (np.arange(3) != NOTHING)
        costs.append(np.kron(weights, len(at) * own.ravel()))
    extremes = _extremes(model.penalties, priced)
    flows.append(sparse.kron(stages, np.ones((1, len(extremes)))))
    moments.append(sparse.kron(stages, -extremes[:, :2].T))
    later = objective.criterion.discount * weights
    result = linprog(
        np.concatenate([*costs, np.kron(later, extremes[:, 2])]),
        A_eq=sparse.vstack([sparse.block_diag(flows), sparse.hstack(moments)]),
        b_eq=np.concatenate([*totals, np.ones(len(weights)), np.zeros(2 * len(weights))]),
        method="highs-ipm",
    )
    if not (result.success and later.all()):
        return [Prices()]  # as valid as any
    duals = -result.eqlin.marginals[-2 * len(weights) :].reshape(-1, 2) / later[:, None]
    return [Prices(float(mean), priced * max(float(variance), 0)) for mean, variance in duals]


def _stages(objective: Objective) -> tuple[Array, Array, Array]:
    """Each stage's weight, the share of it that is the start, and the share that follows each."""
    if objective.is_long_run:
        return np.ones(1), np.zeros(1), np.ones((1, 1))
    weights = objective.criterion.discount ** np.arange(MOST_STAGES, dtype=float)
    weights = weights[weights > 1e-3][: objective.horizon]
    first, follows = np.eye(len(weights))[0], np.eye(len(weights), k=-1)
    tail = max(1, (objective.length - weights[:-1].sum()) / weights[-1])
    weights[-1] *= tail
    first[-1] /= tail
    follows[-1] /= tail
    follows[-1, -1] = 1 - 1 / tail
    return weights, first, follows


def _extremes(penalties: Array, uncertain: bool) -> Array:
    """Rows of a mean, a variance and an expected penalty, at risks that make that penalty least."""
    from scipy.spatial import ConvexHull
    from scipy.stats import binom

    counts, x = np.arange(len(penalties)), np.linspace(0, 1, 26)[:, None]
    found = [np.column_stack([counts, 0 * counts, penalties])]
    if not uncertain:
        return found[0]
    for m in counts[1:]:
        windows = np.lib.stride_tricks.sliding_window_view(penalties, m + 1)
        expected = binom.pmf(counts[: m + 1], m, x) @ windows.T
        columns = np.broadcast_arrays(counts[: len(windows)] + m * x, m * x * (1 - x), expected)
        found.append(np.stack(columns, axis=-1).reshape(-1, 3))
    points = np.vstack(found)
    scaled = points / np.maximum(abs(points).max(axis=0), 1e-300)
    hull = ConvexHull(np.vstack([scaled, [0.5, 0.5, 10]]))  # the apex gives it a volume
    return np.asarray(points[np.unique(hull.simplices[hull.equations[:, 2] < -1e-9])])
