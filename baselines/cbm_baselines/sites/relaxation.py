"""The Lagrangian relaxation of a limit on crews.

Let g_i(price) be the optimal cost of site i alone, if each visit costs `price` more. A policy that
visits at most k sites in a step pays at most `price * k` a step for that. So for any price >= 0,

    optimal cost >= sum over i of g_i(price) - price * k * (the weight of all steps).

That weight is 1 / (the length of a step) for the average cost, and the sum of the discount factors
for a total. The right side is concave in the price, and is maximised by a scalar search.

Guarantee: the search only proposes a price. Each g_i is replaced by the lower end of its Odoni
bounds. A site that cannot be solved is left out here, and adds its own lower bound without a price.

Source: Whittle (1988); Hawkins (2003); Adelman and Mersereau (2008). The proof is in
docs/guarantees.md.
"""

import math
from collections import Counter
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from cbm_baselines.dp.backward_induction import induct
from cbm_baselines.dp.bracket import ConvergenceError, MultichainError
from cbm_baselines.dp.iteration import BellmanIteration
from cbm_baselines.dp.objective import Objective
from cbm_baselines.dp.plan import plan
from cbm_baselines.dp.site_lookup import for_each_site
from cbm_baselines.dp.solver import assumes_symmetry
from cbm_baselines.sites.priced import PricedOperator
from cbm_envs.interface import Array, System, per_system
from cbm_envs.runtime.memory import TooLargeError

MOST_WORK = 10**9  # of one sweep of a site, which is solved for about ten prices
SEARCH_TOLERANCE, TOLERANCE, MOST_SWEEPS = 1e-4, 1e-6, 100_000
PRICE_TOLERANCE = 0.01  # relative; the bound is flat around its peak


class SiteValues(NamedTuple):
    """A site's optimum under a price: a lower bound on its cost, and its value function."""

    operator: PricedOperator
    lower: float
    values: Array


class Relaxation(NamedTuple):
    """`bound` leaves out the sites that cannot be solved, whose entries of `sites` are None."""

    price: float
    bound: float
    sites: list[SiteValues | None]


@per_system
def relaxation(system: System, objective: Objective, price: float | None = None) -> Relaxation:
    """The relaxation at `price`. By default at the best, which is 0 if crews never run short."""
    model = system.cached_model
    sites = for_each_site(system, lambda site: _PricedSite.of(site, objective))
    counts = Counter(site for site in sites if site)
    per_price = (model.crews or 0) * _weight_of_steps(objective, model.shortest_duration)

    def bound_at(price: float, tolerance: float = SEARCH_TOLERANCE) -> float:
        own = [count * site.solve(price, tolerance) for site, count in counts.items()]
        return math.fsum([*own, -price * per_price])

    if price is None and model.crews is not None and counts.total() > model.crews:
        price = _maximise(bound_at, float(np.median([site.typical_gain() for site in counts])))
    price = price or 0.0
    bound = bound_at(price, TOLERANCE)
    solved = {site: SiteValues(site.operator, site.lower, site.values) for site in counts}
    return Relaxation(price, bound, [solved[site] if site else None for site in sites])


def _weight_of_steps(objective: Objective, duration: float) -> float:
    if objective.horizon:
        return objective.length
    return float(1 / objective.criterion.weight(duration))


def _maximise(concave: Callable[[float], float], guess: float) -> float:
    """The best point found from 0 up. It doubles `guess` until the peak lies below it."""
    from scipy.optimize import minimize_scalar

    function, low, high = cache(concave), 0.0, guess
    if not guess > 0:
        return 0.0
    for _ in range(60):
        if function(2 * high) <= function(high):
            break
        low, high = high, 2 * high
    options = {"xatol": 2 * PRICE_TOLERANCE * high}
    found = minimize_scalar(lambda x: -function(x), bounds=(low, 2 * high), options=options)
    return float(max([0.0, found.x] if found.x < 0.1 * high else [found.x], key=function))


class _PricedSite:
    """Solves one site for one price after another, each time from the last values."""

    def __init__(self, operator: PricedOperator, objective: Objective, offset: float) -> None:
        self.operator, self._objective, self._offset = operator, objective, offset
        self.values, self.lower = np.zeros(operator.n_states), -math.inf

    @classmethod
    def of(cls, site: System, objective: Objective) -> "_PricedSite | None":
        if site.fidelity != "exact" or plan(site.cached_model, quick=True).work > MOST_WORK:
            return None
        try:
            own = plan(site.cached_model).build()
            priced = cls(PricedOperator(own, site.cached_simulator), objective, site.offset)
            priced._iterate(SEARCH_TOLERANCE)
        except (TooLargeError, MultichainError, ConvergenceError):
            return None
        return None if assumes_symmetry(own) else priced

    def solve(self, price: float, tolerance: float) -> float:
        self.operator.price = price
        try:
            self._iterate(tolerance)
        except (MultichainError, ConvergenceError):  # under this price only
            self.values[:] = 0
            self.lower = -math.inf
        return self.lower

    def _iterate(self, tolerance: float) -> None:
        objective, operator = self._objective, self.operator
        if objective.horizon:
            factor, horizon = objective.criterion.discount, objective.horizon
            bounds, self.values, _ = induct(operator, factor, horizon, tolerance, _ignore)
        else:
            iteration = BellmanIteration(
                operator, objective.criterion, self.values, tolerance, MOST_SWEEPS, _ignore
            )
            iteration.offset = self._offset * objective.length
            iteration.run()
            bounds = iteration.bounds
        self.lower = bounds.lower

    def typical_gain(self) -> float:
        """A low quantile of what a visit is worth, in the states where it is worth anything."""
        criterion = self._objective.criterion
        found = self.operator.alternatives(self.values, criterion, False)
        gains = (found.idle - found.best) * criterion.weight(self.operator.durations[0])
        positive = gains[gains > 1e-9 * abs(self.values).max()]
        return float(np.quantile(positive, 0.1)) if len(positive) else 0.0


def _ignore(lower: float, upper: float) -> None:
    pass
