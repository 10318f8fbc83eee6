"""Sums and products over components whose codes come from one small table.

A batch holds few distinct readings, so each is coded once. Component `i` of a sample has the code
`table[rows[sample, i]] * gains[i]`. Torch would first copy the codes out to `[sample, component,
width]`; these loops do not, which makes a component cost a few nanoseconds.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from cbm_envs.interface import Array
from cbm_envs.runtime.compiler import compiled


def pool(table: Tensor, gains: Tensor, rows: Array, weights: Array) -> Tensor:
    """`(weights[..., None] * codes).sum(1)`."""
    return torch.as_tensor(_Pool.apply(table, gains, rows, weights))  # type: ignore[no-untyped-call]


def match(table: Tensor, gains: Tensor, rows: Array, queries: Tensor) -> Tensor:
    """`(queries[:, None] * codes).sum(2)`."""
    return torch.as_tensor(_Match.apply(table, gains, rows, queries))  # type: ignore[no-untyped-call]


class _Pool(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, table: Tensor, gains: Tensor, rows: Array, weights: Array) -> Tensor:
        ctx.given = _plain(table), _plain(gains), rows, weights
        return torch.from_numpy(_pool(*ctx.given))

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        table, gains, rows, weights = ctx.given
        by_codes = _spread(table, gains, rows, weights, _plain(gradients[0]))
        return *map(torch.from_numpy, by_codes), None, None


class _Match(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, table: Tensor, gains: Tensor, rows: Array, queries: Tensor) -> Tensor:
        ctx.given = _plain(table), _plain(gains), rows, _plain(queries)
        return torch.from_numpy(_match(*ctx.given))

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        (table, gains, rows, queries), weights = ctx.given, _plain(gradients[0])
        by_codes = map(torch.from_numpy, _spread(table, gains, rows, weights, queries))
        return *by_codes, None, torch.from_numpy(_pool(table, gains, rows, weights))


def _plain(tensor: Tensor) -> Array:
    return tensor.detach().contiguous().numpy()


@compiled
def _pool(table: Array, gains: Array, rows: Array, weights: Array) -> Array:
    totals = np.zeros((len(rows), table.shape[1]), table.dtype)
    for sample in range(len(rows)):
        for i in range(rows.shape[1]):
            row, weight = rows[sample, i], weights[sample, i]
            for j in range(table.shape[1]):
                totals[sample, j] += weight * table[row, j] * gains[i, j]
    return totals


@compiled
def _match(table: Array, gains: Array, rows: Array, queries: Array) -> Array:
    products = np.empty(rows.shape, table.dtype)
    for sample in range(len(rows)):
        for i in range(rows.shape[1]):
            row, total = rows[sample, i], np.float32(0)
            for j in range(table.shape[1]):
                total += queries[sample, j] * table[row, j] * gains[i, j]
            products[sample, i] = total
    return products


@compiled
def _spread(
    table: Array, gains: Array, rows: Array, weights: Array, vectors: Array
) -> tuple[Array, Array]:
    """The gradients of `(weights[..., None] * codes * vectors[:, None]).sum()`."""
    by_table, by_gains = np.zeros_like(table), np.zeros_like(gains)
    for sample in range(len(rows)):
        for i in range(rows.shape[1]):
            row, weight = rows[sample, i], weights[sample, i]
            for j in range(table.shape[1]):
                by_table[row, j] += weight * vectors[sample, j] * gains[i, j]
                by_gains[i, j] += weight * vectors[sample, j] * table[row, j]
    return by_table, by_gains


@compiled
def distinct(keys: Array) -> tuple[Array, Array]:
    """Where each distinct key first occurs, and each key's number among them. No sorting."""
    bits = int(np.log2(len(keys))) + 2
    slots = np.zeros(1 << bits, np.uint32)  # a key's number plus one, by open addressing
    firsts, numbers = np.empty(len(keys), np.int64), np.empty(len(keys), np.uint32)
    count = 0
    for at, key in enumerate(keys):
        slot = (key * 0x1E3779B97F4A7C15 >> 64 - bits) & len(slots) - 1
        while slots[slot] and keys[firsts[slots[slot] - 1]] != key:
            slot = (slot + 1) & len(slots) - 1
        if not slots[slot]:
            firsts[count] = at
            count += 1
            slots[slot] = count
        numbers[at] = slots[slot] - 1
    return firsts[:count], numbers
