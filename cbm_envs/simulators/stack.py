"""Stepping a batch whose copies follow different models with the same spaces."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from cbm_envs.arrays import Array, put_padded, stack_padded
from cbm_envs.simulators.base import NoiseDrivenSimulator, Simulator
from cbm_envs.simulators.components import ComponentSimulator
from cbm_envs.simulators.noisy import NoisySimulator


class SimulatorStack:
    """Several variants of a system, stepped in one compiled call from their stacked tables.

    If any variant needs Python within a step, so that its `tables` are None, the variants are
    stepped one after another instead. States start and are observed by each one's own simulator.

    Raises:
        ValueError: if the simulators draw their own noise, or differ in more than their tables.
    """

    def __init__(self, simulators: Sequence[NoiseDrivenSimulator]) -> None:
        self.simulators = list(simulators)
        if len(set(map(_signature, set(simulators)))) != 1 or simulators[0].noise_shape is None:
            raise ValueError(
                "simulators must be of one class that offers step_with_noise, and have the same "
                "spaces and parts of the cost"
            )
        own = [x.tables for x in simulators if x.tables is not None]
        self.tables = None
        if len(own) == len(simulators):
            self.tables = tuple(
                stack_padded([x[0] for x in same]) for same in zip(*own, strict=True)
            )

    def replace(self, variant: int, simulator: NoiseDrivenSimulator) -> None:
        """Put another simulator in a variant's place. `masks` stay those of the first ones."""
        if _signature(simulator) != _signature(self.simulators[variant]):
            raise ValueError("the new simulator has other spaces or parts of the cost")
        self.simulators[variant] = simulator
        if self.tables is not None:
            pairs = zip(self.tables, simulator.tables or (), strict=True)
            self.tables = tuple(put_padded(stacked, variant, own[0]) for stacked, own in pairs)

    def step(self, state: Array, actions: Array, noise: Array, variants: Array) -> Array:
        """As `step_with_noise`, where copy `i` follows `simulators[variants[i]]`."""
        variants, n = np.ascontiguousarray(variants), len(self.simulators)
        whole = variants.shape == (len(state),) and variants.dtype.kind in "iu"
        if not (whole and variants.min(initial=0) >= 0 and variants.max(initial=0) < n):
            raise ValueError(f"variants must be {len(state)} whole numbers from 0 to {n - 1}")
        return self._advance(
            state, actions, self.simulators[0].check_noise(noise, len(state)), variants
        )

    def draw_step(
        self, state: Array, actions: Array, rng: np.random.Generator, variants: Array
    ) -> Array:
        """As `Simulator.step`. Nothing checks `variants`."""
        first = self.simulators[0]
        noise = rng.random((len(state), *(first.noise_shape or ())))
        return self._advance(state, first.as_step_input(actions), noise, variants)

    def _advance(self, state: Array, actions: Array, noise: Array, variants: Array) -> Array:
        first = self.simulators[0]
        if self.tables is not None:
            return first.advance(state, actions, noise, self.tables, variants)
        outcome = np.empty((len(first.info_keys), len(state)))
        for simulator, copies in self._copies(variants):
            own = state[copies]
            outcome[:, copies] = simulator.step_with_noise(own, actions[copies], noise[copies])
            state[copies] = own
        return outcome

    def masks(self, observations: Array, variants: Array) -> Array:
        """As `Simulator.masks`, where copy `i` follows `simulators[variants[i]]`."""
        first = self.simulators[0]
        if self._mask_tables is None:
            return self._each(lambda x, copies: x.masks(observations[copies]), variants)
        if self.allows_everything:
            return np.ones((len(observations), first.action_sizes.sum()), bool)
        owners, tables = self._mask_tables
        levels = first.restore(observations)[:, owners]
        return np.asarray(tables[variants[:, None], np.arange(len(owners)), levels])

    @cached_property
    def allows_everything(self) -> bool:
        """Whether every mask is known to be true."""
        return self._mask_tables is not None and bool(self._mask_tables[1].all())

    @cached_property
    def _mask_tables(self) -> tuple[Array, Array] | None:
        """The component that decides each mask, and the masks `[variant, mask, its level]`."""
        first = self.simulators[0]
        if type(first) is NoisySimulator:
            return np.zeros(0, np.int64), np.ones(1, bool)
        if type(first) is not ComponentSimulator:
            return None
        sizes = first.action_sizes
        owners = (np.arange(len(sizes)) % first.n).repeat(sizes)
        levels = np.arange(max(first.model.sizes))[:, None]
        shown = first.observe(np.minimum(levels, np.subtract(first.model.sizes, 1)))
        return owners, np.array([simulator.masks(shown).T for simulator in self.simulators])

    def _each(self, function: Callable[[Any, Array], Array], variants: Array) -> Array:
        pieces = [(copies, function(x, copies)) for x, copies in self._copies(variants)]
        order = np.argsort(np.concatenate([copies for copies, _ in pieces]))
        return np.concatenate([piece for _, piece in pieces])[order]

    def _copies(self, variants: Array) -> Iterator[tuple[NoiseDrivenSimulator, Array]]:
        """Each simulator that is in use, with the copies that follow it."""
        order = np.argsort(variants, kind="stable")
        for copies in np.split(order, np.flatnonzero(np.diff(variants[order])) + 1):
            if len(copies):
                yield self.simulators[variants[copies[0]]], copies


def stacking_key(simulator: Simulator) -> Any:
    """Equal for simulators that can share a stack, and that observe their states alike."""
    if type(simulator) not in (ComponentSimulator, NoisySimulator):
        return simulator
    return _signature(simulator), len(simulator.tables or ())  # type: ignore[attr-defined]


def _signature(simulator: Simulator) -> tuple[Any, ...]:
    sizes = tuple(simulator.observation_sizes), tuple(simulator.action_sizes)
    model: Any = getattr(simulator, "model", None)
    structure = getattr(model, "sizes", None), getattr(model, "observe", None)
    return type(simulator), sizes, structure, simulator.info_keys, simulator.start(1).shape
