"""A function of each site's own observation, for all sites at once."""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import numpy as np

from cbm_envs.interface import Array, SitesSimulator, System
from cbm_envs.runtime.compiler import compiled_in_place

T = TypeVar("T")
MOST_ROWS, MOST_ENTRIES = 20_000, 50_000_000  # of one site's table; of all tables


def sites_simulator(system: System) -> SitesSimulator:
    return cast(SitesSimulator, system.cached_simulator)


def for_each_site(system: System, function: Callable[[System], T]) -> list[T]:
    """`function` of each site, called once for sites that are the same object."""
    sites = system.cached_model.sites
    found = {key: function(site) for key, site in {id(site): site for site in sites}.items()}
    return [found[id(site)] for site in sites]


class SiteLookup:
    """Calls `functions[site](rows)`, which gives `[n, at most width]`, or looks the answer up.

    Small sites are tabulated, so that a thousand of them take one compiled call.
    """

    def __init__(self, system: System, functions: Sequence[Callable[[Array], Any]], width: int):
        self._width, self._called = width, []
        simulator = sites_simulator(system)
        self._strides = np.zeros(len(simulator.observation_sizes), np.int64)
        self._ends = np.array([shown.stop for shown in simulator.observation_spans])
        self._firsts = np.zeros(simulator.n_sites, np.int64)
        tables, n_rows, firsts = [np.zeros((1, width))], 1, {}
        for number, (site, shown, _) in enumerate(simulator.each_site()):
            function, sizes = functions[number], site.observation_sizes
            count = math.prod(sizes.tolist())  # 0 for beliefs
            fits = 0 < count <= MOST_ROWS and (n_rows + count) * width <= MOST_ENTRIES
            if fits and id(function) not in firsts:
                found = function(np.indices(sizes.tolist()).reshape(len(sizes), -1).T.copy())
                tables.append(np.pad(found, [(0, 0), (0, width - found.shape[1])]))
                firsts[id(function)], n_rows = n_rows, n_rows + count
            if id(function) in firsts:
                self._firsts[number] = firsts[id(function)]
                self._strides[shown] = count // sizes.cumprod()
            else:
                self._called.append((number, site, shown, function))
        self._table = np.vstack(tables)

    def __call__(self, observations: Array) -> Array:
        """`[n, site, width]`, padded with zeros, for checked observations of the whole system."""
        found = np.empty((len(observations), len(self._firsts), self._width))
        rows = np.ascontiguousarray(observations)
        _look_up(rows, self._strides, self._ends, self._firsts, self._table, found)
        for number, site, shown, function in self._called:
            own = function(site.as_observations(observations[:, shown]))
            found[:, number, : own.shape[1]] = own
        return found


@compiled_in_place
def _look_up(
    observations: Array, strides: Array, ends: Array, firsts: Array, table: Array, found: Array
) -> None:
    for n in range(len(observations)):
        entry = 0
        for site in range(len(ends)):
            row = firsts[site]
            while entry < ends[site]:
                row += strides[entry] * int(observations[n, entry])
                entry += 1
            for k in range(table.shape[1]):
                found[n, site, k] = table[row, k]


def action_widths(system: System) -> Array:
    """The number of entries in each site's action."""
    return np.array([len(site.action_sizes) for site in sites_simulator(system).sites])


def joined_actions(own: Array, widths: Array) -> Array:
    """The system's actions, from each site's `[n, site, padded action]`."""
    used = np.arange(own.shape[2]) < widths[:, None]
    return own.reshape(len(own), used.size) if used.all() else own[:, used]
