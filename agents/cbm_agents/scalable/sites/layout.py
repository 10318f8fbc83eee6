"""Each site's observations and actions as numbers, from the system's `space_layout`."""

import math

import numpy as np
from gymnasium.spaces import MultiDiscrete

from cbm_agents.agent import UnsuitableError
from cbm_envs.interface import Array, System
from cbm_envs.runtime.compiler import compiled
from cbm_envs.runtime.memory import format_count

MOST_PAIRS = 2**20  # of an observation and an action, at one site


class SiteLayout:
    """The spaces, which of their entries belong to which site, and the number of crews.

    A site's *state* is the number of its observation. Its action 0 is all zeros, which needs no
    crew. Every other action is taken to need one.

    Attributes:
        n_states: `[site]`, and likewise `n_actions`.
        first_states: `[site]`, where its states begin in a table of all sites' states.
        crews: The most sites that are visited in a step, or None if there are crews for all.
    """

    def __init__(self, system: System) -> None:
        simulator, layout = system.cached_simulator, system.space_layout
        if not isinstance(simulator.observation_space(), MultiDiscrete):
            raise UnsuitableError(
                "scalable is not applicable: it keeps a table for each site, and here a site "
                "shows real numbers, such as beliefs. Use ppo"
            )
        self.n_sites = n = layout.n_sites
        self.crews = layout.crews if layout.crews and layout.crews < n else None
        self._seen_at, self._done_at = layout.observation.site, layout.action.site
        self.shapes = _by_site(simulator.observation_sizes, self._seen_at, n)
        options = _by_site(simulator.action_sizes, self._done_at, n)
        for site, sizes in enumerate(zip(self.shapes, options, strict=True)):
            if (n_pairs := math.prod(map(math.prod, sizes))) > MOST_PAIRS:
                raise UnsuitableError(
                    f"scalable is not applicable: it keeps a table for each site, and "
                    f"sites[{site}] has {format_count(n_pairs)} pairs of an observation and an "
                    f"action, over the limit of {MOST_PAIRS:,}. Use ppo"
                )
        self.n_states, self._state_strides = _strides(simulator.observation_sizes, self._seen_at, n)
        self.n_actions, strides = _strides(simulator.action_sizes, self._done_at, n)
        self.first_states = self.n_states.cumsum() - self.n_states
        self._options = simulator.action_sizes, strides
        self._action_type = np.int8 if simulator.action_sizes.max() <= 128 else np.int64

    def states(self, observations: Array) -> Array:
        """`[n, site]`, for `observations [n, entry]`."""
        return _numbers(observations, self._seen_at, self._state_strides, self.n_sites)

    def for_env(self, actions: Array) -> Array:
        """`[n, entry]`, for the numbers of the `actions [n, site]`."""
        entries = np.zeros((len(actions), len(self._done_at)), self._action_type)
        _write_entries(actions, self._done_at, *self._options, entries)
        return entries

    def served(self, actions: Array, priorities: Array) -> Array:
        """`actions [n, site]`, with 0 at all but the sites of highest priority that get a crew."""
        if self.crews is None:
            return actions
        least = np.partition(priorities, -self.crews, axis=1)[:, -self.crews]
        return _highest(actions, priorities, least, self.crews)


def _by_site(sizes: Array, sites: Array, n_sites: int) -> list[list[int]]:
    each: list[list[int]] = [[] for _ in range(n_sites)]
    for size, site in zip(sizes.tolist(), sites.tolist(), strict=True):
        each[site].append(size)
    return each


def _strides(sizes: Array, sites: Array, n_sites: int) -> tuple[Array, Array]:
    """How many numbers each site has, and each entry's place value, in row-major order."""
    counts, strides = np.ones(n_sites, np.int64), np.empty(len(sizes), np.int64)
    for entry in reversed(range(len(sizes))):
        strides[entry] = counts[sites[entry]]
        counts[sites[entry]] *= sizes[entry]
    return counts, strides


@compiled
def _numbers(entries: Array, sites: Array, strides: Array, n_sites: int) -> Array:
    numbers = np.zeros((len(entries), n_sites), np.int32)
    for row in range(len(entries)):
        for j in range(len(sites)):
            numbers[row, np.uint64(sites[j])] += entries[row, j] * strides[j]
    return numbers


@compiled
def _write_entries(numbers: Array, sites: Array, sizes: Array, strides: Array, out: Array) -> None:
    for row in range(len(numbers)):
        for j in range(len(sites)):
            number = numbers[row, np.uint64(sites[j])]
            if number:  # most are 0, and division is slow
                out[row, j] = number // strides[j] % sizes[j]


@compiled
def _highest(actions: Array, priorities: Array, least: Array, crews: int) -> Array:
    """Sites above a row's `least` priority are served, and then those at it, in order."""
    served = np.empty_like(actions)
    for row in range(len(actions)):
        left = crews
        for site in range(actions.shape[1]):
            left -= priorities[row, site] > least[row]
        for site in range(actions.shape[1]):
            is_served = priorities[row, site] > least[row]
            if priorities[row, site] == least[row] and left > 0:
                is_served, left = True, left - 1
            served[row, site] = actions[row, site] * is_served
    return served
