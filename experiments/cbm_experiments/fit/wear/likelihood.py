"""The likelihood of exact readings, and of rounded or noisy ones.

The wear X has independent increments, with mean `shape * scale * t` and variance `shape * scale**2
* t` over a time t. For exact readings, the likelihood is the product of the increments' densities.
Otherwise a reading is round(X + e), with e normal, and X is the state of a hidden Markov model. The
forward algorithm sums it out on a lattice, which is an approximation.

Both are densities in the readings' unit, given each life's first reading, so they can be compared.
"""

import math
from typing import NamedTuple, Protocol

import numpy as np

from cbm_envs.interface import Array
from cbm_envs.processes.distributions import IncrementDistribution
from cbm_envs.runtime.compiler import compiled
from cbm_experiments.fit.wear.moments import Parameters
from cbm_experiments.fit.wear.paths import Paths

MIN_CELLS, MAX_CELLS = 12, 160
PLACES = 64  # within a cell, at which a reading can lie


class Likelihood(Protocol):
    paths: Paths

    def __call__(self, distribution: IncrementDistribution, at: Parameters) -> float:
        """The logarithm of the likelihood."""


class ExactLikelihood:
    """For exact readings: each increment is one draw from the process's distribution."""

    def __init__(self, paths: Paths) -> None:
        self.paths = paths

    def __call__(self, distribution: IncrementDistribution, at: Parameters) -> float:
        logs = distribution.log_density(
            at.shape * self.paths.gaps, self.paths.increments / at.scale
        )
        return float(logs.sum() - len(logs) * math.log(at.scale))


class Lattice(NamedTuple):
    """The cells around a reading in which the true wear may lie."""

    width: float
    n_cells: int

    @staticmethod
    def span(paths: Paths, guess: Parameters) -> float:
        return paths.resolution + max(12 * guess.noise, -1.5 * float(paths.increments.min()))

    @staticmethod
    def finest(paths: Paths, guess: Parameters) -> float:
        """The width at which cells add 1% to an increment's variance: a sixth of its square."""
        return math.sqrt(guess.variance * paths.gaps.mean()) / 4

    @classmethod
    def around(cls, paths: Paths, guess: Parameters) -> "Lattice":
        span, step = cls.span(paths, guess), paths.resolution
        least = MIN_CELLS * (2 if guess.noise else 1)
        width = span / np.clip(span / cls.finest(paths, guess), least, MAX_CELLS)
        per_step = 1
        if step > width:  # then the edges of rounding must be edges of cells
            per_step = math.ceil(step / width - 1e-9)
            width = step / per_step
        return cls(width, per_step + 2 * math.ceil((span - step) / width / 2))


class NoisyLikelihood:
    """For noisy or rounded readings: the forward algorithm, on the cells near each reading.

    The lattice suits parameters near `guess`.
    """

    def __init__(self, paths: Paths, guess: Parameters) -> None:
        self.paths, self.lattice = paths, Lattice.around(paths, guess)
        width, n_cells = self.lattice
        worn = paths.since_begin(paths.records.value)
        position = np.rint(worn / paths.resolution) * paths.resolution / width
        nearest = np.rint(position)
        self._places = np.rint((position - nearest + 0.5) * PLACES).astype(np.int64)
        # Pairs of readings with equal gaps and shifts share their transition probabilities.
        gaps = np.exp(np.log(paths.gaps).round(9))
        kinds, which = np.unique(gaps + 1j * np.diff(nearest)[paths.ends - 1], return_inverse=True)
        self._kinds = np.full(len(worn), -1)
        self._kinds[paths.ends] = which
        self._gaps = kinds.real[:, None]
        self._steps = kinds.imag[:, None] + np.arange(1 - n_cells, n_cells)
        # Where cells are tiny beside the density's features, differences lose all their digits.
        features = guess.scale * np.sqrt(np.maximum(guess.shape * kinds.real, 1))
        self._smooth = (self._steps[:, 0] > 200) & (width < features / 50)

    @property
    def work(self) -> float:
        """The cost of one call, roughly, in evaluations of a distribution function."""
        return float(self._steps.size + len(self._kinds) * (self.lattice.n_cells**2 / 500 + 4))

    def __call__(self, distribution: IncrementDistribution, at: Parameters) -> float:
        k, width, smooth = at.shape * self._gaps, self.lattice.width / at.scale, self._smooth
        moves = np.empty(self._steps.shape)
        moves[smooth] = width * np.exp(
            distribution.log_density(k[smooth], width * self._steps[smooth])
        )
        moves[~smooth] = distribution.on_lattice(k[~smooth], self._steps[~smooth], width)
        moves[moves < 1e-200] = 0  # subnormal numbers are slow
        return float(_forward(self._kinds, moves, self._places, self._densities(at.noise)))

    def _densities(self, noise: float) -> Array:
        """The emission densities: `[reading's place in the middle cell, cell of the true wear]`."""
        from scipy.special import ndtr

        width, n_cells = self.lattice
        cells, places = np.arange(n_cells) - (n_cells - 1) / 2, np.linspace(-0.5, 0.5, PLACES + 1)
        distance = abs(cells - places[:, None]) * width
        step, noise = max(self.paths.resolution, width), max(noise, 1e-6 * width)
        inside = ndtr((step / 2 - distance) / noise) - ndtr((-step / 2 - distance) / noise)
        return np.asarray(np.where(inside > 1e-40, inside, 0) / step)


@compiled
def _forward(kinds: Array, moves: Array, places: Array, densities: Array) -> float:
    """The log-likelihood, by the forward algorithm.

    `moves[kind]` has the probability of each difference of cells. A kind of -1 begins a life.
    """
    n = densities.shape[1]
    belief, ahead, total = np.zeros(n), np.zeros(n), 0.0
    for reading in range(len(kinds)):
        seen, probability = densities[places[reading]], 0.0
        if kinds[reading] >= 0:
            ahead[:] = 0
            for cell in range(n):
                weight, move = belief[cell], moves[kinds[reading], n - 1 - cell :]
                if weight > 1e-40:
                    for target in range(n):
                        ahead[target] += weight * move[target]
            for cell in range(n):
                belief[cell] = ahead[cell] * seen[cell]
                probability += belief[cell]
            total += math.log(max(probability, 1e-250))
        if probability <= 1e-250:  # a life begins, or begins afresh after an impossible reading
            for cell in range(n):
                belief[cell] = seen[cell]
                probability += seen[cell]
        for cell in range(n):
            belief[cell] /= probability
    return total
