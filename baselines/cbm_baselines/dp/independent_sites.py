"""The optimum of sites that share nothing: the sum of their own optima.

Without a limit on crews, costs add up and transitions are independent. So the sum of the sites'
optimal value functions solves the whole system's optimality equation, under any objective, and
regrets add up too.
"""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np

from cbm_baselines.dp.site_lookup import (
    SiteLookup,
    action_widths,
    for_each_site,
    joined_actions,
    sites_simulator,
)
from cbm_baselines.dp.solution import Solution
from cbm_envs.interface import Array, System, same_system


class SitewisePolicy:
    """Each site follows a policy of its own, which sees only that site.

    Attributes:
        system: The multi-site system.
        policies: The policy of each site.
    """

    symmetric = False

    def __init__(self, system: System, policies: Sequence[Any]) -> None:
        self.system, self.policies = system, list(policies)
        self.timed = any(getattr(policy, "timed", False) for policy in policies)

    def __call__(self, observations: Any, time: int = 0) -> Array:
        simulator = sites_simulator(self.system)
        rows, single = simulator.check_observations(observations)
        if not self.timed:
            return simulator.show_actions(self.act_on_rows(rows), single)
        each = zip(self.functions(time=time), simulator.each_site(), strict=True)
        own = [act(site.as_observations(rows[:, shown])) for act, (site, shown, _) in each]
        return simulator.show_actions(np.hstack(own), single)

    def act_on_rows(self, rows: Array) -> Array:
        """Rows of actions for checked observations."""
        lookup, widths = self._lookup
        return joined_actions(lookup(rows), widths)

    def functions(self, **options: int) -> list[Callable[[Array], Array]]:
        """For each site, its checked actions as a function of rows of its observations."""
        by_site = dict(zip(map(id, self.system.cached_model.sites), self.policies, strict=True))
        return for_each_site(self.system, lambda x: partial(_act, x, by_site[id(x)], options))

    @cached_property
    def _lookup(self) -> tuple[SiteLookup, Array]:
        widths = action_widths(self.system)
        return SiteLookup(self.system, self.functions(), widths.max()), widths

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_lookup"}


def _act(site: System, policy: Any, options: dict[str, int], rows: Array) -> Array:
    simulator = site.cached_simulator
    return simulator.check_actions(policy(simulator.show(rows), **options), len(rows))


@dataclass(frozen=True, eq=False)
class SitesSolution(Solution):
    """A `Solution` that is the sum of those of its `sites`."""

    sites: Sequence[Solution] = field(default=(), repr=False)

    def value(self, observations: Any) -> Array:
        rows, single = self.policy.system.cached_simulator.check_observations(observations)
        values: Array = np.sum(
            [x.value(site.show(own)) for x, site, own, _ in self._split(rows)], 0
        )
        return values[0] if single else values

    def _value_at_start(self) -> float:
        return math.fsum(site._value_at_start() for site in self.sites)

    def _advantages(self, rows: Array, actions: Array) -> Array:
        own = (x._advantages(seen, actions[:, at]) for x, _, seen, at in self._split(rows))
        return np.asarray(sum(own))

    def _split(self, rows: Array) -> list[tuple[Solution, Any, Array, slice]]:
        """Each site's solution, simulator and observations, and its entries of an action."""
        each = zip(self.sites, sites_simulator(self.policy.system).each_site(), strict=True)
        return [(solution, site, rows[:, shown], at) for solution, (site, shown, at) in each]

    def _solves(self, system: System) -> bool:
        if not same_system(system, self.policy.system):
            return False
        pairs = zip(self.sites, system.cached_model.sites, strict=True)
        return all(solution._solves(site) for solution, site in pairs)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self)


def solve_sites(system: System, solve_site: Callable[[System], Solution]) -> SitesSolution:
    began, model = time.perf_counter(), system.cached_model
    if model.crews_bind:
        raise ValueError(
            f"with crews={model.crews} for {len(model.sites)} sites there is no exact solver. "
            "reference() gives a lower bound and a policy close to it, and evaluate() uses them"
        )
    sites = for_each_site(system, solve_site)
    policy: Any = SitewisePolicy(system, [site.policy for site in sites])
    return SitesSolution(
        cost_rate=math.fsum(site.cost_rate for site in sites),
        lower=math.nextafter(math.fsum(site.lower for site in sites), -math.inf),
        upper=math.nextafter(math.fsum(site.upper for site in sites), math.inf),
        n_states=sum(site.n_states for site in sites),
        n_joint_states=model.n_states,
        exact=all(site.exact for site in sites),
        method="sites",
        sweeps=sum(site.sweeps for site in set(sites)),
        seconds=time.perf_counter() - began,
        policy=policy,
        _values=sites[0]._values._replace(numbers=np.empty(0)),
        sites=sites,
    )
