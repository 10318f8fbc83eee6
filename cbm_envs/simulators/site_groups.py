"""Sites that can be stepped in one call: copies of one system, or systems with stacked tables."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from cbm_envs.arrays import Array
from cbm_envs.runtime.compiler import compiled
from cbm_envs.simulators.base import Simulator
from cbm_envs.simulators.stack import SimulatorStack, stacking_key


class Columns(NamedTuple):
    """Where a group's sites are in rows of all sites, and the type of their own rows."""

    columns: Array  # [site of the group, entry]
    dtype: Any = None

    @property
    def size(self) -> int:
        return self.columns.size

    def take(self, rows: Array) -> Array:
        """The sites' own rows, `[n * site, entry]`. They may share the memory of `rows`."""
        own = rows if self.size == rows.shape[1] else rows.take(self.columns.ravel(), axis=1)
        return np.ascontiguousarray(own, self.dtype).reshape(-1, self.columns.shape[1])

    def put(self, rows: Array, own: Array) -> None:
        """The inverse of `take`."""
        if not np.may_share_memory(rows, own):
            at = slice(None) if self.size == rows.shape[1] else self.columns.ravel()
            rows[:, at] = own.reshape(len(rows), self.size)


class SiteGroup:
    """The `sites` of one group. Their batch lists them copy by copy, and site by site in a copy."""

    def __init__(self, sites: Array, simulators: Sequence[Simulator], firsts: Array) -> None:
        """`firsts [site, 4]`: where its state, observation, action and masks begin."""
        self.sites, self.first = sites, simulators[0]
        numbers: dict[Simulator, int] = {}
        self._variants = np.array([numbers.setdefault(x, len(numbers)) for x in simulators])
        self._distinct: list[Any] = list(numbers)
        new = self.first.start(1)
        own = [
            first[:, None] + np.arange(n)
            for first, n in zip(firsts.T, _widths(self.first), strict=True)
        ]
        self.states = Columns(own[0], new.dtype)
        self.observations = Columns(own[1], self.first.observation_space().dtype)
        self.actions, self.values = Columns(own[2]), Columns(own[3])

    @cached_property
    def stack(self) -> SimulatorStack | None:
        """None if the sites are copies of one system."""
        return SimulatorStack(self._distinct) if len(self._distinct) > 1 else None

    def variants(self, n_rows: int) -> Array:
        """Which of the stack's simulators each row of the batch follows."""
        return np.tile(self._variants, n_rows // len(self.sites))

    def step(self, state: Array, actions: Array, rng: np.random.Generator) -> Array:
        if self.stack is None:
            return self.first.step(state, self.first.as_step_input(actions), rng)
        return self.stack.draw_step(state, actions, rng, self.variants(len(state)))

    def masks(self, observations: Array) -> Array:
        """The masks of the group's batch, from observations of all sites."""
        own = self.observations.take(observations)
        if self.stack is None:
            return self.first.masks(own)
        return self.stack.masks(own, self.variants(len(own)))

    def asks_for_visit(self, observations: Array, actions: Array) -> Array:
        """For each row of the group's batch, from observations and actions of all sites."""
        own = self.actions.take(actions)
        if self.stack is not None and self.stack.allows_everything:
            return _any_request(own, None, self.first.action_sizes, False)
        return asks_for_visit(self.first, self.masks(observations), own)


def asks_for_visit(site: Simulator, masks: Array, actions: Array) -> Array:
    """Whether each of one site's `actions` needs a crew, given its `masks` there."""
    masks = np.ascontiguousarray(masks, bool)
    return _any_request(
        np.ascontiguousarray(actions), masks, site.action_sizes, site.refuses_actions
    )


@compiled
def _any_request(actions: Array, masks: Array | None, sizes: Array, refuses: bool) -> Array:
    """Where a site `refuses` masked actions, these are passed on to it like any other."""
    asking = np.empty(len(actions), np.bool_)
    for row in range(len(actions)):
        found, first = False, 0
        for j in range(len(sizes)):
            is_request = actions[row, j] != 0
            if masks is not None:
                is_request &= masks[row, first] & (
                    refuses | masks[row, first + int(actions[row, j])]
                )
            found |= is_request
            first += sizes[j]
        asking[row] = found
    return asking


def group_sites(sites: Sequence[Simulator]) -> list[SiteGroup]:
    members: dict[Any, list[int]] = {}
    for number, site in enumerate(sites):
        members.setdefault(stacking_key(site), []).append(number)
    widths = np.empty((len(sites), 4), np.int64)
    for numbers in members.values():
        widths[numbers] = _widths(sites[numbers[0]])
    firsts = widths.cumsum(axis=0) - widths
    return [SiteGroup(np.array(x), [sites[i] for i in x], firsts[x]) for x in members.values()]


def _widths(site: Simulator) -> tuple[int, int, int, int]:
    """Of a site's state, observation, action and masks."""
    sizes = site.action_sizes
    return site.start(1).shape[1], len(site.observation_sizes), len(sizes), int(sizes.sum())


def spans(lengths: Sequence[int]) -> list[slice]:
    """Consecutive slices of these lengths."""
    ends = np.cumsum(lengths).tolist()
    return [slice(end - length, end) for end, length in zip(ends, lengths, strict=True)]
