"""Lagrange multipliers that replace the system's penalty by a sum over the components.

Let p_i be a component's *risk*: its probability of being failed at the next step, given the belief
and the action. For any multipliers `mean` and `variance`, and all risks,

    E penalty >= intercept + sum over i of (mean * p_i + variance * p_i * (1 - p_i)),

with the intercept of `penalty_intercept`. This assumes that components fail independently given all
readings, and follows Hoeffding (1956). The linear programme only proposes multipliers. The proof is
in docs/guarantees.md.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from cbm_baselines.bounds.pomdp.grid import Grid
from cbm_baselines.bounds.pomdp.residuals import ROUNDING
from cbm_baselines.dp.objective import Objective
from cbm_envs.interface import NOTHING, REPAIR, Array, Component, NoisyModel

MOST_STAGES = 24  # steps with multipliers of their own
VARIANCE_TERM_UP_TO = 200  # components; beyond, it gains little and its intercept is slow
HALVINGS = 12


class Multipliers(NamedTuple):
    """On the mean and the variance of the number failed, and on each repair for the capacity."""

    mean: float = 0.0
    variance: float = 0.0  # at least 0
    work: float = 0.0  # at least 0

    def of(self, risks: Array) -> Array:
        return np.asarray(risks * (self.mean + self.variance * (1 - risks)))


def penalty_intercept(penalties: Array, multipliers: Multipliers) -> float:
    """A lower bound, over all risks, on the expected penalty minus the multipliers' terms.

    At a fixed sum of two risks, that difference is linear in their product. So it is least where
    all risks are 0, 1 or one common x, as in Hoeffding (1956). There it is a polynomial in x, and
    no lower than its least Bernstein coefficient. Halving the range of x tightens that.
    """
    from scipy.stats import binom

    rest = penalties - multipliers.mean * np.arange(len(penalties))
    attained = intercept = float(rest.min())
    scale = abs(rest).max() + multipliers.variance * len(rest)
    for m in range(1, len(rest)) if multipliers.variance else ():
        # A row for each number that have surely failed, beside the m at risk x.
        rows = np.lib.stride_tricks.sliding_window_view(rest, m + 1)
        if m == 1:  # a line, written as a parabola
            rows = np.column_stack([rows[:, 0], rows.mean(axis=1), rows[:, 1]])
        degree, i = rows.shape[1] - 1, np.arange(rows.shape[1])
        rows = rows - multipliers.variance * m * i * (degree - i) / (degree * (degree - 1))
        left = binom.pmf(i[:, None], i, 0.5)
        for _ in range(HALVINGS):
            rows = np.vstack([rows @ left, rows @ left[::-1, ::-1]])
            attained = min(attained, rows[:, [0, -1]].min(initial=attained))
            close = rows.min(axis=1) >= attained - 1e-7 * scale
            intercept, rows = min(intercept, rows[close].min(initial=intercept)), rows[~close]
        intercept = min(intercept, rows.min(initial=intercept))
    return float(intercept - ROUNDING * scale)


def propose_multipliers(
    model: NoisyModel, objective: Objective, grids: Mapping[Component, Grid]
) -> list[Multipliers]:
    """Good multipliers for each step, the last for all later steps: a linear programme's duals.

    Its unknowns, in each stage, are each kind of component's occupation measure over grid points
    and actions, and a mixture of `_extremes` with the same mean and variance of the number failed.
    A component that acts pays an equal share of the set-up cost.
    """
    from scipy import sparse
    from scipy.optimize import linprog

    if objective.horizon:  # no penalty follows the last step
        objective = objective._replace(horizon=max(1, objective.horizon - 1))
    n, (weights, first, follows) = len(model.sizes), _stages(objective)
    stages, with_variance = sparse.eye_array(len(weights)), n <= VARIANCE_TERM_UP_TO
    flows, totals, moments, costs, tasks = [], [], [], [], []
    for kind, at in model.kinds.items():
        grid, component = grids[kind], model.parts[at[0]]
        leaving = np.repeat(np.eye(len(grid)), 3, axis=1)
        arriving = grid.moves(component).reshape(-1, len(grid)).T
        flow = sparse.kron(stages, leaving, "csr") - sparse.kron(follows, arriving, "csr")
        totals.append(np.kron(first, grid.spread(component.start)))
        if objective.is_long_run:
            flow, totals[-1] = sparse.vstack([flow, np.ones(flow.shape[1])]), np.r_[totals[-1], 1]
        flows.append(flow)
        risks = (grid.points @ component.risks.T).ravel()
        own = np.array([risks, with_variance * risks * (1 - risks)])
        moments.append(sparse.kron(stages, len(at) * own))
        own = grid.points @ component.costs.T + model.setup_cost / n * (np.arange(3) != NOTHING)
        costs.append(np.kron(weights, len(at) * own.ravel()))
        own = np.array([np.arange(3) == REPAIR, np.arange(3) != NOTHING])
        tasks.append(sparse.kron(stages, len(at) * np.tile(own, len(grid))))
    extremes = _extremes(model.penalties, with_variance)
    flows.append(sparse.kron(stages, np.ones((1, len(extremes)))))
    moments.append(sparse.kron(stages, -extremes[:, :2].T))
    later = objective.criterion.discount * weights
    programme = {
        "c": np.concatenate([*costs, np.kron(later, extremes[:, 2])]),
        "A_eq": sparse.vstack([sparse.block_diag(flows), sparse.hstack(moments)]),
        "b_eq": np.concatenate([*totals, np.ones(len(weights)), np.zeros(2 * len(weights))]),
    }
    if model.capacity_binds:
        tasks.append(sparse.csr_array((2 * len(weights), len(weights) * len(extremes))))
        programme = _with_capacity(programme, model, sparse.hstack(tasks), weights)
    result = linprog(**programme, method="highs-ipm")
    if not (result.success and later.all()):
        return [Multipliers()]  # as valid as any
    duals = -result.eqlin.marginals[-2 * len(weights) :].reshape(-1, 2) / later[:, None]
    on_work = -result.ineqlin.marginals[::2] / weights if model.capacity_binds else 0 * weights
    return [
        Multipliers(float(mean), with_variance * max(float(variance), 0), max(float(work), 0))
        for (mean, variance), work in zip(duals, on_work, strict=True)
    ]


def _with_capacity(
    programme: dict[str, Any], model: NoisyModel, tasks: Any, weights: Array
) -> dict[str, Any]:
    """Add to each stage: repairs <= capacity * P(set-up), and P(set-up) <= 1.

    `tasks` has two rows a stage, which count the repairs and the components that act. A new
    unknown for each stage is the probability of a set-up beyond the shares that those pay.
    """
    from scipy import sparse

    n, capacity = len(model.sizes), model.capacity or 0
    stages = sparse.eye_array(len(weights))
    of_tasks = sparse.kron(stages, np.array([[1, -capacity / n], [0, 1 / n]])) @ tasks
    unused = sparse.csr_array((len(programme["b_eq"]), len(weights)))
    return programme | {
        "c": np.append(programme["c"], model.setup_cost * weights),
        "A_eq": sparse.hstack([programme["A_eq"], unused]),
        "A_ub": sparse.hstack([of_tasks, sparse.kron(stages, np.array([[-capacity], [1]]))]),
        "b_ub": np.tile([0, 1], len(weights)),
    }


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


def _extremes(penalties: Array, with_variance: bool) -> Array:
    """Rows of a mean, a variance and an expected penalty, at risks that make that penalty least."""
    from scipy.spatial import ConvexHull
    from scipy.stats import binom

    counts, x = np.arange(len(penalties)), np.linspace(0, 1, 26)[:, None]
    found = [np.column_stack([counts, 0 * counts, penalties])]
    if not with_variance:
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
