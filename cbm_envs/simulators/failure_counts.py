"""The expected penalty on the number N of failed components, each failed independently.

N has the Poisson binomial distribution. Adding one component at a time takes a time proportional to
their number and to the length of the table of penalties. For a long table, the distribution comes
from the characteristic function instead (Fernandez and Williams 2010),

    phi(w) = product over i of (1 - p_i + p_i exp(i w)).

With the variance v of N, Bernstein's inequality puts N in a window of width about 17 sqrt(v), and
|phi(w)| <= exp(-v (1 - cos w)). So the Fourier series on that window needs at most about 50
frequencies, however many components there are. What it leaves out is below rounding error.
"""

import math
from typing import Any

import numpy as np

from cbm_envs.arrays import Array
from cbm_envs.runtime.compiler import compiled, inlined

FOURIER_FROM = 32  # penalties
TAIL = 37.0  # probabilities below exp(-TAIL) are left out
MOST_FREQUENCIES = 64


@compiled
def room_for_penalties(n_copies: int) -> tuple[Array, Array]:
    """The arrays `counts` and `terms` of `expected_penalties`."""
    return np.empty((FOURIER_FROM, n_copies)), np.empty((4, MOST_FREQUENCIES))


@inlined
def expected_penalties(
    failed: Array, tables: Array, variants: Any, counts: Array, terms: Array, out: Array
) -> None:
    """Fill `out[copy]`, from the probabilities `failed[component, copy]`.

    A row of `tables` has a variant's number of penalties, then the penalty for 0, 1, 2... failed
    components. The last is also paid for any more.
    """
    longest = tables.shape[1] - 1
    if longest < FOURIER_FROM:
        _convolve(failed, np.uint64(len(out)), counts[:longest])
    for copy in range(np.uint64(len(out))):
        variant = np.uint64(0 if variants is None else variants[copy])
        length = np.uint64(tables[variant, 0])
        if longest >= FOURIER_FROM:
            out[copy] = _by_fourier_series(failed[:, copy], tables[variant, 1:][:length], terms)
            continue
        out[copy] = 0
        for j in range(np.uint64(longest)):
            out[copy] += counts[j, copy] * tables[variant, min(j + np.uint64(1), length)]


@inlined
def _convolve(failed: Array, size: np.uint64, counts: Array) -> None:
    """The distribution `counts[N, copy]`. Its last row is the probability of that many or more."""
    last = len(counts) - 1
    for j in range(len(counts)):
        for copy in range(size):
            counts[j, copy] = j == 0
    for i in range(len(failed)):
        for j in range(min(i + 1, last), 0, -1):
            for copy in range(size):
                moved = counts[j - 1, copy] * failed[i, copy]
                counts[j, copy] += moved
                counts[j - 1, copy] *= 1 - failed[i, copy]


@inlined
def _by_fourier_series(probabilities: Array, penalties: Array, scratch: Array) -> float:
    mean = variance = 0.0
    for p in probabilities:
        mean, variance = mean + p, variance + p * (1 - p)
    reach = int(TAIL / 3 + math.sqrt(TAIL**2 / 9 + 2 * TAIL * max(variance, 0))) + 2
    first, period, last = int(mean) - reach, 2 * reach + 1, len(penalties) - 1
    # Differences from the penalty at the mean are often all 0, and lose the fewest digits.
    usual, varies = penalties[min(int(mean), last)], False
    for count in range(max(first, 0), min(first + period, last + 1)):
        varies |= penalties[count] != usual
    if not varies:
        return float(usual)

    step = 2 * math.pi / period
    highest = math.acos(1 - TAIL / variance) if 2 * variance > TAIL else math.pi
    n = np.uint64(min(reach, int(highest / step) + 1))
    cosines, sines, real, imaginary = scratch[0], scratch[1], scratch[2], scratch[3]
    _powers(step, n, cosines, sines)
    _powers(-step * (first % period), n, real, imaginary)  # so that the window starts at 0
    for p in probabilities:
        for f in range(n):
            _multiply(real, imaginary, f, 1 - p + p * cosines[f], p * sines[f])
    total = 0.0
    for count in range(first, first + period):
        series = 0.0
        for f in range(n):
            series += real[f]
            _multiply(real, imaginary, f, cosines[f], -sines[f])
        total += max(1 + 2 * series, 0) * (penalties[min(max(count, 0), last)] - usual)
    return float(usual + total / period)


@inlined
def _powers(angle: float, n: np.uint64, real: Array, imaginary: Array) -> None:
    """exp(i angle f), for f from 1 to n."""
    factor = power = complex(math.cos(angle), math.sin(angle))
    for f in range(n):
        real[f], imaginary[f] = power.real, power.imag
        power *= factor


@inlined
def _multiply(real: Array, imaginary: Array, f: int, by_real: float, by_imaginary: float) -> None:
    a, b = real[f], imaginary[f]
    real[f], imaginary[f] = a * by_real - b * by_imaginary, a * by_imaginary + b * by_real
