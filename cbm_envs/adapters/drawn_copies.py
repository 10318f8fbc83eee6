"""The copies of a batch, each of which runs an instance of its own."""

from typing import Any, cast

import numpy as np

from cbm_envs.arrays import Array
from cbm_envs.instances import Instances
from cbm_envs.simulators.base import Simulator
from cbm_envs.simulators.sites import SitesSimulator
from cbm_envs.simulators.stack import SimulatorStack


class DrawnCopies:
    """Drawing an instance writes its tables into its copy's row of a stack, and compiles nothing.

    Attributes:
        numbers: Each copy's instance.
        systems: Each copy's system.
        context: `[copy, feature]`, or None if it is not shown.
    """

    def __init__(self, instances: Instances, first: int, n: int, context: bool) -> None:
        system = instances.system(first)
        self.instances, self.numbers, self.systems = instances, np.full(n, first), [system] * n
        self.context = np.tile(system.context_features().values, (n, 1)) if context else None
        self._first = system.cached_simulator
        self._rows = _Rows(_parts(self._first) * n)

    def draw(self, copies: Array, rng: np.random.Generator, chosen: list[int] | None) -> None:
        """Give `copies` new instances: their entries of `chosen`, or else random ones."""
        numbers = [chosen[k] for k in copies] if chosen else self.instances.draw(len(copies), rng)
        for copy, number in zip(copies.tolist(), numbers, strict=True):
            if number == self.numbers[copy]:
                continue
            system = self.instances.system(number)
            parts = _parts(system.cached_simulator)
            for row, part in enumerate(parts, copy * len(parts)):
                self._rows.replace(row, part)
            self.numbers[copy], self.systems[copy] = number, system
            if self.context is not None:
                self.context[copy] = system.context_features().values

    def step(self, state: Array, actions: Array, rng: np.random.Generator) -> Array:
        """As `Simulator.step`."""
        if self._first.n_sites:  # drawn sites are of one kind, and so form one group
            sites = cast(SitesSimulator, self._first)
            return sites.step_groups([self._rows.step], state, actions, rng)
        return self._rows.step(state, actions, rng)


def _parts(simulator: Simulator) -> list[Any]:
    return list(cast(SitesSimulator, simulator).sites) if simulator.n_sites else [simulator]


class _Rows:
    """A simulator for each row of a batch. Those that draw their own noise are stepped in turn."""

    def __init__(self, simulators: list[Any]) -> None:
        self._stack = SimulatorStack(simulators) if simulators[0].noise_shape else None
        self._simulators, self._variants = simulators, np.arange(len(simulators))

    def replace(self, row: int, simulator: Any) -> None:
        self._simulators[row] = simulator
        if self._stack:
            self._stack.replace(row, simulator)

    def step(self, state: Array, actions: Array, rng: np.random.Generator) -> Array:
        if self._stack:
            return self._stack.draw_step(state, actions, rng, self._variants)
        each = zip(self._simulators, state[:, None], actions[:, None], strict=True)
        return np.hstack([simulator.step(own, action, rng) for simulator, own, action in each])
