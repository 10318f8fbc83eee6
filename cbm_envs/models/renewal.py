"""A single unit whose state counts what has happened to it since it was new."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cbm_envs.arrays import Array


@dataclass(frozen=True, eq=False)
class RenewalModel:
    """Every step raises one counter, so between replacements the states form an acyclic lattice.

    An action is a replace bit, which sets all counters to zero, and a setting. The step then ends
    in event `j`, raising counter `j`, with chance `probabilities[setting, j]`. Its expected cost
    is `features(counts) @ costs[setting]`, and its expected duration likewise.

    `caps` splits the counters into runs `(length, cap)`: a run whose sum reaches its cap forces a
    replacement. Expected values do not define a simulator, so the system brings its own.
    """

    names: tuple[str, ...]
    caps: tuple[tuple[int, int], ...]
    replacement_cost: float
    probabilities: Array
    features: Callable[[Array], Array]
    costs: Array
    durations: Array

    @property
    def n_states(self) -> int:
        return math.prod(math.comb(length + cap, length) for length, cap in self.caps)

    @property
    def limits(self) -> list[int]:
        """The highest value of each counter."""
        return [cap for length, cap in self.caps for _ in range(length)]

    def runs(self, counts: Array) -> list[tuple[Array, int]]:
        """The columns of each run of counters, with its cap."""
        first = 0
        return [(counts[:, first : (first := first + n)], cap) for n, cap in self.caps]

    def forced(self, counts: Array) -> Array:
        """Where a cap forces a replacement."""
        return np.asarray(np.any([run.sum(axis=1) >= cap for run, cap in self.runs(counts)], 0))

    def condition(self, observation: Array) -> list[tuple[str, float]]:
        return [
            (f"{name}: {count}", count / limit)
            for name, count, limit in zip(self.names, observation, self.limits, strict=True)
        ]
