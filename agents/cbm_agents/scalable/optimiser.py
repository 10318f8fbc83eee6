"""SOAP (Vyas et al., 2024): Adam in the eigenbases of the covariances of each layer's gradients.

For a layer's gradient G, let U and V hold the eigenvectors of running sums of G G' and G' G. SOAP
takes Adam's step for the rotated gradient U' G V, and rotates the step back.

Levels are thermometer-encoded and embeddings are summed, so a layer's inputs are nearly collinear.
Plain Adam then spends its steps on the one direction that moves every logit at once.
"""

import numpy as np
from torch import nn

from cbm_envs.interface import Array

BETA1, BETA2 = 0.9, 0.99
ROTATE_EVERY = 20  # steps
ROTATE_UP_TO = 256  # rows; an embedding has one per component
# In a fixed basis, Adam's first moment never exceeds this many square roots of its second. After a
# rotation it can, by any factor, since the second moment was gathered along other directions.
MAX_STEP = (1 - BETA1) / ((1 - BETA2) * (1 - BETA1**2 / BETA2)) ** 0.5


class Soap:
    """Descends the gradients of all linear layers of a network, and of its embeddings."""

    def __init__(self, network: nn.Module) -> None:
        self._layers = [
            _Layer(x) for x in network.modules() if isinstance(x, nn.Linear | nn.Embedding)
        ]
        self._steps = 0

    def step(self, learning_rate: float) -> None:
        """Take a step, and clear the gradients."""
        self._steps += 1
        rotate = self._steps < 10 or self._steps % ROTATE_EVERY == 0
        corrected = learning_rate * (1 - BETA2**self._steps) ** 0.5 / (1 - BETA1**self._steps)
        for layer in self._layers:
            layer.step(corrected, rotate)


class _Layer:
    """A layer's weights as one matrix, whose last column is any bias."""

    def __init__(self, module: nn.Module) -> None:
        self._parameters = list(module.parameters())
        shape = np.column_stack([x.detach().numpy() for x in self._parameters]).shape
        self._first_moment, self._second_moment = np.zeros((2, *shape), np.float32)
        self._left, self._right = _Basis(shape[0]), _Basis(shape[1])

    def step(self, learning_rate: float, rotate: bool) -> None:
        gradient = np.column_stack([np.asarray(x.grad) for x in self._parameters])
        left, right = self._left, self._right
        left.update(gradient, rotate)
        right.update(gradient.T, rotate)
        self._first_moment += (1 - BETA1) * (gradient - self._first_moment)
        rotated = right.into(left.into(gradient).T).T
        self._second_moment += (1 - BETA2) * (np.square(rotated) - self._second_moment)
        momentum = right.into(left.into(self._first_moment).T).T
        scaled = (momentum / (np.sqrt(self._second_moment) + 1e-7)).clip(-MAX_STEP, MAX_STEP)
        change = learning_rate * right.out_of(left.out_of(scaled).T).T
        weights, *bias = (x.detach().numpy() for x in self._parameters)
        weights -= change[:, : weights.shape[1]]
        if bias:
            bias[0] -= change[:, -1]
        for parameter in self._parameters:
            parameter.grad = None


class _Basis:
    """The eigenvectors of the running covariance of a matrix's rows, unless these are too many."""

    def __init__(self, size: int) -> None:
        self._covariance = np.zeros((size, size), np.float32) if size <= ROTATE_UP_TO else None
        self._vectors: Array | None = None

    def update(self, matrix: Array, rotate: bool) -> None:
        if self._covariance is not None:
            self._covariance = BETA2 * self._covariance + matrix @ matrix.T
            if rotate:
                self._vectors = np.linalg.eigh(self._covariance.astype(float))[1].astype(np.float32)

    def into(self, matrix: Array) -> Array:
        return matrix if self._vectors is None else self._vectors.T @ matrix

    def out_of(self, matrix: Array) -> Array:
        return matrix if self._vectors is None else self._vectors @ matrix
