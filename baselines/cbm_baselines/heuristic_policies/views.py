"""How a rule with limits per component reads a system, and the rule as a policy."""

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

    def __init__(self, model: ComponentModel) -> None:
        self.model = model
        self.simulator: Simulator = ComponentSimulator(model)

    def act(self, tables: Tables, states: Array) -> Array:
        return act(self.model, tables, states)


class BeliefView(LevelView):
    """Beliefs, graded by their expected level. `model` only describes those grades."""

    def __init__(self, hidden: NoisyModel) -> None:
        still, free = Wear.from_increments([1]), np.zeros(GRADES)
        kinds = {
            kind: Component(wear=still, replacement_cost=free, inspection_cost=0)
            for kind in hidden.kinds
        }
        self.model = ComponentModel([kinds[component] for component in hidden.components])
        self.simulator = self._filter = NoisySimulator(hidden)
        self._scales = GRADES / (np.array(hidden.sizes) - 1)

    def act(self, tables: Tables, states: Array) -> Array:
        beliefs = self._filter.beliefs(states)
        # The nudge keeps a belief on the edge of two grades from depending on how it was rounded.
        expected = np.einsum("nix,x->ni", beliefs, np.arange(float(beliefs.shape[2]))) + 1e-5
        grades = np.minimum(expected * self._scales, GRADES - 1).astype(np.int64)
        repair, inspect = np.hsplit(act(self.model, tables, grades), 2)
        return np.asarray(REPAIR * repair + INSPECT * inspect * (1 - repair))


@per_system
def view_of(system: System) -> LevelView | None:
    """None for a system that such rules cannot read."""
    model, simulator = system.cached_model, system.cached_simulator
    if isinstance(model, NoisyModel):
        return BeliefView(model) if model.observe == "belief" else None
    if not isinstance(model, ComponentModel):
        return None
    view = LevelView(model)
    readable = len(model.components[0].shape) == 1 + model.inspected
    return (
        view
        if readable and simulator.observation_space() == view.simulator.observation_space()
        else None
    )


@dataclass(frozen=True)
class ComponentRule:
    """Replace once `quorum` components are due, or one must be; then others join by their limits.

    Where a wait is chosen, it is the shortest that any component asks for. Where components are
    inspected, each is when its wait is over, and others join early.

    limits: for each kind of component, in the order in which they first appear.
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
