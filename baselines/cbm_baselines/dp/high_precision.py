"""Howard's policy iteration in 80 digits, for small models that defeat double precision.

That happens when costs, durations or probabilities span many orders of magnitude, when the optimum
is near zero, and when policies have several closed classes. Each policy is evaluated by iterative
refinement: its linear system is factorised in double precision, and the solution is corrected
against residuals in `Decimal`.

Guarantee: the result is bracketed by Odoni's bounds, computed from those residuals.

Source: Howard (1960); Puterman (1994), chapters 8 and 9.
"""

import decimal
from collections.abc import Callable
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from cbm_baselines.dp.bracket import ROUNDING, Bracket, ConvergenceError, multichain
from cbm_baselines.dp.linear import closed_classes
from cbm_envs.interface import Array

MAX_ENTRIES = 1_000_000  # transition probabilities or choices in an explicit model
CONTEXT = decimal.Context(prec=80)
REFINED = 1e-50  # of the largest value
MARGIN = 1e-12  # of the rate; well above the rounding of the model's own numbers
TOO_STIFF = "the model's probabilities span too many orders of magnitude to solve its equations"

_decimals: Callable[[Array], Any] = np.frompyfunc(Decimal, 1, 1)


class ExplicitModel(NamedTuple):
    """A semi-Markov decision process as a list of choices, or state-action pairs.

    Choice i belongs to state `states[i]`, in ascending order. The distribution of its next state is
    row `rows[i]` of `transitions`.
    """

    states: Array
    rows: Array
    costs: Array
    durations: Array
    transitions: Any  # CSR [row, state], without zeros


class Optimum(NamedTuple):
    """Bounds on the optimal average cost, relative values, and each state's optimal choice."""

    bounds: Bracket
    values: Array
    choices: Array  # [state]


def optimum(model: ExplicitModel, tolerance: float, count: Callable[[], None]) -> Optimum:
    """The least average cost, which must be the same from every state.

    A *sink* is a set of states that no action leaves. The policy keeps the cheapest closed class
    within each sink, and is redirected towards those classes. Outside the sinks it pays a small
    margin, so that a class forms there only if it is clearly cheaper, which makes the model
    multichain.

    `count` is called once per iteration.
    """
    with decimal.localcontext(CONTEXT):
        precise = _DecimalModel(model)
        sinks = precise.sink_of >= 0
        choices, cheapest = precise.least(model.costs / model.durations), np.inf
        for _ in range(100 + 2 * len(choices)):
            count()
            classes, rates = precise.classes(choices)
            cheapest = min(cheapest, float(rates.min()))
            classes, rates = precise.cheapest_by_sink(classes, rates)
            choices = precise.steered(choices, np.concatenate(classes))
            owners = np.where(sinks, precise.sink_of, np.argmin(rates))
            margin = min(tolerance / 8, MARGIN) * abs(float(rates.min()))
            margins = _decimals(margin * ~sinks)
            anchors = np.array([members[0] for members in classes])
            values, rates = precise.evaluate(choices, anchors, owners, margins)
            residuals = precise.residuals(values)
            excess = (residuals - (rates[owners] - margins)[model.states]).astype(float)
            noise = 10 * abs(excess[choices]).max() + precise.noise(values)
            better = precise.least(excess)
            improves = excess[better] < -noise
            dearest = float(rates.max())
            if not improves[sinks].any() and dearest - cheapest > margin / 2 + 4 * noise:
                raise multichain(cheapest, dearest)
            if not improves.any():
                bounds = _widened(float(residuals.min()), float(residuals[choices].max()), noise)
                paid = (model.costs / model.durations)[choices]
                if bounds.is_closed(tolerance) or bounds.is_zero(paid):
                    return Optimum(bounds, values.astype(float), choices)
                break
            choices = np.where(improves, better, choices)
    raise ConvergenceError(TOO_STIFF)


def chain_rate(transitions: Any, costs: Array, durations: Array, start: Array) -> Bracket:
    """The average cost of a Markov chain whose initial distribution `start` reaches all states."""
    from scipy.sparse import csr_array, diags_array

    n = len(costs)
    states = np.arange(n)
    with decimal.localcontext(CONTEXT):
        precise = _DecimalModel(ExplicitModel(states, states, costs, durations, transitions))
        classes, rates = precise.classes(states)
        noise = REFINED**0.7 * float(abs(costs / durations).max())
        if len(classes) > 1:
            # To weight the classes, let the chain restart on reaching one, after paying its
            # average cost for one unit of time.
            paid, settled = np.zeros(n), np.zeros(n)
            for members, rate in zip(classes, rates, strict=True):
                paid[members], settled[members] = float(rate), 1
            again = csr_array(settled[:, None]) @ csr_array(start[None])
            transitions = csr_array(diags_array(1 - settled) @ transitions + again)
            transitions.eliminate_zeros()
            restarting = _DecimalModel(ExplicitModel(states, states, paid, settled, transitions))
            rates = restarting.classes(states)[1]
            noise += ROUNDING * abs(paid).max() * (paid.min() < 0 < paid.max())
    return _widened(float(rates[0]), float(rates[0]), noise)


def _widened(lower: float, upper: float, noise: float) -> Bracket:
    slack = noise + ROUNDING * max(abs(lower), abs(upper))
    return Bracket(lower - slack, upper + slack, slack)


