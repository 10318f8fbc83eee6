"""Policy iteration in 80 digits, for small models on which double precision does not suffice.

That happens when costs, durations or chances lie many orders apart, when the optimum is near zero,
and when policies have several closed classes. Each linear system is factorised in double precision
and its solution refined against residuals in `Decimal`, which also give the bounds.
"""

import decimal
from collections.abc import Callable
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from cbm_baselines.dp.bracket import ROUNDING, Bracket, ConvergenceError, multichain
from cbm_baselines.dp.linear import closed_classes
from cbm_envs.interface import Array

MAX_ENTRIES = 1_000_000  # chances or choices in a listing
CONTEXT = decimal.Context(prec=80)
REFINED = 1e-50  # of the largest value
MARGIN = 1e-12  # of the rate; well above the rounding of the model's own numbers
TOO_STIFF = "the model's chances lie too many orders apart for its equations to be solved"

_decimals: Callable[[Array], Any] = np.frompyfunc(Decimal, 1, 1)


class Listing(NamedTuple):
    """Choice i is open in `states[i]`, which rise, and leads on by row `rows[i]` of `laws`."""

    states: Array
    rows: Array
    costs: Array
    durations: Array
    laws: Any  # CSR [row, state], without zeros


class Optimum(NamedTuple):
    bounds: Bracket
    values: Array
    choices: Array  # [state]


def optimum(listing: Listing, tolerance: float, count: Callable[[], None]) -> Optimum:
    """The least long-run rate, which must be the same from every state. `count` hears of sweeps.

    A *sink* is a set of states that no action leaves. The policy keeps the cheapest closed class
    within each, and is steered towards those. Elsewhere it pays a small margin, so that a class
    forms there only if it is clearly cheaper, which makes the model multichain.
    """
    with decimal.localcontext(CONTEXT):
        process = _Process(listing)
        sinks = process.sink_of >= 0
        choices, cheapest = process.least(listing.costs / listing.durations), np.inf
        for _ in range(100 + 2 * len(choices)):
            count()
            classes, rates = process.classes(choices)
            cheapest = min(cheapest, float(rates.min()))
            classes, rates = process.cheapest_by_sink(classes, rates)
            choices = process.steered(choices, np.concatenate(classes))
            owners = np.where(sinks, process.sink_of, np.argmin(rates))
            margin = min(tolerance / 8, MARGIN) * abs(float(rates.min()))
            margins = _decimals(margin * ~sinks)
            anchors = np.array([members[0] for members in classes])
            values, rates = process.evaluate(choices, anchors, owners, margins)
            residuals = process.residuals(values)
            excess = (residuals - (rates[owners] - margins)[listing.states]).astype(float)
            noise = 10 * abs(excess[choices]).max() + process.noise(values)
            better = process.least(excess)
            improves = excess[better] < -noise
            dearest = float(rates.max())
            if not improves[sinks].any() and dearest - cheapest > margin / 2 + 4 * noise:
                raise multichain(cheapest, dearest)
            if not improves.any():
                bounds = _widened(float(residuals.min()), float(residuals[choices].max()), noise)
                paid = (listing.costs / listing.durations)[choices]
                if bounds.is_closed(tolerance) or bounds.is_zero(paid):
                    return Optimum(bounds, values.astype(float), choices)
                break
            choices = np.where(improves, better, choices)
    raise ConvergenceError(TOO_STIFF)


def chain_rate(laws: Any, costs: Array, durations: Array, start: Array) -> Bracket:
    """The long-run rate of a Markov chain from the law `start`, which reaches all its states."""
    from scipy.sparse import csr_array, diags_array

    n = len(costs)
    states = np.arange(n)
    with decimal.localcontext(CONTEXT):
        process = _Process(Listing(states, states, costs, durations, laws))
        classes, rates = process.classes(states)
        noise = REFINED**0.7 * float(abs(costs / durations).max())
        if len(classes) > 1:
            # Whoever reaches a class pays its rate once, in one unit of time, and starts again.
            paid, settled = np.zeros(n), np.zeros(n)
            for members, rate in zip(classes, rates, strict=True):
                paid[members], settled[members] = float(rate), 1
            again = csr_array(settled[:, None]) @ csr_array(start[None])
            laws = csr_array(diags_array(1 - settled) @ laws + again)
            laws.eliminate_zeros()
            rates = _Process(Listing(states, states, paid, settled, laws)).classes(states)[1]
            noise += ROUNDING * abs(paid).max() * (paid.min() < 0 < paid.max())
    return _widened(float(rates[0]), float(rates[0]), noise)


def _widened(lower: float, upper: float, noise: float) -> Bracket:
    slack = noise + ROUNDING * max(abs(lower), abs(upper))
    return Bracket(lower - slack, upper + slack, slack)


