"""The levels that a control-limit policy reads from a system's state, and the policy itself."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from cbm_baselines.heuristic_policies.control_limits import Limits, Tables, act, tabulate
from cbm_envs.interface import (
    INSPECT,
    REPAIR,
    Array,
    Component,
    ComponentModel,
    ComponentSimulator,
    Model,
    NoisyModel,
    NoisySimulator,
    Simulator,
    System,
    Wear,
    per_system,
)

GRADES = 25  # a belief counts as one of this many levels


class LevelView:
    """Levels as the model has them. Continuous wear is tuned on its grid."""

    on_beliefs = False

    def __init__(self, model: ComponentModel) -> None:
        self.model = model
        self.simulator: Simulator = ComponentSimulator(model)

    def act(self, tables: Tables, states: Array) -> Array:
        return act(self.model, tables, states)


class BeliefView(LevelView):
    """A belief's expected level, discretised into `GRADES`. `model` only describes those grades."""

    on_beliefs = True

    def __init__(self, pomdp: NoisyModel) -> None:
        still, free = Wear.from_increments([1]), np.zeros(GRADES)
        kinds = {
            kind: Component(wear=still, replacement_cost=free, inspection_cost=0)
            for kind in pomdp.kinds
        }
        components = [kinds[component] for component in pomdp.components]
        self.model = ComponentModel(components, capacity=pomdp.capacity)
        self.simulator = self._filter = NoisySimulator(pomdp)
        self._scales = GRADES / (np.array(pomdp.sizes) - 1)

    def act(self, tables: Tables, states: Array) -> Array:
        beliefs = self._filter.beliefs(states)
        # The offset stops rounding error from deciding the grade of a belief between two grades.
        expected = np.einsum("nix,x->ni", beliefs, np.arange(float(beliefs.shape[2]))) + 1e-5
        grades = np.minimum(expected * self._scales, GRADES - 1).astype(np.int64)
        repair, inspect = np.hsplit(act(self.model, tables, grades), 2)
        return np.asarray(REPAIR * repair + INSPECT * inspect * (1 - repair))


def has_levels(model: Model) -> bool:
    """Whether it is a `ComponentModel`: no other has components with certain actions or repairs."""
    return bool(model.components) and (model.deterministic_actions or model.has_repairs)


@per_system
def view_of(system: System) -> LevelView | None:
    """None for a system to which control-limit policies do not apply."""
    model, simulator = system.cached_model, system.cached_simulator
    if model.partially_observed:
        pomdp = model.expect(NoisyModel)
        return BeliefView(pomdp) if pomdp.observe == "belief" else None
    if not has_levels(model):
        return None
    view = LevelView(model.expect(ComponentModel))
    if len(model.components[0].shape) != 1 + view.model.inspected:
        return None
    return view if simulator.observation_space() == view.simulator.observation_space() else None


@dataclass(frozen=True)
class ComponentRule:
    """A control-limit policy with limits for each kind of component.

    Maintenance starts once `quorum` components are due, or one is forced. Others then join by their
    opportunistic limits. If that exceeds a capacity, those of highest priority are served. Each is
    repaired if its level is in its repair band, and else replaced.

    Where an inspection interval is chosen, it is the shortest that any component asks for. Where
    components are inspected singly, each is inspected when its own interval is over, and others may
    join early.

    Attributes:
        system: The system that it acts on.
        limits: The `Limits` of each kind of component, in the order in which kinds first appear.
        quorum: The number of components that must be due.
    """

    system: System = field(repr=False, compare=False)
    limits: tuple[Limits, ...]
    quorum: int = 1
    symmetric = True  # identical components share their limits

    def __call__(self, observations: Any) -> Array:
        view, tables = self._parts
        rows, single = view.simulator.check_observations(observations)
        return view.simulator.show_actions(view.act(tables, view.simulator.restore(rows)), single)

    @cached_property
    def _parts(self) -> tuple[LevelView, Tables]:
        view = view_of(self.system)
        assert view is not None
        return view, tabulate(view.model, np.array([self.limits]), np.array([self.quorum]))
