"""Accelerated relative value iteration: moves values towards a constant residual."""

from functools import partial, reduce

import numpy as np

from cbm_envs.interface import Array
from cbm_envs.machine.compiler import compiled
from cbm_envs.machine.threads import over_range

DAMPING = 0.8  # of plain steps; any value below 1 makes periodic chains converge
NO_PACE = np.empty(0)


def _depth(n: int) -> int:
    return 16 if n <= 300_000 else 8 if n <= 20_000_000 else 4


def history_bytes(n: int) -> int:
    return 8 * n * _depth(n)


class Accelerator:
    """Anderson acceleration, with plain damped steps whenever it stalls.

    Plain steps converge from any values, and each stall doubles their number, so the iteration
    converges whenever value iteration does. The history is single precision: it only proposes
    values, and bounds always come from a residual in double precision.
    """

    def __init__(self, n: int, shortest: float) -> None:
        self._shortest = shortest
        self._changes, self._moves = np.zeros((2, _depth(n), n), np.float32)
        self._gram = np.zeros((_depth(n),) * 2)
        self._age = self._stalled = self._plain = 0
        self._patience = 100
        self._best = np.inf
        self._unit = 0.0

    def step(self, values: Array, residual: Array, span: float, pace: Array | None = None) -> None:
        """Update `values` in place. `pace` is the weight of each state's action, if these vary."""
        if span < 0.9 * self._best:
            self._best, self._stalled = span, 0
        self._stalled += 1
        if self._stalled > self._patience and not self._plain:
            self._plain, self._patience = self._patience, 2 * self._patience
        if self._plain:
            self._plain -= 1
            self._age, self._stalled, self._best = 0, 0, span
            values += DAMPING * self._shortest * (residual - residual.mean())
            return
        self._unit = self._unit or span  # keeps single precision within range
        n, depth = len(values), len(self._gram)
        centre = residual.sum() / n if pace is None else (residual * pace).sum() / pace.sum()
        slot, used = (self._age - 1) % depth, min(self._age, depth)
        shared = (
            residual, centre, NO_PACE if pace is None else pace, self._shortest, self._unit,
            self._changes, self._moves, used,
        )  # fmt: skip
        products = reduce(np.add, over_range(partial(_record, *shared, slot), n, n * depth // 2))
        mix = _least_squares(self._gram, products, slot, used)
        task = partial(_extrapolate, *shared, self._age % depth, mix, values)
        over_range(task, n, n * depth // 2)
        self._age += 1


@compiled
def _record(
    residual: Array, centre: float, pace: Array, shortest: float, unit: float,
    changes: Array, moves: Array, used: int, slot: int, start: int, stop: int,
) -> Array:  # fmt: skip
    """Complete the last step's differences; return the history's products with them and with f."""
    u = np.uint64
    products = np.zeros((2, len(changes)))
    f = np.empty(1024, np.float32)
    for first in range(start, stop if used else start, len(f)):
        at, run = u(first), u(min(len(f), stop - first))
        for t in range(run):
            f[t] = (residual[at + t] - centre) * (pace[at + t] if len(pace) else shortest) / unit
        for t in range(run):
            changes[slot, at + t] += f[t]
            moves[slot, at + t] += f[t]
        for j in range(used):
            with_change = with_f = np.float32(0)
            for t in range(run):
                with_change += changes[j, at + t] * changes[slot, at + t]
                with_f += changes[j, at + t] * f[t]
            products[0, j] += with_change
            products[1, j] += with_f
    return products


@compiled
def _least_squares(gram: Array, products: Array, slot: int, used: int) -> Array:
    """The mix of past changes that best cancels the residual, by slightly damped elimination."""
    for j in range(used):
        gram[slot, j] = gram[j, slot] = products[0, j]
    system, mix = gram[:used, :used].copy(), products[1, :used].copy()
    for j in range(used):
        system[j, j] = system[j, j] * (1 + 1e-5) + 1e-300
    for j in range(used):
        for i in range(used):
            if i != j:
                factor = system[i, j] / system[j, j]
                for k in range(j, used):
                    system[i, k] -= factor * system[j, k]
                mix[i] -= factor * mix[j]
    for j in range(used):
        mix[j] /= system[j, j]
    if not np.abs(mix).sum() < 1e6:
        mix[:] = 0
    return mix.astype(np.float32)


@compiled
def _extrapolate(
    residual: Array, centre: float, pace: Array, shortest: float, unit: float,
    changes: Array, moves: Array, used: int, slot: int, mix: Array, values: Array,
    start: int, stop: int,
) -> None:  # fmt: skip
    u = np.uint64
    extra = np.empty(1024, np.float32)
    for first in range(start, stop, len(extra)):
        at, run = u(first), u(min(len(extra), stop - first))
        extra[:] = 0
        for j in range(used):
            for t in range(run):
                extra[t] -= mix[j] * moves[j, at + t]
        for t in range(run):
            f = (residual[at + t] - centre) * (pace[at + t] if len(pace) else shortest)
            values[at + t] += f + extra[t] * unit
            changes[slot, at + t] = -f / unit
            moves[slot, at + t] = extra[t]
