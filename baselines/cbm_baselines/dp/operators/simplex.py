"""Numbering the vectors of whole numbers whose sum is at most a cap.

This is the combinatorial number system. With the running sums S_j = x_0 + ... + x_j,

    rank(x) = sum over j of C(S_j + j, j + 1).
"""

import math

import numpy as np

from cbm_envs.interface import Array


class Simplex:
    """Vectors are ordered by their sum first, and raising any entry raises the rank."""

    def __init__(self, length: int, cap: int) -> None:
        self.length, self.cap = length, cap
        self.size = math.comb(length + cap, length)
        # below[j, s]: how many vectors of j + 1 entries have a sum below s.
        self.below = np.array(
            [[math.comb(s + j, j + 1) for s in range(cap + 2)] for j in range(length)], np.int64
        )

    def up_to(self, total: int) -> int:
        """How many vectors have a sum of at most `total`."""
        return int(self.below[-1, total + 1])

    def rank(self, vectors: Array) -> Array:
        """The rank of each row, from as many of its entries as a vector has."""
        sums, ranks = np.zeros((2, len(vectors)), np.int64)
        for j in range(self.length):
            sums += vectors[:, j]
            ranks += self.below[j][sums]
        return np.asarray(ranks)

    def rank_of_sums(self, sums: Array) -> Array:
        """`rank`, from each vector's running sums. Faster for a few vectors, slower for many."""
        return np.asarray(self.below[np.arange(self.length), sums].sum(axis=1))

    def rank_of_levels(self, levels: Array) -> Array:
        """`rank` of the vectors that count each row's `levels`, all but the highest, `length`."""
        # The sum S_j rises from k to k + 1 where j reaches the row's kth lowest level.
        rises = np.diff(self.below, append=0, axis=1)[::-1].cumsum(axis=0)[::-1]
        rises = np.vstack([rises, np.zeros_like(rises[0])])
        return np.asarray(rises[np.sort(levels), np.arange(levels.shape[1])].sum(axis=1))

    def vectors(self, ranks: Array) -> Array:
        """The vector of each rank."""
        sums = np.empty((self.length, len(ranks)), np.int64)
        for j in reversed(range(self.length)):
            sums[j] = np.searchsorted(self.below[j], ranks, side="right") - 1
            ranks = ranks - self.below[j][sums[j]]
        sums[1:] -= sums[:-1].copy()
        return sums.T
