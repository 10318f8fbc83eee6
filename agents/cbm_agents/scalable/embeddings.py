"""Weighted sums and dot products of the components' embeddings, with their gradients.

A batch holds few distinct observations of a component, so each is embedded once, as a row of
`table`. The embedding of component `i` in a sample is `table[rows[sample, i]] * gains[i]`. Torch
would first gather these into an array `[sample, component, width]`. The loops here do not, so that
a component costs a few nanoseconds.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from cbm_envs.interface import Array
from cbm_envs.runtime.compiler import compiled


def pool(table: Tensor, gains: Tensor | None, rows: Array, weights: Array) -> Tensor:
    """Sum pooling: `(weights[..., None] * embeddings).sum(1)`."""
    gains = _or_ones(gains, table, rows)
    return torch.as_tensor(_Pool.apply(table, gains, rows, weights))  # type: ignore[no-untyped-call]


def dot(table: Tensor, gains: Tensor | None, rows: Array, queries: Tensor) -> Tensor:
    """Dot products with a query per sample: `(queries[:, None] * embeddings).sum(2)`."""
    gains = _or_ones(gains, table, rows)
    return torch.as_tensor(_Dot.apply(table, gains, rows, queries))  # type: ignore[no-untyped-call]


def _or_ones(gains: Tensor | None, table: Tensor, rows: Array) -> Tensor:
    return torch.ones(rows.shape[1], table.shape[1]) if gains is None else gains


class _Pool(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, table: Tensor, gains: Tensor, rows: Array, weights: Array) -> Tensor:
        ctx.given = _as_array(table), _as_array(gains), rows, weights
        return torch.from_numpy(_pool(*ctx.given))

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        table, gains, rows, weights = ctx.given
        by_embeddings = _gradients(table, gains, rows, weights, _as_array(gradients[0]))
        return *map(torch.from_numpy, by_embeddings), None, None


class _Dot(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, table: Tensor, gains: Tensor, rows: Array, queries: Tensor) -> Tensor:
        ctx.given = _as_array(table), _as_array(gains), rows, _as_array(queries)
        return torch.from_numpy(_dot(*ctx.given))

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        (table, gains, rows, queries), weights = ctx.given, _as_array(gradients[0])
        by_embeddings = map(torch.from_numpy, _gradients(table, gains, rows, weights, queries))
        return *by_embeddings, None, torch.from_numpy(_pool(table, gains, rows, weights))


def _as_array(tensor: Tensor) -> Array:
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
def _dot(table: Array, gains: Array, rows: Array, queries: Array) -> Array:
    products = np.empty(rows.shape, table.dtype)
    for sample in range(len(rows)):
        for i in range(rows.shape[1]):
            row, total = rows[sample, i], np.float32(0)
            for j in range(table.shape[1]):
                total += queries[sample, j] * table[row, j] * gains[i, j]
            products[sample, i] = total
    return products


@compiled
def _gradients(
    table: Array, gains: Array, rows: Array, weights: Array, vectors: Array
) -> tuple[Array, Array]:
    """The gradients of `(weights[..., None] * embeddings * vectors[:, None]).sum()`."""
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
    """Where each distinct key first occurs, and each key's number among them, by hashing."""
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
