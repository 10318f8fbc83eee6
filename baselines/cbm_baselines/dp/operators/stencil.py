"""The product operator with sparse rows, for loads that change with nearly every level."""

from functools import cached_property, partial
from typing import Any

import numpy as np

from cbm_baselines.dp.operators.axis_products import Matrices
from cbm_baselines.dp.operators.factored import EMPTY
from cbm_baselines.dp.operators.product import ProductOperator
from cbm_envs.interface import Array
from cbm_envs.runtime.compiler import compiled
from cbm_envs.runtime.threads import over_range


class StencilOperator(ProductOperator):
    """Boxes of constant load would be single cells, so it lists each cell's few successors."""

    sparse = True

    @cached_property
    def _matrices(self) -> list[Any]:
        cells = np.arange(self.n_states)
        return [self.rows(cells + mode * self.n_states) for mode in range(len(self.modes))]

    def expect(self, values: Array, mode: int, out: Array, scratch: Array = EMPTY) -> None:
        matrix = self._matrices[mode]
        task = partial(_multiply, Matrices(matrix.indptr, matrix.indices, matrix.data), values, out)
        over_range(task, len(out), matrix.nnz)

    def rows(self, post_states: Array) -> Any:
        if "_matrices" in vars(self) and len(self.modes) == 1:
            return self._matrices[0][post_states]
        return super().rows(post_states)


@compiled
def _multiply(matrix: Matrices, values: Array, out: Array, start: int, stop: int) -> None:
    for row in range(start, stop):
        total = 0.0
        for k in range(matrix.starts[row], matrix.starts[row + 1]):
            total += matrix.probabilities[k] * values[matrix.columns[k]]
        out[row] = total
