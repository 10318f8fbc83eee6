"""What a step shows and does, in terms that every kind of system shares.

The *units* of a system are its components, or the single unit of a renewal model. A table has none.
A multi-site system is taken apart with `sites_of` first.
"""

from typing import NamedTuple, cast

import numpy as np

from cbm_baselines.dp.site_lookup import sites_simulator
from cbm_baselines.evaluation.occupancy import Visits
from cbm_envs.interface import NOTHING, REPLACE, Array, NoisySimulator, RenewalModel, System

MISTAKES = ("too early", "too late", "other")
TOO_EARLY, TOO_LATE, OTHER = range(3)


class Site(NamedTuple):
    """A site with its entries of a state, an observation and an action; or a whole system."""

    system: System
    number: int | None = None
    states: slice = slice(None)
    observations: slice = slice(None)
    actions: slice = slice(None)

    def part_of(self, visits: Visits) -> Visits:
        if self.number is None:
            return visits
        shown = self.system.cached_simulator.as_observations(
            visits.observations[:, self.observations]
        )
        states, actions = visits.states[:, self.states], visits.actions[:, self.actions]
        return visits._replace(states=states, observations=shown, actions=actions)


def sites_of(system: System) -> list[Site]:
    if not (sites := system.cached_model.sites):
        return [Site(system)]
    found, first = [], 0
    for number, (simulator, *entries) in enumerate(sites_simulator(system).each_site()):
        states = slice(first, first := first + simulator.start(1).shape[1])
        found.append(Site(sites[number], number, states, *entries))
    return found


def carried_out(system: System, observations: Array, actions: Array) -> Array:
    """The actions as they take effect: within any capacity, forced entries on and void ones off."""
    simulator = system.cached_simulator
    taken = simulator.feasible(observations, np.asarray(actions, float)).astype(np.int64)
    masks = np.split(simulator.masks(observations), simulator.action_sizes.cumsum()[:-1], axis=1)
    for entry, allowed in zip(taken.T, masks, strict=True):
        barred = ~allowed[np.arange(len(entry)), entry]
        entry[barred] = allowed[barred].argmax(axis=1)
    return taken


def unit_entries(system: System) -> Array:
    """For each unit, the entry of an action that maintains it."""
    model = system.cached_model
    if not model.components:
        return np.arange(int(model.ordered_levels))
    return np.asarray(system.space_layout.action.own[:, :1].ravel())


def is_maintained(system: System, taken: Array) -> Array:
    """`[n, unit]`: whether the actions that are `taken` replace or repair it."""
    options = taken[:, unit_entries(system)]
    # Without `repairs`, a higher option is an inspection.
    return np.asarray(options != NOTHING if system.cached_model.has_repairs else options == REPLACE)


def compare_actions(system: System, visits: Visits, others: Array) -> tuple[Array, Array]:
    """Whether each action differs in effect from the other one, and the index in `MISTAKES` if so.

    It is too early if it maintains all the units that the other does and more, and too late if only
    some of them or none.
    """
    own, other = (
        _in_order(system, visits, carried_out(system, visits.observations, x))
        for x in (visits.actions, others)
    )
    extra = is_maintained(system, own).astype(np.int8) - is_maintained(system, other)
    more, fewer = (extra > 0).any(axis=1), (extra < 0).any(axis=1)
    mistakes = np.select([more & ~fewer, fewer & ~more], [TOO_EARLY, TOO_LATE], OTHER)
    return (own != other).any(axis=1), mistakes


def identical_components(system: System) -> list[list[int]]:
    """The positions of each kind of component."""
    return list(getattr(system.cached_model, "kinds", {}).values())


def _in_order(system: System, visits: Visits, taken: Array) -> Array:
    """Sort identical components' entries, so that it does not matter which of two alike is chosen.

    They are sorted by what is known of them, and then by what is done to them.
    """
    alike = [at for at in identical_components(system) if len(at) > 1]
    seen, done = (entries.own for entries in system.space_layout[:2])
    if not (alike and seen.size and done.size):
        return taken
    known = _beliefs(system, visits) if has_beliefs(system) else visits.observations[:, seen]
    for at in alike:
        own = taken[:, done[at]]
        order = np.lexsort([*own.transpose(2, 0, 1), *known[:, at].transpose(2, 0, 1)])
        taken[:, done[at]] = np.take_along_axis(own, order[..., None], axis=1)
    return taken


def _beliefs(system: System, visits: Visits) -> Array:
    return cast(NoisySimulator, system.cached_simulator).beliefs(visits.states)


def has_beliefs(system: System) -> bool:
    """Whether its levels are hidden, and its simulator's states hold the beliefs about them."""
    return system.cached_model.partially_observed and not system.has_own_simulator


class Scale(NamedTuple):
    """What measures a state: the level of a component, a counter, or the number of a state."""

    name: str
    entry: int  # of the observation
    size: int


def scales(system: System) -> list[Scale]:
    """One for each component or counter, or none if observations do not tell their levels."""
    model, sizes = system.cached_model, system.cached_simulator.observation_sizes.tolist()
    if not model.components:
        names = model.expect(RenewalModel).names if model.ordered_levels else ("state",)
        found = list(map(Scale, names, range(len(sizes)), sizes))
    elif model.partially_observed and not has_beliefs(system):
        return []
    else:
        entries = system.space_layout.observation.own[:, :1].ravel().tolist()
        own = [sizes[entry] for entry in entries]
        if has_beliefs(system):
            own = [component.n_levels for component in model.components]
        found = list(map(Scale, (f"component {i + 1}" for i in range(len(own))), entries, own))
    return found if all(scale.size for scale in found) else []


class TimeByLevel:
    """Sums the time that one system, or site, spends at each level. Beliefs share a step out."""

    def __init__(self, site: Site) -> None:
        self._site, self._scales = site, scales(site.system)
        self._times = [np.zeros(scale.size) for scale in self._scales]

    def add(self, visits: Visits, times: Array) -> None:
        system, own = self._site.system, self._site.part_of(visits)
        if has_beliefs(system):
            spent = list(np.tensordot(times, _beliefs(system, own), 1))
        else:
            spent = [np.bincount(own.observations[:, x.entry], times, x.size) for x in self._scales]
        for total, more in zip(self._times, spent, strict=True):
            total += more[: len(total)]

    def shares(self) -> dict[str, Array]:
        """By name, with identical components together."""
        site, n, found = self._site, len(self._scales), {}
        prefix = "" if site.number is None else f"site {site.number + 1}, "
        for at in (n and identical_components(site.system)) or [[i] for i in range(n)]:
            name = f"components {_listed(at)}" if len(at) > 1 else self._scales[at[0]].name
            total = np.sum([self._times[i] for i in at], axis=0)
            found[prefix + name] = total / total.sum()
        return found


def _listed(positions: list[int]) -> str:
    first, last = positions[0] + 1, positions[-1] + 1
    if len(positions) > 2 and last - first == len(positions) - 1:
        return f"{first} to {last}"
    return ", ".join(str(i + 1) for i in positions)
