"""The likelihood of a chain that is seen at unequal intervals, and its gradient.

With P(t) the transition matrix over a time t, an interval of length t from level i to j adds
log P(t)[i, j] (Kalbfleisch and Lawless, 1985). The parameters are x[i, j] >= 0 for i < j, and

    P(h)[i, j] = h * x[i, j] / (1 + h * sum of x[i, :]),    P(n * h) = P(h)**n.

In discrete time the step h is 1, and x are the odds of each move against staying. In continuous
time h is so short that x are the generator's rates, to about twelve digits.

Each power that is needed is the product of two earlier ones (an addition chain), and the gradient
follows by reverse-mode differentiation. Powers are held as P - I, which keeps their digits.
"""

import math

import numpy as np

from cbm_envs.interface import Array
from cbm_envs.runtime.compiler import compiled

BITS = 9  # of a length, where there are many: the rounding is at most 0.2%, up or down
MAX_EXACT = 300  # different lengths that are not rounded
FLOOR = 1e-14  # of a probability, below which P - I holds no digits


class Powers:
    """The transition matrices over some `lengths` of time, which are in increasing order."""

    def __init__(self, lengths: Array, step: float) -> None:
        self.step = step
        steps = [max(1, round(length / step)) for length in lengths.tolist()]
        # Slot k holds the power 2**k. Each length is then reached from the one before it.
        factors = [(k, k) for k in range(steps[-1].bit_length() - 1)]
        slots, slot = [], -1
        for before, n in zip([0, *steps], steps, strict=False):
            rest = n - before
            while rest:
                bit = rest.bit_length() - 1
                rest -= 1 << bit
                if slot >= 0:
                    factors.append((slot, bit))
                slot = len(factors) if slot >= 0 else bit
            slots.append(slot)
        self._factors, self._slots = np.array(factors, np.int64).reshape(-1, 2), np.array(slots)

    def __call__(self, x: Array) -> Array:
        """`[length, i, j]`. The result is kept for `gradient`."""
        self._scale = self.step / (1 + self.step * x.sum(axis=1, keepdims=True))
        self._moves = x * self._scale
        self._held = _multiply(self._moves - np.diag(self._moves.sum(axis=1)), self._factors)
        return np.asarray(self._held[self._slots] + np.eye(len(x)))

    def gradient(self, weights: Array) -> Array:
        """The gradient in x of the sum of `weights` times the last result."""
        of_step = _differentiate(self._held, self._factors, self._slots, weights)
        of_moves = of_step - np.diag(of_step)[:, None]
        return np.asarray(self._scale * (of_moves - (of_moves * self._moves).sum(1, keepdims=True)))


class Likelihood:
    """The log-likelihood of intervals of lengths `gaps`, from levels `sources` to `targets`."""

    def __init__(self, gaps: Array, sources: Array, targets: Array, n: int, discrete: bool) -> None:
        lengths, self.which = np.unique(gaps, return_inverse=True)
        if len(lengths) > MAX_EXACT:
            fraction, exponent = np.frexp(gaps)
            rounded = np.ldexp(np.rint(fraction * 2**BITS), exponent - BITS)
            lengths, self.which = np.unique(rounded, return_inverse=True)
        step = 1.0 if discrete else 2.0 ** (math.floor(math.log2(np.median(gaps))) - 40)
        self.powers = Powers(lengths, step)
        cells = (self.which * n + sources) * n + targets
        self._cells, self._counts = np.unique(cells, return_counts=True)

    def __call__(self, x: Array) -> tuple[float, Array]:
        """The log-likelihood, and its gradient."""
        matrices = self.powers(x)
        probabilities = np.maximum(matrices.ravel()[self._cells], 0) + FLOOR
        weights = np.zeros(matrices.shape)
        weights.ravel()[self._cells] = self._counts / probabilities
        return float(self._counts @ np.log(probabilities)), self.powers.gradient(weights)


@compiled
def _multiply(first: Array, factors: Array) -> Array:
    """Upper triangular matrices less I: `first`, and the product of each pair of `factors`."""
    n = len(first)
    held = np.zeros((len(factors) + 1, n, n))
    held[0] = first
    for slot in range(len(factors)):
        a, b = factors[slot, 0], factors[slot, 1]
        for i in range(n):
            for j in range(i, n):
                total = held[a, i, j] + held[b, i, j]
                for k in range(i, j + 1):
                    total += held[a, i, k] * held[b, k, j]
                held[slot + 1, i, j] = total
    return held


@compiled
def _differentiate(held: Array, factors: Array, slots: Array, weights: Array) -> Array:
    """The gradient in `held[0]` of the sum of `weights` times `held[slots]`."""
    n, adjoint = held.shape[1], np.zeros(held.shape)
    for length in range(len(slots)):
        for i in range(n):
            for j in range(i, n):
                adjoint[slots[length], i, j] += weights[length, i, j]
    for slot in range(len(factors) - 1, -1, -1):
        a, b = factors[slot, 0], factors[slot, 1]
        for i in range(n):
            for j in range(i, n):
                weight = adjoint[slot + 1, i, j]
                adjoint[a, i, j] += weight
                adjoint[b, i, j] += weight
                for k in range(i, j + 1):
                    adjoint[a, i, k] += weight * held[b, k, j]
                    adjoint[b, k, j] += weight * held[a, i, k]
    return np.asarray(adjoint[0])
