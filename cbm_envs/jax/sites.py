"""Sites side by side, with a limit on crews. Those with equal dynamics step under one `vmap`."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cbm_envs.arrays import Array
from cbm_envs.jax.dynamics import Dynamics, Outcome
from cbm_envs.jax.sampling import Fixed
from cbm_envs.jax.tables import integers, select, stack_trees
from cbm_envs.simulators.sites import SitesSimulator


class Group(NamedTuple):
    dynamics: Dynamics
    sites: tuple[int, ...]


class GroupTables(NamedTuple):
    variants: Any  # [site of the group], its index in `stacked`
    stacked: Any  # the tables of each distinct site


class SitesTables(NamedTuple):
    groups: tuple[GroupTables, ...]
    crews: Any


@dataclass(frozen=True)
class SitesDynamics(Dynamics):
    """The state is a tuple of each group's states. Noise is listed group by group, site by site."""

    groups: tuple[Group, ...]

    @property
    def n_draws(self) -> int:
        return sum(len(sites) * own.n_draws for own, sites in self.groups)

    @property
    def n_start_draws(self) -> int:
        return sum(len(sites) * own.n_start_draws for own, sites in self.groups)

    def start(self, tables: SitesTables, noise: Fixed) -> Any:
        noises = self._split_noise(noise, lambda own: own.n_start_draws)
        return self._each(lambda own, *given: own.start(*given), tables, noises)

    def observe(self, tables: SitesTables, state: Any) -> jax.Array:
        return self._join(self._each(lambda own, *given: own.observe(*given), tables, state))

    def masks(self, tables: SitesTables, state: Any) -> jax.Array:
        return self._join(self._each(lambda own, *given: own.masks(*given), tables, state))

    def step(
        self, tables: SitesTables, state: Any, action: jax.Array, noise: Fixed
    ) -> tuple[Any, Outcome]:
        columns = self._columns([len(own.action_sizes) for own, _ in self.groups])
        actions = [action[x] if len(columns) > 1 else action.reshape(x.shape) for x in columns]
        outcome = dict.fromkeys(self.info_keys, jnp.zeros((), jnp.float32))
        if "dropped_visits" in outcome:
            asking, crews = (
                self._join(self._each(_asks, tables, state, actions)),
                tables.crews.whole,
            )
            visited = asking & (jnp.cumsum(asking) <= crews)
            outcome["dropped_visits"] = (asking & ~visited).sum(dtype=jnp.float32)
            kept = visited | (crews >= len(asking))
            each = zip(actions, self.groups, strict=True)
            actions = [own * kept[np.array(group.sites), None] for own, group in each]
        noises = self._split_noise(noise, lambda own: own.n_draws)
        steps = self._each(lambda own, *given: own.step(*given), tables, state, actions, noises)
        states, outcomes = zip(*steps, strict=True)
        for own in outcomes:
            outcome |= {key: outcome[key] + values.sum() for key, values in own.items()}
        outcome["duration"] = outcomes[0]["duration"][0]
        outcome["site_costs"] = self._join([own["cost"] for own in outcomes])
        return states, outcome

    def _each(self, function: Callable[..., Any], tables: SitesTables, *by_group: Any) -> Any:
        """For each group, `function(dynamics, tables, *arguments)` of each of its sites."""

        def at_site(own: Dynamics, stacked: Any, variant: jax.Array, *arguments: Any) -> Any:
            return function(own, select(stacked, variant), *arguments)

        return tuple(
            jax.vmap(partial(at_site, group.dynamics, own.stacked))(own.variants.whole, *arguments)
            for group, own, *arguments in zip(self.groups, tables.groups, *by_group, strict=True)
        )

    def _split_noise(self, noise: Fixed, count: Callable[[Dynamics], int]) -> Iterator[Fixed]:
        first = 0
        for own, sites in self.groups:
            part = noise.part(slice(first, first := first + len(sites) * count(own)))
            yield Fixed(*(words.reshape(len(sites), count(own)) for words in part))

    def _columns(self, widths: Sequence[int]) -> list[Array]:
        """Where each group's `[site, entry]` are in a row that lists all sites in order."""
        each = [(np.array(x.sites), width) for x, width in zip(self.groups, widths, strict=True)]
        by_site = np.empty(sum(len(sites) for sites, _ in each), np.int64)
        for sites, width in each:
            by_site[sites] = width
        firsts = by_site.cumsum() - by_site
        return [firsts[sites, None] + np.arange(width) for sites, width in each]

    def _join(self, by_group: Sequence[jax.Array]) -> jax.Array:
        """One row of all sites in order, from each group's `[site, ...]`."""
        row = jnp.concatenate([own.ravel() for own in by_group])
        if len(by_group) == 1:
            return row
        columns = self._columns([own.size // len(own) for own in by_group])
        return row[np.argsort(np.concatenate([own.ravel() for own in columns]))]


def _asks(dynamics: Dynamics, tables: Any, state: Any, action: jax.Array) -> jax.Array:
    """Whether an entry of a site's action is not 0, has an effect, and is not forced anyway."""
    masks = dynamics.masks(tables, state)
    firsts = np.cumsum(dynamics.action_sizes) - dynamics.action_sizes
    return ((action != 0) & masks[firsts] & masks[firsts + action]).any()


def convert(
    simulator: SitesSimulator, convert_site: Callable[[Any], tuple[Dynamics, Any]]
) -> tuple[SitesDynamics, SitesTables]:
    converted: dict[Any, tuple[Dynamics, Any]] = {}
    members: dict[Dynamics, list[int]] = {}
    for number, site in enumerate(simulator.sites):
        if site not in converted:
            try:
                converted[site] = convert_site(site)
            except ValueError as error:
                raise type(error)(f"sites[{number}]: {error}") from error
        members.setdefault(converted[site][0], []).append(number)
    tables = []
    for numbers in members.values():
        distinct: dict[Any, int] = {}
        variants = [distinct.setdefault(simulator.sites[k], len(distinct)) for k in numbers]
        stacked = stack_trees([converted[site][1] for site in distinct])
        tables.append(GroupTables(integers(variants), stacked))
    dynamics = SitesDynamics(
        observation_sizes=tuple(simulator.observation_sizes.tolist()),
        action_sizes=tuple(simulator.action_sizes.tolist()),
        info_keys=simulator.info_keys,
        groups=tuple(Group(own, tuple(numbers)) for own, numbers in members.items()),
    )
    crews = min(simulator.crews or simulator.n_sites, simulator.n_sites)
    return dynamics, SitesTables(tuple(tables), integers(crews))
