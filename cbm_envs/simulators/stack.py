"""Stepping a batch whose copies follow different models with the same spaces."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cbm_envs.arrays import Array, stack_padded
from cbm_envs.simulators.base import NoiseDrivenSimulator


class SimulatorStack:
    """Several variants of a system, stepped in one compiled call from their stacked tables.

    If any variant needs Python within a step, so that its `tables` are None, the variants are
    stepped one after another instead. States start and are observed by each one's own simulator.

    Raises:
        ValueError: if the simulators draw their own noise, or differ in more than their tables.
    """

    def __init__(self, simulators: Sequence[NoiseDrivenSimulator]) -> None:
        self.simulators = tuple(simulators)
        if len(set(map(_signature, simulators))) != 1 or simulators[0].noise_shape is None:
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

    def step(self, state: Array, actions: Array, noise: Array, variants: Array) -> Array:
        """As `step_with_noise`, where copy `i` follows `simulators[variants[i]]`."""
        first, variants, n = (
            self.simulators[0],
            np.ascontiguousarray(variants),
            len(self.simulators),
        )
        whole = variants.shape == (len(state),) and variants.dtype.kind in "iu"
        if not (whole and variants.min(initial=0) >= 0 and variants.max(initial=0) < n):
            raise ValueError(f"variants must be {len(state)} whole numbers from 0 to {n - 1}")
        noise = first.check_noise(noise, len(state))
        if self.tables is not None:
            return first.advance(state, actions, noise, self.tables, variants)
        outcome = np.empty((len(first.info_keys), len(state)))
        for variant in np.unique(variants):
            simulator, copies = self.simulators[variant], variants == variant
            own = state[copies]
            outcome[:, copies] = simulator.step_with_noise(own, actions[copies], noise[copies])
            state[copies] = own
        return outcome


def _signature(simulator: NoiseDrivenSimulator) -> tuple[Any, ...]:
    sizes = tuple(simulator.observation_sizes), tuple(simulator.action_sizes)
    return type(simulator), sizes, simulator.info_keys, simulator.start(1).shape
