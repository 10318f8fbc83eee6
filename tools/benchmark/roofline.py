"""The product operator's kernel beside the machine's peaks of arithmetic and memory traffic."""

import timeit
from collections.abc import Callable
from functools import partial
from typing import Any, cast

import numpy as np

from cbm_baselines.dp.operators.axis_products import Products
from cbm_baselines.dp.operators.product import ProductOperator
from cbm_envs.interface import Array, ComponentModel
from cbm_envs.registry import make_system
from cbm_envs.runtime.compiler import compiled
from cbm_envs.runtime.threads import over_range
from tools.benchmark.solving import Row

MATRIX_SIZE, STREAM_LENGTH = 3000, 40_000_000


def least_seconds(work: Callable[[], Any]) -> float:
    return min(timeit.repeat(work, number=1, repeat=7))


def peak_arithmetic(precision: type[np.floating]) -> float:
    """Floating-point operations per second, of a large matrix product by BLAS."""
    matrix = np.ones((2, MATRIX_SIZE, MATRIX_SIZE), precision)
    return 2 * MATRIX_SIZE**3 / least_seconds(lambda: matrix[0] @ matrix[1])


def peak_traffic() -> float:
    """Bytes read and written per second, by the triad of the STREAM benchmark."""
    arrays = np.ones((3, STREAM_LENGTH))
    triad = partial(over_range, partial(_triad, *arrays), STREAM_LENGTH, STREAM_LENGTH)
    return arrays.nbytes / least_seconds(triad)


@compiled
def _triad(a: Array, b: Array, c: Array, start: int, stop: int) -> None:
    for i in range(np.uint64(start), np.uint64(stop)):
        a[i] = b[i] + 3 * c[i]


def counted_work(products: Products) -> tuple[int, int]:
    """The operations on nonzero probabilities, and the numbers that the phases read and write."""
    operations = numbers = 0
    for box, lengths in enumerate(products.read.lengths.copy()):
        for phase in range(products.phases.counts[box]):
            numbers += int(lengths.prod())
            for axis in np.flatnonzero(products.phases.of_axis[box] == phase):
                n_in, n_out = lengths[axis], products.written.lengths[box, axis]
                row = products.rows[box, axis] + products.written.firsts[box, axis]
                n_entries = products.matrices.starts[row + n_out] - products.matrices.starts[row]
                operations += int(2 * n_entries * lengths.prod() // n_in) * int(n_in * n_out > 1)
                lengths[axis] = n_out
            numbers += int(lengths.prod())
    return operations, numbers


def roofline() -> Row:
    double = ProductOperator(make_system("cbm/MixedFleet9-v0").cached_model.expect(ComponentModel))
    single = cast(ProductOperator, double.approximation())
    row, traffic = {}, peak_traffic()
    for name, operator in {"single": single, "double": double}.items():
        values, out = np.ones((2, operator.n_states), operator.precision)
        seconds = least_seconds(partial(operator.expect, values, 0, out))
        operations, numbers = counted_work(operator.schedule(0, False).products)
        row[name] = {
            "seconds": seconds,
            "arithmetic": operations / seconds,
            "traffic": numbers * values.itemsize / seconds,
            "peak_traffic": traffic,
        }
    # Last, as BLAS leaves its threads spinning.
    row["single"]["peak_arithmetic"] = peak_arithmetic(np.float32)
    row["double"]["peak_arithmetic"] = peak_arithmetic(np.float64)
    return row


ROWS: dict[str, Callable[[], Row]] = {"roofline": roofline}
