"""Heuristics for scarce crews, in which each site asks for what would be best for it alone.

They differ only in which of the requests are served. None knows that crews will be scarce later
too, so none maintains a site early while a crew is free, or late to save a visit.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from cbm_baselines.dp.independent_sites import SitewisePolicy
from cbm_baselines.dp.objective import Objective
from cbm_baselines.dp.site_lookup import SiteLookup, for_each_site, sites_simulator
from cbm_baselines.sites.index_policy import IndexPolicy, serve_by_priority
from cbm_baselines.sites.relaxation import Relaxation, SiteValues, relaxation
from cbm_envs.interface import Array, Policy, System

OWN = "own optimum"


def site_rules(system: System, fallback: Callable[[System], Any]) -> dict[str, Policy]:
    """The heuristics by name. A site that cannot be solved follows `fallback(site)`."""
    unpriced = relaxation(system, Objective(), 0.0)
    own = own_policies(system, Objective(), unpriced, fallback)
    if not system.cached_model.crews_bind:
        return {OWN: own}
    return {
        f"{OWN} in order": own,
        "worst condition first": WorstFirst(own),
        f"{OWN} by rank": IndexPolicy(own, Objective(), unpriced),
    }


def own_policies(
    system: System, objective: Objective, relaxed: Relaxation, fallback: Callable[[System], Any]
) -> SitewisePolicy:
    """Each site's optimum under the relaxation's price, or else its `fallback`.

    A fallback with memory cannot act on one observation, so its site is left alone.
    """
    solved = dict(zip(map(id, system.cached_model.sites), relaxed.sites, strict=True))

    def policy_of(site: System) -> Any:
        if values := solved[id(site)]:
            return _Greedy(site, values, objective)
        return policy if callable(policy := fallback(site)) else partial(_nothing, site)

    return SitewisePolicy(system, for_each_site(system, policy_of))


class _Greedy:
    def __init__(self, site: System, solved: SiteValues, objective: Objective) -> None:
        self._simulator, self._operator = site.cached_simulator, solved.operator
        self._decisions = solved.operator.own.empty_decisions()
        residual = np.empty(len(solved.values))
        solved.operator.backup(solved.values, objective.criterion, residual, self._decisions)

    def __call__(self, observations: Array) -> Array:
        rows, single = self._simulator.check_observations(observations)
        actions = self._operator.actions(rows, self._decisions[self._operator.index(rows)])
        return self._simulator.show_actions(actions, single)


def _nothing(site: System, observations: Array) -> Array:
    simulator = site.cached_simulator
    return simulator.show(np.zeros((len(observations), len(simulator.action_sizes)), np.int64))


class WorstFirst:
    """Serves the requests of the sites whose worst component has used most of its life.

    Ties go to the site whose components are more worn on average.
    """

    def __init__(self, requests: SitewisePolicy) -> None:
        self.system, self._requests = requests.system, requests

    def __call__(self, observations: Any) -> Array:
        simulator = sites_simulator(self.system)
        rows, single = simulator.check_observations(observations)
        actions, priorities = self._requests.act_on_rows(rows), self._lookup(rows)[..., 0]
        return simulator.show_actions(
            serve_by_priority(self.system, rows, actions, priorities), single
        )

    @cached_property
    def _lookup(self) -> SiteLookup:
        functions: Sequence[Any] = for_each_site(self.system, lambda site: partial(_wear, site))
        return SiteLookup(self.system, functions, 1)


def _wear(site: System, rows: Array) -> Array:
    used = np.array([[share for _, share in site.condition(row)] for row in rows])
    return np.asarray(1 + used.max(axis=1) + 1e-6 * used.mean(axis=1))[:, None]
