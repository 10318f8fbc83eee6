"""Several systems side by side, each stepped by its own simulator, with a limit on visits.

A site *asks for a visit* if an entry of its action is not 0, has an effect, and is not forced
anyway. The first `crews` sites that ask are visited. Every other site takes the action of all
zeros, so forced replacements and inspections still happen, and need no crew.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium import spaces

from cbm_envs.arrays import Array
from cbm_envs.simulators.base import Simulator, as_array
from cbm_envs.simulators.layout import SHARED, Entries, SpaceLayout
from cbm_envs.simulators.site_groups import group_sites, spans

Step = Callable[[Array, Array, np.random.Generator], Array]
OTHER = "other"  # the part of the cost of sites that name no parts


class SitesSimulator(Simulator):
    """States, observations and actions are the sites' own, concatenated in order."""

    takes_bytes = True

    def __init__(self, sites: Sequence[Simulator], crews: int | None) -> None:
        self.sites, self.crews, self.n_sites = tuple(sites), crews, len(sites)
        self.observation_sizes = np.concatenate([site.observation_sizes for site in sites])
        self.action_sizes = np.concatenate([site.action_sizes for site in sites])
        self.observation_spans = spans([len(site.observation_sizes) for site in sites])
        self.action_spans = spans([len(site.action_sizes) for site in sites])
        self.groups = group_sites(sites)
        kinds = [group.first for group in self.groups]
        self.parts = tuple(dict.fromkeys(x for kind in kinds for x in kind.parts or (OTHER,)))
        self.counts = tuple(dict.fromkeys(name for kind in kinds for name in kind.counts))
        self.counts += ("dropped_visits",) * bool(crews)
        self._crews_bind = crews is not None and crews < len(sites)
        self.limited = self._crews_bind or any(site.limited for site in sites)
        self.refuses_actions = any(kind.refuses_actions for kind in kinds)
        self._state_type = np.result_type(*(kind.start(1) for kind in kinds))
        self._state_width = sum(group.states.size for group in self.groups)
        self._boxes = [x for kind in kinds if isinstance(x := kind.observation_space(), spaces.Box)]
        self._shown_type = np.result_type(np.float32, *(box.dtype for box in self._boxes))
        if not self._boxes:
            self._shown_type = np.dtype(np.int64)

    def start(self, n: int) -> Array:
        return np.repeat(self._start, n, axis=0)

    @cached_property
    def _start(self) -> Array:
        return np.hstack([site.start(1) for site in self.sites]).astype(self._state_type)

    def draw_start(self, n: int, rng: np.random.Generator) -> Array:
        if all(type(group.first).draw_start is Simulator.draw_start for group in self.groups):
            return self.start(n)
        return np.hstack([site.draw_start(n, rng) for site in self.sites]).astype(self._state_type)

    def observe(self, state: Array) -> Array:
        shown = np.empty((len(state), len(self.observation_sizes)), self._shown_type)
        for group in self.groups:
            group.observations.put(shown, group.first.observe(group.states.take(state)))
        return shown

    def restore(self, observations: Array) -> Array:
        state = np.empty((len(observations), self._state_width), self._state_type)
        for group in self.groups:
            group.states.put(state, group.first.restore(group.observations.take(observations)))
        return state

    def step(self, state: Array, actions: Array, rng: np.random.Generator) -> Array:
        return self.step_groups([group.step for group in self.groups], state, actions, rng)

    def step_groups(
        self, steps: Sequence[Step], state: Array, actions: Array, rng: np.random.Generator
    ) -> Array:
        """`step`, with each group's batch stepped by its entry of `steps`."""
        keys, n = self.info_keys, len(state)
        outcome = np.zeros((len(keys) + self.n_sites, n))
        if self._crews_bind:
            actions, outcome[len(keys) - 1] = self._serve(self.observe(state), actions)
        for group, step in zip(self.groups, steps, strict=True):
            own = group.states.take(state)
            found = step(own, group.actions.take(actions), rng).reshape(-1, n, len(group.sites))
            group.states.put(state, own)
            totals = found @ np.ones(len(group.sites))  # quicker than a sum over a short axis
            outcome[[keys.index(key) for key in group.first.info_keys]] += totals
            if not group.first.parts:
                outcome[keys.index(OTHER)] += totals[0]
            outcome[len(keys) + group.sites] = found[0].T
        outcome[1] = found[1, :, 0]
        return outcome

    def served(self, observations: Array, actions: Array) -> Array:
        """The actions that a step passes on to the sites."""
        return self._serve(observations, actions)[0] if self._crews_bind else actions

    def asks_for_visit(self, observations: Array, actions: Array) -> Array:
        """`[n, site]`: whether the site's part of checked `actions` needs a crew."""
        asking = np.empty((len(actions), self.n_sites), bool)
        for group in self.groups:
            own = group.asks_for_visit(observations, actions)
            asking[:, group.sites] = own.reshape(len(actions), -1)
        return asking

    def _serve(self, observations: Array, actions: Array) -> tuple[Array, Array]:
        """The actions that the crews carry out, and the number of visits that are dropped."""
        asking = self.asks_for_visit(observations, actions)
        place = asking.cumsum(axis=1, dtype=np.int32)
        kept = (asking & (place <= self.crews)).take(self.site_of_action, axis=1)
        for group in self.groups:  # a table that forbids doing nothing acts without a crew
            if group.first.refuses_actions:
                must_act = ~group.masks(observations)[:, 0].reshape(len(actions), -1)
                kept[:, group.actions.columns[:, 0]] |= must_act
        return actions * kept, np.maximum(place[:, -1] - self.crews, 0)

    @cached_property
    def site_of_action(self) -> Array:
        return np.arange(self.n_sites).repeat([len(site.action_sizes) for site in self.sites])

    def feasible(self, observations: Array, actions: Array) -> Array:
        cut = actions.copy()
        if self._crews_bind:
            asking = self.asks_for_visit(observations, actions)
            cut *= ~(asking & (asking.cumsum(axis=1) > self.crews))[:, self.site_of_action]
        for site, shown, own in self.each_site():
            if site.limited:
                cut[:, own] = site.feasible(
                    site.as_observations(observations[:, shown]), cut[:, own]
                )
        return cut

    def each_site(self) -> list[tuple[Simulator, slice, slice]]:
        """Each site's simulator, with its entries of an observation and of an action."""
        return list(zip(self.sites, self.observation_spans, self.action_spans, strict=True))

    def masks(self, observations: Array) -> Array:
        masks = np.empty((len(observations), self.action_sizes.sum()), bool)
        for group in self.groups:
            group.values.put(masks, group.masks(observations))
        return masks

    def observation_space(self) -> spaces.Space[Any]:
        if not self._boxes:
            return super().observation_space()
        limits = np.zeros((2, len(self.observation_sizes)), self._shown_type)
        limits[1] = self.observation_sizes - 1
        for group in self.groups:
            if isinstance(box := group.first.observation_space(), spaces.Box):
                limits[:, group.observations.columns] = np.array([box.low, box.high])[:, None]
        return spaces.Box(limits[0], limits[1], dtype=self._shown_type.type)

    def check_observations(self, observations: Any) -> tuple[Array, bool]:
        rows, single = super().check_observations(observations)
        if self._boxes:  # a `Box` admits numbers that are no levels, or no beliefs
            given = as_array(observations).reshape(rows.shape)
            for site, shown, _ in self.each_site():
                site.check_observations(site.show(given[:, shown]))
        return rows, single

    def joined_layout(self, layouts: Sequence[SpaceLayout]) -> SpaceLayout:
        """The sites' layouts as one, in which the components are numbered through."""
        firsts = np.cumsum([0] + [layout.n_components for layout in layouts])

        def join(each: Sequence[Entries]) -> Entries:
            site = np.arange(len(each)).repeat([len(entries.component) for entries in each])
            within = np.concatenate([entries.component for entries in each])
            return Entries(
                firsts[-1], np.where(within == SHARED, SHARED, firsts[site] + within), site
            )

        observations, actions, _ = zip(*layouts, strict=True)
        return SpaceLayout(join(observations), join(actions), self.crews)
