"""Sampling several next states of each state, with less variance than independent draws have."""

import math

import numpy as np

from cbm_envs.interface import Array, Simulator

TAIL_DEPTH = 1e-5  # the least tail probability that importance sampling aims at


class StratifiedSampler:
    """Steps batches that hold each state `k` times in a row, in two halves for two actions.

    - Latin hypercube sampling: the `k` draws of each uniform number are evenly spaced, in random
      order.
    - Importance sampling: in a share `tail` of the draws, one number is moved close to 1, where
      rare failures lie. Likelihood ratios correct for that.
    - Common random numbers: both halves of the batch get the same draws.
    """

    def __init__(self, rng: np.random.Generator, k: int, tail: float) -> None:
        self._rng, self._k, self._n_tail = rng, k, int(tail * k)
        self._orders = rng.permuted(np.tile(np.arange(k, dtype=float), (4096, 1)), axis=1)

    def step(self, simulator: Simulator, states: Array, actions: Array) -> tuple[Array, Array]:
        """Advance `states` in place. Returns the outcome, and the weights `[state, draw]`."""
        n, shape = len(states) // self._k, simulator.noise_shape
        if shape is None:  # it draws its own random numbers, so the draws are independent
            return simulator.step(states, actions, self._rng), np.ones((n, self._k))
        draws, weights = self.draw(n // 2, math.prod(shape))
        noise = np.concatenate([draws, draws]).reshape(-1, *shape)
        return simulator.step_with_noise(states, actions, noise), np.tile(weights, (2, 1))

    def draw(self, n: int, width: int) -> tuple[Array, Array]:
        """Numbers `[n, k, width]` that are uniform on [0, 1) under the weights `[n, k]`."""
        rng, k, n_tail = self._rng, self._k, self._n_tail
        orders = self._orders[rng.integers(len(self._orders), size=(n, width))]
        draws = (orders + rng.random((n, width, 1))) / k
        draws = np.ascontiguousarray(draws.transpose(0, 2, 1)) % 1
        if not n_tail:
            return draws, np.ones((n, k))
        depth = (np.arange(n_tail) + rng.random((n, 1))) / n_tail
        column = rng.integers(width, size=(n, n_tail))
        draws[np.arange(n)[:, None], np.arange(n_tail), column] = 1 - TAIL_DEPTH**depth
        beyond = 1 - draws
        density = ((beyond >= TAIL_DEPTH) / beyond).mean(axis=2) / -math.log(TAIL_DEPTH)
        return draws, 1 / (1 + n_tail / k * (density - 1))
