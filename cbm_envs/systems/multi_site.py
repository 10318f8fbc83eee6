"""Many sites and few crews: a weakly coupled Markov decision process, or restless bandit."""

import math
import weakref
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np

from cbm_envs.arrays import Array
from cbm_envs.context import Context
from cbm_envs.ids import make_system
from cbm_envs.models.base import Model, StepDistribution
from cbm_envs.parameters import check_number, custom, is_list, optional, unknown
from cbm_envs.simulators.base import Simulator
from cbm_envs.simulators.layout import SpaceLayout
from cbm_envs.simulators.sites import SitesSimulator
from cbm_envs.system import Case, System, same_system, system_of
from cbm_envs.systems.load_sharing import LoadSharing

MOST_SITES, DEFAULT_SITES = 100_000, 10

# Systems that have a site in common share it, and with it its solution.
_drawn: "weakref.WeakValueDictionary[int, System]" = weakref.WeakValueDictionary()


def _check_sites(name: str, value: Any, _: Any) -> tuple[System, ...] | None:
    if value is None:
        return None
    if not (is_list(value) and 0 < len(value) <= MOST_SITES):
        raise ValueError(
            f"{name} must be a list of 1 to {MOST_SITES:,} sites, such as "
            f"[{{'id': 'cbm/LoadSharing-v0', 'parameters': {{'rate': 0.5}}}}]; got {value!r}"
        )
    sites: list[System] = []
    alike: dict[str, System] = {}  # equal sites become one object, and are solved once
    for number, given in enumerate(value):
        try:
            site = _build_site(given)
        except (ValueError, TypeError) as error:
            raise type(error)(f"{name}[{number}]: {error}") from None
        known = alike.setdefault(repr(site), site)
        sites.append(known if same_system(known, site) else site)
    return tuple(sites)


def _build_site(given: Any) -> System:
    if not isinstance(given, Mapping):
        return make_system(given) if isinstance(given, str) else system_of(given)
    for key in given.keys() - {"id", "parameters"}:
        raise ValueError(unknown("key", str(key), ["id", "parameters"]))
    env_id, parameters = given.get("id"), given.get("parameters") or {}
    if not (isinstance(env_id, str) and isinstance(parameters, Mapping)):
        raise ValueError(
            f"a site needs an 'id', and may have a dict of 'parameters'; got {given!r}"
        )
    return make_system(env_id, dict(parameters))


def _check_n_sites(name: str, value: Any, system: "MultiSite") -> int:
    if value is None:
        return len(system.sites) if system.sites else DEFAULT_SITES
    number: int = check_number(name, value, at_least=1, at_most=MOST_SITES, whole=True)
    if system.sites and number != len(system.sites):
        raise ValueError(f"{name} is {number}, but sites lists {len(system.sites)}")
    return number


def _check_instance(name: str, value: Any, system: "MultiSite") -> int | None:
    if not system.sites:
        highest = 2**53 // MOST_SITES
        return 0 if value is None else int(check_number(name, value, below=highest, whole=True))
    if value is not None:
        raise ValueError(f"{name} has no effect, as the sites are given")
    return None


