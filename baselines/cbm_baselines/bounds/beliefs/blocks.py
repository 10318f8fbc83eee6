"""The lower end for many components: the sum of the bounds of small blocks.

Each block pays its share of the set-up cost when it acts. Write the penalty as a price per failed
component, plus a rest. A block pays the price for its own, and its share of the least rest that is
possible given its own number failed. So the blocks together never pay more than the system does,
whatever the prices. A linear programme for single components proposes them, step by step.
"""

from collections import Counter
from collections.abc import Mapping

import numpy as np

from cbm_baselines.bounds.beliefs.grid import Grid
from cbm_baselines.bounds.beliefs.lower import GridSystem
from cbm_baselines.bounds.beliefs.placing import Refinement
from cbm_baselines.bounds.beliefs.priced import PricedRule
from cbm_baselines.bounds.beliefs.sampling import Visits, visit
from cbm_baselines.solving.objective import Objective
from cbm_envs.interface import NOTHING, Array, Component, NoisyModel

BLOCK = 4  # components
MOST_STAGES = 24  # steps with a price of their own
TRIAL_POINTS = 10_000


def block_bound(
    model: NoisyModel, objective: Objective, rule: PricedRule, n_points: float, tolerance: float
) -> float:
    """`n_points` joint points are shared among the distinct blocks. `rule` guides the grids."""
    n = len(model.sizes)
    met = visit(model, objective, rule, 200_000 // n, 0.03, np.random.default_rng(1))
    growing = {}
    for kind, at in model.kinds.items():
        own = met.beliefs[:, at, : kind.n_levels].reshape(-1, kind.n_levels)
        visits = Visits(own, met.weights.repeat(len(at)))
        growing[kind] = Refinement(visits, rule.plans[kind][None])
    blocks = Counter(tuple(model.components[at : at + BLOCK]) for at in range(0, n, BLOCK))

    def bound(prices: Array, n_points: float) -> float:
        total, each = 0.0, round(n_points ** (1 / BLOCK))
        for block, count in blocks.items():
            part = NoisyModel(block, model.setup_cost * len(block) / n)
            system = GridSystem(part, [growing[kind].grid_of(each) for kind in block])
            penalties = block_penalties(model.penalties, prices, len(block))
            total += count * system.solve(objective, penalties, tolerance * len(block) / n).bound
        return total

    prices = _prices(model, objective, {kind: x.grid_of(30) for kind, x in growing.items()})
    # Where one failure is already costly, blocks do better on shares alone.
    share = max((1, 0.5, 0), key=lambda share: bound(share * prices, TRIAL_POINTS))
    return bound(share * prices, max(TRIAL_POINTS, n_points / len(blocks)))


def block_penalties(penalties: Array, prices: Array, size: int) -> Array:
    """`[step, number failed in the block]`."""
    n = len(penalties) - 1
    rest = penalties - prices[:, None] * np.arange(n + 1)
    least = np.lib.stride_tricks.sliding_window_view(rest, n - size + 1, axis=1).min(axis=-1)
    return np.asarray(prices[:, None] * np.arange(size + 1) + size / n * least)


def _prices(model: NoisyModel, objective: Objective, grids: Mapping[Component, Grid]) -> Array:
    """The duals of asking only that the mean number failed be that of some law, which is fined.

    The unknowns are how often each kind takes each action at each point of its grid, and that
    law, in each stage. A stage is a step, but the last stands for all that follow.
    """
    from scipy import sparse
    from scipy.optimize import linprog

    n, discount = len(model.sizes), objective.criterion.discount
    telling = int((discount ** np.arange(MOST_STAGES) > 1e-3).sum())
    n_stages = 1 if objective.is_long_run else min(objective.horizon or telling, telling)
    weights, follows = discount ** np.arange(n_stages), np.eye(n_stages, k=-1)
    first = np.eye(n_stages)[0] * (not objective.is_long_run)
    if objective.is_long_run:
        follows[0, 0] = 1
    elif (tail := (objective.length - weights[:-1].sum()) / weights[-1]) > 1:
        weights[-1] *= tail
        follows[-1] /= tail
        follows[-1, -1], first[-1] = 1 - 1 / tail, first[-1] / tail
    stages = sparse.eye_array(n_stages)
    flows, totals, failed, costs = [], [], [], []
    for kind, at in model.kinds.items():
        grid, laws = grids[kind], model.parts[at[0]]
        leaving = np.repeat(np.eye(len(grid)), 3, axis=1)
        arriving = grid.moves(laws).reshape(-1, len(grid)).T
        flow = sparse.kron(stages, leaving, "csr") - sparse.kron(follows, arriving, "csr")
        totals.append(np.kron(first, grid.spread(laws.start)))
        if objective.is_long_run:
            flow, totals[-1] = sparse.vstack([flow, np.ones(flow.shape[1])]), np.r_[totals[-1], 1]
        flows.append(flow)
        failed.append(sparse.kron(stages, len(at) * (grid.points @ laws.failed @ leaving)[None]))
        own = grid.points @ laws.costs.T + model.setup_cost / n * (np.arange(3) != NOTHING)
        costs.append(np.kron(weights, len(at) * own.ravel()))
    flows.append(sparse.kron(stages, np.ones((1, n + 1))))
    failed.append(sparse.kron(stages, -np.arange(n + 1.0)[None]))
    result = linprog(
        np.concatenate([*costs, np.kron(weights, model.penalties)]),
        A_eq=sparse.vstack([sparse.block_diag(flows), sparse.hstack(failed)]),
        b_eq=np.concatenate([*totals, np.ones(n_stages), np.zeros(n_stages)]),
        method="highs-ipm",
    )
    if not result.success:
        return np.zeros(1)  # as valid as any
    return np.asarray(-result.eqlin.marginals[-n_stages:] / weights)
