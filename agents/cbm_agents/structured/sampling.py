"""Drawing several next states from each state, with less noise than independent draws have."""

import math
from typing import Any

import numpy as np

from cbm_envs.interface import Array

TAIL_DEPTH = 1e-5  # the least likely draws that are sought out


class SpreadNoise:
    """Stands in for the simulator's generator, for batches that repeat each state `k` times.

    A state's `k` draws of each random number are evenly spaced, in random order. In a share `tail`
    of them, one number is moved close to 1, where rare failures lie; `weights` undoes that bias.
    The second half of a batch gets the draws of the first, so that two actions meet the same luck.
    """

    def __init__(self, rng: np.random.Generator, k: int, tail: float) -> None:
        self._rng, self._k, self._n_tail = rng, k, int(tail * k)
        self._orders = rng.permuted(np.tile(np.arange(k, dtype=float), (4096, 1)), axis=1)
        self.weights: Any = 1.0

    def random(self, shape: tuple[int, int]) -> Array:
        n, width, rng = shape[0] // self._k // 2, shape[1], self._rng
        orders = self._orders[rng.integers(len(self._orders), size=(n, width))]
        draws = (orders + rng.random((n, width, 1))) / self._k
        draws = np.ascontiguousarray(draws.transpose(0, 2, 1)) % 1
        if m := self._n_tail:
            depth = (np.arange(m) + rng.random((n, 1))) / m
            column = rng.integers(width, size=(n, m))
            draws[np.arange(n)[:, None], np.arange(m), column] = 1 - TAIL_DEPTH**depth
            left = 1 - draws
            density = ((left >= TAIL_DEPTH) / left).mean(axis=2) / -math.log(TAIL_DEPTH)
            self.weights = np.tile(1 / (1 + m / self._k * (density - 1)), (2, 1))
        return np.tile(draws.reshape(-1, width), (2, 1))
