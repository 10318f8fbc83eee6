"""A lower bound from a model that is small enough to take whole.

Inequality: Odoni's bounds (Odoni 1969; Puterman 1994, section 8.5). The least residual of one plain
Bellman backup is at most the optimum from the start, and the greatest is at least that.

Assumptions: finite states and actions, and steps of positive length, which the models check. The
search need not converge, and the model may be multichain. Lumping identical components needs
symmetric costs, so callers ask `rests_on_unproven_symmetry`. An overflow raises.

For a multichain table, `settling_bound` is tighter. It decomposes the table into maximal end
components (de Alfaro 1997), and bounds the rate within each as above.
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
    """Its `bounds` are proven, even where they did not close."""
    operator = plan(model).build()
    values = np.zeros(operator.n_states)
    search = BellmanIteration(
        operator, Criterion.of(discount), values, tolerance, MAX_SWEEPS, lambda *_: None
    )
    with contextlib.suppress(ConvergenceError, MultichainError):
        search.run()
    if not -np.inf < search.bounds.lower < np.inf:
        raise ConvergenceError("the values overflowed: scale the costs down")
    require_ordered(search.bounds.lower, search.bounds.upper)
    return search


def rests_on_unproven_symmetry(model: Model) -> bool:
    """Whether the solver would count components that a cost was not shown to treat alike."""
    if not isinstance(model, ComponentModel) or plan(model).name != "counts":
        return False
    return symmetry_of(model) != Symmetry.PROVEN


def settling_bound(model: TableModel) -> float:
    """A lower bound on the long-run rate from the start of a table that may be multichain.

    Every run ends up in an *end component*, a set of states that some actions can roam for ever.
    Each has one optimal rate. Value iteration from below then bounds the mean of where runs settle.
    """
    n_actions, allowed = model.costs.shape[1], np.isfinite(model.costs)
    places, stays = _end_components(model.transitions, allowed)
    rates = np.full(places.max() + 1, np.inf)
    order = np.argsort(places, kind="stable")
    for states in np.split(order, np.flatnonzero(np.diff(places[order])) + 1):
        costs = np.where(stays[states], model.costs[states], np.inf)
        if len(states) == 1:
            rates[places[states]] = (costs / model.durations[states]).min()
            continue
        rows = (states[:, None] * n_actions + np.arange(n_actions)).ravel()
        table = (model.transitions[rows] * stays[states].reshape(-1, 1)).tocsr()[:, states]
        table.eliminate_zeros()
        stand_ins = np.where(stays[states], np.arange(n_actions), stays[states].argmax(1)[:, None])
        inside = TableModel(table, costs, model.durations[states], stand_ins, 0)
        rates[places[states[0]]] = solve_directly(inside, None).bounds.lower
    size, lower = abs(rates[np.isfinite(rates)]).max(), np.full(len(rates), rates.min())
    for _ in range(MAX_SWEEPS):
        ahead = (model.transitions @ lower[places]).reshape(allowed.shape)
        before, lower = lower, rates.copy()
        np.minimum.at(lower, places, np.where(allowed & ~stays, ahead, np.inf).min(axis=1))
        if (lower - before).max() <= 1e-12 * size:
            break
    return float(lower[places[model.start]] - 1e-11 * size)


def _end_components(transitions: Any, allowed: Array) -> tuple[Array, Array]:
    """Each state's end component, or a number of its own; and the actions that stay within."""
    from scipy.sparse import csgraph, csr_array

    entries, stays = transitions.tocoo(), allowed.flatten()
    states = entries.row // allowed.shape[1]
    while True:
        kept = stays[entries.row]
        graph = csr_array(
            (entries.data[kept], (states[kept], entries.col[kept])), (len(allowed),) * 2
        )
        places = csgraph.connected_components(graph, connection="strong")[1]
        leaving = entries.row[kept & (places[states] != places[entries.col])]
        if not len(leaving):
            return places, stays.reshape(allowed.shape)
        stays[leaving] = False