@dataclass(frozen=True, kw_only=True)
class MultiSite(System):
    """Sites that wear independently, and share only a limited number of crews.

    A site asks for a visit if its action orders anything that is not forced: a replacement, a
    repair or an inspection. The first `crews` sites that ask are visited, in the order of the list.
    At the others only what is forced happens. So a policy sets its priorities by asking for no more
    visits than there are crews.

    Observation: the sites' own, concatenated. It is a `Box` if that of any site is.
    Action: the sites' own, concatenated.
    Parts of the cost: the sites' own, summed. `info` also has `site_costs`, an entry per site, and
    with crews `dropped_visits`, the number of sites that asked in vain.

    Args:
        sites: A list of `{"id": ..., "parameters": {...}}`, or of ids, envs or systems. All their
            steps must have the same length. By default sites are drawn.
        n_sites: The number of sites to draw, by default 10. Each is a load-sharing system of three
            unequal components.
        instance: Which are drawn, by default 0. Site k is the load-sharing instance
            `100_000 * instance + k`, so a larger system begins with the sites of a smaller one.
        crews: The most sites that are visited in a step. By default all.
        horizon: Time per episode. The sites' own is not used.

    Raises:
        ValueError: If a parameter is out of range, or a site does not fit.

    Example:
        >>> import gymnasium as gym
        >>> env = gym.make("cbm_envs:cbm/MultiSite-v0", sites=["cbm/LoadSharing-v0"] * 2, crews=1)
        >>> _ = env.reset(seed=0)
        >>> info = env.step([1, 0, 1, 1])[-1]
        >>> info["site_costs"].tolist(), info["dropped_visits"]
        ([9.0, 0.0], 1.0)
    """

    sites: tuple[System, ...] | None = custom(None, _check_sites)
    n_sites: int = custom(None, _check_n_sites)
    instance: int | None = custom(None, _check_instance)
    crews: int | None = optional(at_least=1, whole=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.sites:
            _check_fit(self.sites)

    @property
    def site_systems(self) -> tuple[System, ...]:
        """The sites, whether they are given or drawn."""
        return tuple(self.cached_model.sites)

    def model(self) -> "MultiSiteModel":
        first = MOST_SITES * (self.instance or 0)
        drawn = (_drawn_site(first + k) for k in range(self.n_sites))
        return MultiSiteModel(self.sites or tuple(drawn), self.crews)

    def simulator(self) -> Simulator:
        return self.cached_model.expect(MultiSiteModel).simulator()

    @property
    def fidelity(self) -> Literal["exact", "approximate", "none"]:
        own = {site.fidelity for site in self.site_systems}
        return "none" if "none" in own else "exact" if own == {"exact"} else "approximate"

    @property
    def offset(self) -> float:
        return sum(site.offset for site in self.site_systems)

    @property
    def settling_steps(self) -> int:
        return max(site.settling_steps for site in self.site_systems)

    @property
    def caveat(self) -> str:
        return " ".join(dict.fromkeys(site.caveat for site in self.site_systems if site.caveat))

    @classmethod
    def has_instances(cls) -> bool:
        return True

    def context_features(self) -> Context:
        sites = self.site_systems
        shared = {"crews": min((self.crews or len(sites)) / len(sites), 1)}
        sizes = [len(site.cached_model.components) for site in sites]
        own = [site.context_features() for site in sites]
        return Context.of_sites(own, sizes, Context.of({}, shared))

    @property
    def space_layout(self) -> SpaceLayout:
        simulator = self.cached_simulator
        assert isinstance(simulator, SitesSimulator)
        return simulator.joined_layout([site.space_layout for site in self.site_systems])


def _drawn_site(number: int) -> System:
    if (site := _drawn.get(number)) is None:
        site = _drawn[number] = LoadSharing.create(n_components=3, instance=number)
    return site


def _check_fit(sites: Sequence[System]) -> None:
    first = sites[0].cached_model.step_length
    for number, site in enumerate(sites):
        name, model = f"sites[{number}] ({type(site).__name__})", site.cached_model
        model.require(f"a site such as sites[{number}]")
        if model.sites:
            raise ValueError(f"{name} has sites of its own: list those instead")
        if model.step_length is None:
            raise ValueError(
                f"{name} has steps of unequal length, but sites move in step with each other. "
                "Every step must last the same time, whatever the state and the action"
            )
        if model.step_length != first:
            raise ValueError(
                f"sites must have steps of the same length, but those of {name} last "
                f"{model.step_length:g} and those of sites[0] last {first:g}"
            )


@dataclass(frozen=True, eq=False)
class MultiSiteModel(Model):
    """No model of its own: it answers from those of its `sites`, on which solvers work."""

    sites: tuple[System, ...] = ()
    crews: int | None = None
    components = ()
    structure = "sites"

    @cached_property
    def _models(self) -> list[Model]:
        return list({id(site): site.cached_model for site in self.sites}.values())

    @cached_property
    def durations(self) -> Array:  # type: ignore[override]
        return np.array([self._models[0].step_length], float)

    @cached_property
    def n_states(self) -> int:
        return math.prod(site.cached_model.n_states for site in self.sites)

    @cached_property
    def partially_observed(self) -> bool:
        return any(model.partially_observed for model in self._models)

    @cached_property
    def has_forbidden_actions(self) -> bool:
        return any(model.has_forbidden_actions for model in self._models)

    @cached_property
    def longest_life(self) -> float:
        return max(model.steps_per_life() for model in self._models)

    def simulator(self) -> SitesSimulator:
        return SitesSimulator([site.cached_simulator for site in self.sites], self.crews)

    def step_distribution(self, observations: Array, actions: Array) -> StepDistribution:
        raise ValueError("a multi-site system has no joint model: ask each of its sites")

    def condition(self, observation: Array) -> list[tuple[str, float]]:
        """A bar for each site, which shows its most worn component."""
        bars, first = [], 0
        for number, site in enumerate(self.sites):
            simulator = site.cached_simulator
            own = observation[first : (first := first + len(simulator.observation_sizes))]
            captions, used = zip(*site.condition(simulator.as_observations(own)), strict=True)
            shown = ", ".join(caption.rpartition(": ")[2] for caption in captions)
            bars.append((f"site {number + 1}: {shown}", max(used)))
        return bars


# The scarce crews are 16 for 100 sites. Without a limit, these would take about 21 visits a step.
CREWS = {10: 2, 30: 5, 100: 16, 300: 48, 1000: 160}
CASES = [
    Case("MultiSite-v0"),
    *(Case(f"MultiSite{n}-v0", {"n_sites": n}, "multi-site") for n in CREWS),
    *(
        Case(f"MultiSite{n}-Crews{crews}-v0", {"n_sites": n, "crews": crews}, "multi-site-crews")
        for n, crews in CREWS.items()
    ),
]
