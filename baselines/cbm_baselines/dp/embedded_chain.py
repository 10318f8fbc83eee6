"""Policy iteration on the chain that is embedded at maintenance, for a large stencil operator.

Policy iteration is Newton's method. Given the residual r of the values, and the greedy policy with
its post-decision state y(s), it adds to the values the solution d of

    d(s) = (r(s) - rate) * weight + W(y(s)),      W(y) = discount * sum over z of P(y, z) d(z).

Wear leads to higher cells. So once W is known at the *entries*, the cells to which maintenance
leads, one backward sweep gives d everywhere. Those few numbers are the only unknowns, and GMRES
finds them. The rate is tied to their mean, which fixes the free constant in d.

Guarantee: none is needed, as this only proposes values. Each step starts from an exact residual,
so it may be solved roughly, with probabilities in single precision, and without any wear that
heals.

Source: Puterman and Brumelle (1979); Dembo, Eisenstat and Steihaug (1982).
"""

from typing import NamedTuple

import numpy as np

from cbm_baselines.dp.bracket import Bracket
from cbm_baselines.dp.operators.axis_products import Matrices
from cbm_baselines.dp.operators.base import Criterion
from cbm_baselines.dp.operators.stencil import StencilOperator
from cbm_envs.interface import Array
from cbm_envs.runtime.compiler import compiled, inlined

ACCURACY, MOST_ITERATIONS = 0.01, 30  # of GMRES, in each step
STAYS = -1  # in place of an entry's number


class _Chain(NamedTuple):
    rows: Matrices
    discount: float
    entries: Array  # their cells
    entry_of: Array  # [state]: the number of the entry to which its action leads, or `STAYS`


class NewtonSteps:
    """For an operator with one mode."""

    def __init__(self, operator: StencilOperator, criterion: Criterion) -> None:
        self._operator, self._rows = operator, operator.single_precision_rows()
        duration = operator.durations[0]
        self._discount = criterion.discount_factor(duration)
        self._weight = criterion.weight(duration)
        self._change = np.empty(operator.n_states)

    def step(self, values: Array, residual: Array, at: Bracket, decisions: Array) -> None:
        """Update `values` in place, given the greedy policy and the `residual`, which is lost."""
        from scipy.sparse.linalg import LinearOperator, gmres

        chain, change = self._chain_of(decisions), self._change
        residual -= at.mean
        residual *= self._weight
        none, zeros = residual[:0], np.zeros(len(chain.entries))
        if not len(zeros):
            values += residual
            return
        # Scaled by the time between entries, a change of the rate is like one of the values.
        time = _sweep(chain, none, 1.0, zeros, change).mean()

        def apply(ahead: Array) -> Array:
            return np.asarray(ahead - _sweep(chain, none, -ahead.mean() / time, ahead, change))

        system = LinearOperator((len(zeros),) * 2, apply, dtype=float)
        target = _sweep(chain, residual, 0.0, zeros, change)
        ahead, _ = gmres(system, target, rtol=ACCURACY, restart=MOST_ITERATIONS, maxiter=1)
        _sweep(chain, residual, -ahead.mean() / time, ahead, change)
        change -= change[self._operator.start]
        values += change

    def _chain_of(self, decisions: Array) -> _Chain:
        targets = self._operator.post_cells(decisions)
        is_entry = np.zeros(len(targets), bool)
        is_entry[targets[decisions != 0]] = True
        numbers = (is_entry.cumsum(dtype=np.int32) - 1)[targets]
        numbers[decisions == 0] = STAYS
        return _Chain(self._rows, self._discount, np.flatnonzero(is_entry), numbers)


@compiled
def _sweep(chain: _Chain, costs: Array, constant: float, ahead: Array, change: Array) -> Array:
    """Write d into `change`, given W at the entries. Returns the W there that follows from d.

    Each state adds `constant`, and its entry of `costs` unless that is empty.
    """
    for s in range(len(change) - 1, -1, -1):
        cost = constant + (costs[s] if len(costs) else 0.0)
        if chain.entry_of[s] != STAYS:
            change[s] = cost + ahead[chain.entry_of[s]]
            continue
        above, rest = _split_row(chain.rows, s, change)
        if rest:  # the cell stays as it is, or is treated so if it heals
            change[s] = (cost + chain.discount * above) / max(1 - chain.discount * rest, 1e-3)
        else:
            change[s] = cost + chain.discount * above
    following = np.empty(len(chain.entries))
    for number, cell in enumerate(chain.entries):
        above, rest = _split_row(chain.rows, cell, change)
        following[number] = chain.discount * (above + rest * change[cell])
    return following


@inlined
def _split_row(rows: Matrices, cell: int, change: Array) -> tuple[float, float]:
    """The expectation of `change` over the higher cells, and the probability of the rest."""
    above = rest = 0.0
    for k in range(np.uint64(rows.starts[cell]), np.uint64(rows.starts[cell + 1])):
        if rows.columns[k] > cell:
            above += rows.probabilities[k] * change[rows.columns[k]]
        else:
            rest += rows.probabilities[k]
    return above, rest
