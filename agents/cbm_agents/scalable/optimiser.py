"""Adam in the eigenbases of each layer's gradients, the method known as SOAP.

Levels are coded by ramps and codes are summed, so a layer's inputs are nearly collinear. Plain Adam
then spends its steps on the one direction that moves every logit at once.
"""

import numpy as np
from torch import nn

from cbm_envs.interface import Array

MOMENTUM, MEMORY = 0.9, 0.99
ROTATE_EVERY = 20  # steps
ROTATE_UP_TO = 256  # rows; an embedding has one per component
# In a fixed basis, Adam's mean never exceeds this many roots of its mean square. After a rotation
# it can, by any factor, since the squares were gathered along other directions.
LONGEST = (1 - MOMENTUM) / ((1 - MEMORY) * (1 - MOMENTUM**2 / MEMORY)) ** 0.5


class Soap:
    """Descends the gradients of all linear layers of a network, and of its embeddings."""

    def __init__(self, network: nn.Module) -> None:
        self._layers = [
            _Layer(x) for x in network.modules() if isinstance(x, nn.Linear | nn.Embedding)
        ]
        self._steps = 0

    def step(self, rate: float) -> None:
        """Take a step, and clear the gradients."""
        self._steps += 1
        rotate = self._steps < 10 or self._steps % ROTATE_EVERY == 0
        unbiased = rate * (1 - MEMORY**self._steps) ** 0.5 / (1 - MOMENTUM**self._steps)
        for layer in self._layers:
            layer.step(unbiased, rotate)


class _Layer:
    """A layer's weights as one matrix, whose last column is any bias."""

    def __init__(self, module: nn.Module) -> None:
        self._parameters = list(module.parameters())
        shape = np.column_stack([x.detach().numpy() for x in self._parameters]).shape
        self._mean, self._square = np.zeros((2, *shape), np.float32)
        self._left, self._right = _Basis(shape[0]), _Basis(shape[1])

    def step(self, rate: float, rotate: bool) -> None:
        gradient = np.column_stack([np.asarray(x.grad) for x in self._parameters])
        left, right = self._left, self._right
        left.learn(gradient, rotate)
        right.learn(gradient.T, rotate)
        self._mean += (1 - MOMENTUM) * (gradient - self._mean)
        turned = right.into(left.into(gradient).T).T
        self._square += (1 - MEMORY) * (np.square(turned) - self._square)
        scaled = right.into(left.into(self._mean).T).T / (np.sqrt(self._square) + 1e-7)
        scaled = scaled.clip(-LONGEST, LONGEST)
        change = rate * right.out_of(left.out_of(scaled).T).T
        weights, *bias = (x.detach().numpy() for x in self._parameters)
        weights -= change[:, : weights.shape[1]]
        if bias:
            bias[0] -= change[:, -1]
        for parameter in self._parameters:
            parameter.grad = None


class _Basis:
    """The eigenvectors of the running covariance of a matrix's rows, unless these are too many."""

    def __init__(self, size: int) -> None:
        self._spread = np.zeros((size, size), np.float32) if size <= ROTATE_UP_TO else None
        self._vectors: Array | None = None

    def learn(self, matrix: Array, rotate: bool) -> None:
        if self._spread is not None:
            self._spread = MEMORY * self._spread + matrix @ matrix.T
            if rotate:
                self._vectors = np.linalg.eigh(self._spread.astype(float))[1].astype(np.float32)

    def into(self, matrix: Array) -> Array:
        return matrix if self._vectors is None else self._vectors.T @ matrix

    def out_of(self, matrix: Array) -> Array:
        return matrix if self._vectors is None else self._vectors @ matrix
