"""The index policy of the Lagrangian relaxation, with an optional look-ahead.

The *index* of a site is what a visit gains, Q(s, nothing) - min over a of Q(s, a), by the values of
the relaxation and before its price. The crews go to the sites of highest index, if that is above a
threshold.

Those values assume that a visit will cost the long-run price in every later step. But when many
sites are worn, crews will be scarcer than that for a while. So the look-ahead lets the next few
steps have a price m of their own, and picks from a grid the one that maximises the dual function

    sum over i of Q_i(s_i, nothing; m) - (the k highest indices under m) - m * k * (those steps).

This is the model-predictive policy of Narasimha and Gast (arXiv:2511.08097), which solves a linear
programme in every step, with its multipliers restricted to one number so that it can be tabulated.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from cbm_baselines.dp.independent_sites import SitewisePolicy
from cbm_baselines.dp.objective import Objective
from cbm_baselines.dp.site_lookup import (
    SiteLookup,
    action_widths,
    for_each_site,
    joined_actions,
    sites_simulator,
)
from cbm_baselines.sites.relaxation import Relaxation, SiteValues
from cbm_envs.interface import Array, System

PRICE_FACTORS = (0.0, 0.35, 0.7, 1.0, 1.4, 2.0, 3.0, 5.0)  # of the long-run price


def serve_by_priority(system: System, rows: Array, actions: Array, priorities: Array) -> Array:
    """`actions`, cut to the sites of highest `priorities [n, site]` that there are crews for.

    A site whose priority is not positive is not visited. Ties go to the earlier site.
    """
    simulator = sites_simulator(system)
    asking = simulator.asks_for_visit(rows, actions)
    ranked = np.where(asking, priorities, 0)
    served = ranked > 0
    if system.cached_model.crews_bind:
        crews = system.cached_model.crews or 0
        least = np.partition(ranked, -crews, axis=1)[:, -crews, None]
        above, tied = ranked > least, ranked == least
        served &= above | (tied & (tied.cumsum(axis=1) <= crews - above.sum(axis=1)[:, None]))
    return np.asarray(actions * (served | ~asking).take(simulator.site_of_action, axis=1))


class IndexPolicy:
    """Visits the sites of highest index, above `threshold` times the price.

    A site that the relaxation leaves out follows its part of `own`, and is served first.
    """

    def __init__(
        self,
        own: SitewisePolicy,
        objective: Objective,
        relaxed: Relaxation,
        look_ahead: int = 0,
        threshold: float = 0.0,
    ) -> None:
        system = self.system = own.system
        self.look_ahead, self.threshold = look_ahead, threshold
        self._objective, self._relaxed, self._own = objective, relaxed, own
        self._prices = relaxed.price * np.array(PRICE_FACTORS if look_ahead else [1.0])
        factor = objective.criterion.discount_factor(system.cached_model.shortest_duration)
        self._steps_ahead = (factor ** np.arange(1, look_ahead + 1)).sum()
        self._widths = action_widths(system)

    def __call__(self, observations: Any) -> Array:
        simulator, crews = sites_simulator(self.system), self.system.cached_model.crews
        rows, single = simulator.check_observations(observations)
        found = self._lookup(rows).reshape(len(rows), simulator.n_sites, len(self._prices), -1)
        chosen = np.zeros(len(rows), np.int64)
        if self.look_ahead and crews:
            indices = np.ascontiguousarray(found[..., 1].swapaxes(1, 2))
            gained = np.partition(indices, -crews, axis=2)[..., -crews:]
            dual = found[..., 0].sum(axis=1) - np.where(gained < np.inf, gained, 0).sum(axis=2)
            chosen = (dual - self._prices * crews * self._steps_ahead).argmax(axis=1)
        own = found[np.arange(len(rows)), :, chosen]
        actions = joined_actions(own[..., 2:], self._widths)
        priorities = own[..., 1] - self.threshold * self._relaxed.price
        return simulator.show_actions(
            serve_by_priority(self.system, rows, actions, priorities), single
        )

    @cached_property
    def _lookup(self) -> SiteLookup:
        """For each site and price in turn: Q(s, nothing), the index, and the best action."""
        sites = self.system.cached_model.sites
        pairs = zip(self._relaxed.sites, self._own.functions(), strict=True)
        by_site = dict(zip(map(id, sites), pairs, strict=True))

        def function_of(site: System) -> Callable[[Array], Array]:
            solved, other = by_site[id(site)]
            if solved:
                return partial(self._read, solved, self._tabulate(solved))
            return partial(self._follow, other)

        width = len(self._prices) * (2 + self._widths.max())
        return SiteLookup(self.system, for_each_site(self.system, function_of), width)

    def _tabulate(self, site: SiteValues) -> list[tuple[Array, Array, Array]]:
        """For each price of the next steps: each state's Q(s, nothing), index and decision."""
        criterion, operator = self._objective.criterion, site.operator
        weight, tables = criterion.weight(operator.durations[0]), []
        for price in self._prices:
            values = site.values
            for _ in range(self.look_ahead):
                idle, best, _ = operator.alternatives(values, criterion, False)
                values = values + np.minimum(weight * idle, weight * best + price)
            idle, best, decisions = operator.alternatives(values, criterion, True)
            tables.append((values + weight * idle, weight * (idle - best), decisions))
        return tables

    def _read(
        self, site: SiteValues, tables: list[tuple[Array, Array, Array]], rows: Array
    ) -> Array:
        states = site.operator.index(rows)
        found = np.zeros((len(rows), len(tables), 2 + self._widths.max()))
        for k, (idle, indices, decisions) in enumerate(tables):
            actions = site.operator.actions(rows, decisions[states])
            found[:, k, 0], found[:, k, 1] = idle[states], indices[states]
            found[:, k, 2 : 2 + actions.shape[1]] = actions
        return found.reshape(len(rows), -1)

    def _follow(self, policy: Any, rows: Array) -> Array:
        actions = policy(rows)
        found = np.zeros((len(rows), len(self._prices), 2 + self._widths.max()))
        found[..., 1] = np.where(actions.any(axis=1), np.inf, 0)[:, None]
        found[..., 2 : 2 + actions.shape[1]] = actions[:, None]
        return found.reshape(len(rows), -1)