class _Process:
    """A listing in `Decimal`, with rows that sum to 1 in all their digits."""

    def __init__(self, listing: Listing) -> None:
        from scipy.sparse import csr_array

        self.listing, laws = listing, listing.laws
        self.n = laws.shape[1]
        self.costs, self.durations = _decimals(listing.costs), _decimals(listing.durations)
        probabilities = _decimals(laws.data)
        totals = np.add.reduceat(probabilities, laws.indptr[:-1])
        self.probabilities = probabilities / totals.repeat(np.diff(laws.indptr))
        opens = np.ones(len(listing.rows)), (listing.states, listing.rows)
        self.moves = csr_array(opens, (self.n, laws.shape[0])) @ laws  # under any action
        self.sink_of = np.full(self.n, -1)
        for i, members in enumerate(closed_classes(self.moves)):
            self.sink_of[members] = i

    def least(self, scores: Array) -> Array:
        """Each state's choice with the least score."""
        order = np.lexsort((scores, self.listing.states))
        return np.asarray(order[self.listing.states.searchsorted(np.arange(self.n))])

    def noise(self, values: Array) -> float:
        """Far more than the rounding error of a residual."""
        size = float(abs(values).max()) + abs(self.listing.costs).max()
        return float(1e-65 * size / self.listing.durations.min())

    def residuals(self, values: Array) -> Array:
        """(cost + E v' - v) / duration, for every choice."""
        listing, laws = self.listing, self.listing.laws
        ahead = np.add.reduceat(self.probabilities * values[laws.indices], laws.indptr[:-1])
        return np.asarray(
            (self.costs + ahead[listing.rows] - values[listing.states]) / self.durations
        )

    def classes(self, choices: Array) -> tuple[list[Array], Array]:
        """A policy's closed classes and their rates."""
        classes = closed_classes(self.listing.laws[self.listing.rows[choices]])
        owners = np.full(self.n, -1)
        for i, members in enumerate(classes):
            owners[members] = i
        anchors = np.array([members[0] for members in classes])
        return classes, self.evaluate(choices, anchors, owners, _decimals(np.zeros(self.n)))[1]

    def cheapest_by_sink(self, classes: list[Array], rates: Array) -> tuple[list[Array], Array]:
        cheapest: dict[int, int] = {}
        for i in np.argsort(rates, kind="stable"):
            cheapest.setdefault(int(self.sink_of[classes[i][0]]), i)
        kept = [cheapest[sink] for sink in range(self.sink_of.max() + 1)]
        return [classes[i] for i in kept], rates[kept]

    def steered(self, choices: Array, goals: Array) -> Array:
        """The policy, with a shortest way to `goals` wherever it would never get there."""
        from scipy.sparse.csgraph import dijkstra

        def steps_to(targets: Array, moves: Any) -> Array:
            backwards = moves.T.tocsr().astype(bool)
            backwards.indices, backwards.indptr = (
                x.astype(np.int32) for x in (backwards.indices, backwards.indptr)
            )
            return np.asarray(dijkstra(backwards, indices=targets, unweighted=True, min_only=True))

        listing, laws = self.listing, self.listing.laws
        arrives = np.isfinite(steps_to(goals, laws[listing.rows[choices]]))
        if arrives.all():
            return choices
        distances = steps_to(np.flatnonzero(arrives), self.moves)
        nearest = np.minimum.reduceat(distances[laws.indices], laws.indptr[:-1])
        return np.where(arrives, choices, self.least(nearest[listing.rows]))

    def evaluate(
        self, choices: Array, anchors: Array, owners: Array, margins: Array
    ) -> tuple[Array, Array]:
        """Solve v = cost + (margin - rates[owner]) * duration + E v', with v = 0 at the anchors.

        Returns the values and the rates. States whose owner is -1 are left out.
        """
        laws, states = self.listing.laws, np.flatnonzero(owners >= 0)
        taken = choices[states]
        rows = self.listing.rows[taken]
        block = laws[rows]
        entries = np.arange(block.nnz) + (laws.indptr[rows] - block.indptr[:-1]).repeat(
            np.diff(block.indptr)
        )
        probabilities, columns = self.probabilities[entries], laws.indices[entries]
        places = states.searchsorted(anchors)
        solve = _factorise(block[:, states], self.listing.durations[taken], places, owners[states])
        values, rates = _decimals(np.zeros(self.n)), _decimals(np.zeros(len(anchors)))
        size, last = 0.0, np.inf
        while last > REFINED * size:
            ahead = np.add.reduceat(probabilities * values[columns], block.indptr[:-1])
            paid = (
                self.costs[taken]
                + (margins[states] - rates[owners[states]]) * self.durations[taken]
            )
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
    """A solver for I - P, in which each anchor's column gives way to the durations that it owns."""
    from scipy.sparse import csr_array, diags_array
    from scipy.sparse.linalg import splu

    n = len(durations)
    moves = matrix - diags_array(matrix.diagonal())
    leaving = moves.sum(axis=1)  # 1 - P[s, s] would lose a small chance to rounding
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