class _DecimalModel:
    """An explicit model in `Decimal`, with rows that sum to 1 in all their digits."""

    def __init__(self, model: ExplicitModel) -> None:
        from scipy.sparse import csr_array

        self.model, transitions = model, model.transitions
        self.n = transitions.shape[1]
        self.costs, self.durations = _decimals(model.costs), _decimals(model.durations)
        probabilities = _decimals(transitions.data)
        totals = np.add.reduceat(probabilities, transitions.indptr[:-1])
        self.probabilities = probabilities / totals.repeat(np.diff(transitions.indptr))
        opens = np.ones(len(model.rows)), (model.states, model.rows)
        # The moves that are possible under any action.
        self.moves = csr_array(opens, (self.n, transitions.shape[0])) @ transitions
        self.sink_of = np.full(self.n, -1)
        for i, members in enumerate(closed_classes(self.moves)):
            self.sink_of[members] = i

    def least(self, scores: Array) -> Array:
        """Each state's choice with the least score."""
        order = np.lexsort((scores, self.model.states))
        return np.asarray(order[self.model.states.searchsorted(np.arange(self.n))])

    def noise(self, values: Array) -> float:
        """Far more than the rounding error of a residual."""
        size = float(abs(values).max()) + abs(self.model.costs).max()
        return float(1e-65 * size / self.model.durations.min())

    def residuals(self, values: Array) -> Array:
        """(cost + E v' - v) / duration, for every choice."""
        model, matrix = self.model, self.model.transitions
        ahead = np.add.reduceat(self.probabilities * values[matrix.indices], matrix.indptr[:-1])
        return np.asarray((self.costs + ahead[model.rows] - values[model.states]) / self.durations)

    def classes(self, choices: Array) -> tuple[list[Array], Array]:
        """A policy's closed classes, and the average cost of each."""
        classes = closed_classes(self.model.transitions[self.model.rows[choices]])
        owners = np.full(self.n, -1)
        for i, members in enumerate(classes):
            owners[members] = i
        anchors = np.array([members[0] for members in classes])
        return classes, self.evaluate(choices, anchors, owners, _decimals(np.zeros(self.n)))[1]

    def cheapest_by_sink(self, classes: list[Array], rates: Array) -> tuple[list[Array], Array]:
        """The cheapest of the classes within each sink, and their average costs."""
        cheapest: dict[int, int] = {}
        for i in np.argsort(rates, kind="stable"):
            cheapest.setdefault(int(self.sink_of[classes[i][0]]), i)
        kept = [cheapest[sink] for sink in range(self.sink_of.max() + 1)]
        return [classes[i] for i in kept], rates[kept]

    def steered(self, choices: Array, goals: Array) -> Array:
        """The policy, changed to a shortest path to `goals` wherever it would never get there."""
        from scipy.sparse.csgraph import dijkstra

        def steps_to(targets: Array, moves: Any) -> Array:
            backwards = moves.T.tocsr().astype(bool)
            backwards.indices = backwards.indices.astype(np.int32)
            backwards.indptr = backwards.indptr.astype(np.int32)
            return np.asarray(dijkstra(backwards, indices=targets, unweighted=True, min_only=True))

        model, transitions = self.model, self.model.transitions
        arrives = np.isfinite(steps_to(goals, transitions[model.rows[choices]]))
        if arrives.all():
            return choices
        distances = steps_to(np.flatnonzero(arrives), self.moves)
        nearest = np.minimum.reduceat(distances[transitions.indices], transitions.indptr[:-1])
        return np.where(arrives, choices, self.least(nearest[model.rows]))

    def evaluate(
        self, choices: Array, anchors: Array, owners: Array, margins: Array
    ) -> tuple[Array, Array]:
        """Solve v = cost + (margin - rates[owner]) * duration + E v', with v = 0 at the anchors.

        Each anchor has an unknown average cost, and `owners[s]` says which applies in state s.
        States whose owner is -1 are left out. Returns the values and those average costs.
        """
        transitions, states = self.model.transitions, np.flatnonzero(owners >= 0)
        taken = choices[states]
        rows = self.model.rows[taken]
        block = transitions[rows]
        shifts = transitions.indptr[rows] - block.indptr[:-1]
        entries = np.arange(block.nnz) + shifts.repeat(np.diff(block.indptr))
        probabilities, columns = self.probabilities[entries], transitions.indices[entries]
        places = states.searchsorted(anchors)
        solve = _factorise(block[:, states], self.model.durations[taken], places, owners[states])
        values, rates = _decimals(np.zeros(self.n)), _decimals(np.zeros(len(anchors)))
        size, last = 0.0, np.inf
        while last > REFINED * size:
            ahead = np.add.reduceat(probabilities * values[columns], block.indptr[:-1])
            charged = margins[states] - rates[owners[states]]
            paid = self.costs[taken] + charged * self.durations[taken]
            change = solve((paid + ahead - values[states]).astype(float))
            if not (step := abs(change).max()) < last / 2:
                raise ConvergenceError(TOO_STIFF)
            size, last = max(size, step), step
            rates += _decimals(change[places])
            change[places] = 0
            values[states] += _decimals(change)
        return values, rates


def _factorise(
    matrix: Any, durations: Array, anchors: Array, owners: Array
) -> Callable[[Array], Array]:
    """A solver for I - P, with each anchor's column replaced by the durations of its states."""
    from scipy.sparse import csr_array, diags_array
    from scipy.sparse.linalg import splu

    n = len(durations)
    moves = matrix - diags_array(matrix.diagonal())
    leaving = moves.sum(axis=1)  # 1 - P[s, s] would lose a small probability to rounding
    free = np.ones(n)
    free[anchors] = 0
    times = csr_array((durations, (np.arange(n), anchors[owners])), (n, n))
    system = (diags_array(leaving) - moves) @ diags_array(free) + times
    scale = 1 / np.where(leaving > 0, leaving, 1)
    try:
        factors = splu((diags_array(scale) @ system).tocsc())
    except RuntimeError:
        raise ConvergenceError(TOO_STIFF) from None
    return lambda errors: factors.solve(scale * errors)
