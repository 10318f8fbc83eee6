"""A semi-Markov model of one unit, whose state counts the events since it was new."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cbm_envs.arrays import Array
from cbm_envs.models.base import Model, StepDistribution


@dataclass(frozen=True, eq=False)
class RenewalModel(Model):
    """Every step raises one counter, so between replacements the states form an acyclic lattice.

    An action is a replace bit, which sets all counters to zero, and a setting. The step then ends
    in event `j`, raising counter `j`, with probability `probabilities[setting, j]`. Its expected
    cost is `features(counts) @ costs[setting]`, and its expected duration likewise.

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
    components = ()
    structure = "counters"
    fixed_durations = False

    @property
    def deterministic_actions(self) -> bool:
        return True

    @property
    def longest_life(self) -> float:
        return float(sum(cap for _, cap in self.caps))

    @property
    def shortest_duration(self) -> float:
        new = self.features(np.zeros((1, len(self.names)), np.int64))
        return float((new @ self.durations.T).min())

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

    def decide(self, counts: Array, actions: Array) -> tuple[Array, Array, Array]:
        """The post-decision counts, and the step's expected cost and duration."""
        replaced = (actions[:, 0] > 0) | self.forced(counts)
        post_state, setting = counts * ~replaced[:, None], actions[:, 1].astype(np.int64)
        features = self.features(post_state)
        costs = replaced * self.replacement_cost + (features * self.costs[setting]).sum(axis=1)
        return post_state, costs, (features * self.durations[setting]).sum(axis=1)

    def step_distribution(self, observations: Array, actions: Array) -> StepDistribution:
        _, costs, durations = self.decide(observations, actions)
        rows = self.probabilities[actions[:, 1].astype(np.int64)]
        return StepDistribution(costs, durations, [(np.indices(rows.shape)[1], rows)])

    def observed_parts(self, before: Array, actions: Array, after: Array) -> Array:
        rises = after - self.decide(before, actions)[0]
        by_one = (rises >= 0).all(axis=1) & (rises.sum(axis=1) == 1)
        return np.where(by_one, rises.argmax(axis=1), -1)[:, None]

    def condition(self, observation: Array) -> list[tuple[str, float]]:
        return [
            (f"{name}: {count}", count / limit)
            for name, count, limit in zip(self.names, observation, self.limits, strict=True)
        ]
