"""The stencil form, for loads that change with nearly every level."""

from functools import cached_property, partial
from typing import Any

import numpy as np

from cbm_baselines.solving.forms.axis_products import Matrices
from cbm_baselines.solving.forms.product import ProductForm
from cbm_baselines.solving.forms.tensor import NOTHING
from cbm_envs.interface import Array
from cbm_envs.machine.compiler import compiled
from cbm_envs.machine.threads import over_range


class StencilForm(ProductForm):
    """Boxes of constant load would be single cells, so each cell's few successors are listed."""

    sparse = True

    @cached_property
    def _matrices(self) -> list[Any]:
        cells = np.arange(self.n_states)
        return [self.rows(cells + mode * self.n_states) for mode in range(len(self.modes))]

    def expect(self, values: Array, mode: int, out: Array, scratch: Array = NOTHING) -> None:
        matrix = self._matrices[mode]
        task = partial(_multiply, Matrices(matrix.indptr, matrix.indices, matrix.data), values, out)
        over_range(task, len(out), matrix.nnz)

    def rows(self, posts: Array) -> Any:
        if "_matrices" in vars(self) and len(self.modes) == 1:
            return self._matrices[0][posts]
        return super().rows(posts)


@compiled
def _multiply(matrix: Matrices, values: Array, out: Array, start: int, stop: int) -> None:
    for row in range(start, stop):
        total = 0.0
        for k in range(matrix.starts[row], matrix.starts[row + 1]):
            total += matrix.chances[k] * values[matrix.columns[k]]
        out[row] = total
