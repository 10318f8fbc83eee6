"""A lower bound from a model that is small enough to solve without decomposition.

Guarantee (proof in docs/guarantees.md): for any values, the least residual of one Bellman backup is
at most the optimum from the start, and the greatest is at least that. The iteration need not
converge, and the model may be multichain. For a multichain table, `end_component_bound` is tighter.

Assumptions: finite states and actions, and steps of positive length, which the models check.
Symmetry reduction needs symmetric costs, so callers ask `rests_on_unproven_symmetry`.

Source: Odoni (1969); Puterman (1994, section 8.5); de Alfaro (1997) for end components.
"""

import contextlib
from typing import Any

import numpy as np

from cbm_baselines.bounds.ordering import require_ordered
from cbm_baselines.dp.bracket import ConvergenceError, MultichainError
from cbm_baselines.dp.iteration import BellmanIteration
from cbm_baselines.dp.operators.base import Criterion
from cbm_baselines.dp.plan import plan
from cbm_baselines.dp.symmetry import Symmetry, symmetry_of
from cbm_envs.interface import Array, ComponentModel, Model, TableModel

MAX_SWEEPS = 5_000


def solve_directly(
    model: Model, discount: float | None, tolerance: float = 1e-7
) -> BellmanIteration:
    """Run the solver. The result's `bounds` are proven, even if they miss the tolerance."""
    operator = plan(model).build()
    values = np.zeros(operator.n_states)
    iteration = BellmanIteration(
        operator, Criterion.of(discount), values, tolerance, MAX_SWEEPS, lambda *_: None
    )
    with contextlib.suppress(ConvergenceError, MultichainError):
        iteration.run()
    if not -np.inf < iteration.bounds.lower < np.inf:
        raise ConvergenceError("the values overflowed: scale the costs down")
    require_ordered(iteration.bounds.lower, iteration.bounds.upper)
    return iteration


def rests_on_unproven_symmetry(model: Model) -> bool:
    """Whether the solver would lump components that a cost was not shown to treat alike."""
    lumped = isinstance(model, ComponentModel) and plan(model).name == "counts"
    return lumped and symmetry_of(model.expect(ComponentModel)) != Symmetry.PROVEN


def end_component_bound(model: TableModel) -> float:
    """A lower bound on the average cost from the start of a table that may be multichain.

    Every run ends up in a maximal *end component*: a strongly connected set of states that some
    actions never leave. Each has a single optimal average cost. Value iteration from below then
    bounds the expectation of that cost over where the run ends up.
    """
    n_actions, allowed = model.costs.shape[1], np.isfinite(model.costs)
    labels, stays = _end_components(model.transitions, allowed)
    rates = np.full(labels.max() + 1, np.inf)
    order = np.argsort(labels, kind="stable")
    for states in np.split(order, np.flatnonzero(np.diff(labels[order])) + 1):
        costs = np.where(stays[states], model.costs[states], np.inf)
        if len(states) == 1:
            rates[labels[states]] = (costs / model.durations[states]).min()
            continue
        rows = (states[:, None] * n_actions + np.arange(n_actions)).ravel()
        table = (model.transitions[rows] * stays[states].reshape(-1, 1)).tocsr()[:, states]
        table.eliminate_zeros()
        stand_ins = np.where(stays[states], np.arange(n_actions), stays[states].argmax(1)[:, None])
        inside = TableModel(table, costs, model.durations[states], stand_ins, 0)
        rates[labels[states[0]]] = solve_directly(inside, None).bounds.lower
    size, lower = abs(rates[np.isfinite(rates)]).max(), np.full(len(rates), rates.min())
    for _ in range(MAX_SWEEPS):
        ahead = (model.transitions @ lower[labels]).reshape(allowed.shape)
        before, lower = lower, rates.copy()
        np.minimum.at(lower, labels, np.where(allowed & ~stays, ahead, np.inf).min(axis=1))
        if (lower - before).max() <= 1e-12 * size:
            break
    return float(lower[labels[model.start]] - 1e-11 * size)


def _end_components(transitions: Any, allowed: Array) -> tuple[Array, Array]:
    """Each state's end component, or a label of its own; and the actions that stay within it."""
    from scipy.sparse import csgraph, csr_array

    entries, stays = transitions.tocoo(), allowed.flatten()
    states = entries.row // allowed.shape[1]
    while True:
        kept = stays[entries.row]
        edges = states[kept], entries.col[kept]
        graph = csr_array((entries.data[kept], edges), (len(allowed),) * 2)
        labels = csgraph.connected_components(graph, connection="strong")[1]
        leaving = entries.row[kept & (labels[states] != labels[entries.col])]
        if not len(leaving):
            return labels, stays.reshape(allowed.shape)
        stays[leaving] = False
