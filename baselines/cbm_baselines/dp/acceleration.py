"""Relative value iteration with Anderson acceleration.

Relative value iteration (White 1963) moves the values v towards a constant Bellman residual r(v),
by the update

    f(v) = (r(v) - mean of r(v)) * weight,      v <- v + f(v),

where the weight is the duration of a step (see `Criterion`). Anderson acceleration (Anderson 1965;
Walker and Ni 2011) remembers, for each of the last steps j, the change df_j of f and the move dg_j
of v + f. It finds the coefficients c that minimise |f - sum of c_j df_j|, and sets

    v <- v + f - sum of c_j dg_j.

To save memory, the moves are stored in fixed point, as whole *counts* of a unit. The changes are
stored only as a count sketch: sums over many states with random signs, which nearly preserve inner
products.

Guarantee: none is needed, because this module only proposes values. Bounds always come from a plain
backup in double precision.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from cbm_baselines.dp.bracket import Bracket
from cbm_envs.interface import Array
from cbm_envs.runtime.compiler import compiled, inlined
from cbm_envs.runtime.threads import n_threads, over_range

DAMPING = 0.8  # of plain steps; any value below 1 makes periodic chains converge
EQUAL_WEIGHTS = np.empty(0)
TILE = 1024  # states that are worked on at once, within the processor's first cache
BUCKETS = 8 * TILE  # of a sketch, which is lossless if there are no more states than this
SIGNS = np.random.default_rng(0).choice(np.array([-1, 1], np.float32), 8 * TILE)


class History(NamedTuple):
    """The last steps, in a ring of slots. The newest is completed by the next update."""

    changes: Array  # [slot, bucket]: the update after a step, less the update before it
    moves: Array  # [slot, state]: how v + f changed from one step to the next
    change_units: Array  # [slot]: what one count of `changes` stands for
    move_units: Array  # [slot]
    move_peaks: Array  # [slot]: the largest size of a move, in counts
    gram: Array  # [slot, slot]: inner products of `changes`, in counts
    most: float  # the largest count that is stored


class Update(NamedTuple):
    """The plain update f = (residual - centre) * weights, to be stored in counts of `unit`.

    If `weights` is empty, every state has the weight `shortest`.
    """

    residual: Array
    weights: Array
    centre: float
    shortest: float
    unit: float
    age: int  # how many steps came before


def _format(n: int, low_memory: bool) -> tuple[int, type[np.signedinteger]]:
    """The number of slots, and the type of their counts."""
    if n > (1_000_000 if low_memory else 20_000_000):
        return 10, np.int16
    return 16, np.int16 if low_memory and n > 100_000 else np.int32


def history_bytes(n: int, low_memory: bool) -> int:
    depth, kind = _format(n, low_memory)
    return n * depth * np.dtype(kind).itemsize


def new_history(n: int, low_memory: bool) -> History:
    depth, kind = _format(n, low_memory)
    changes, moves = np.zeros((depth, min(n, BUCKETS)), np.float32), np.zeros((depth, n), kind)
    change_units, move_units, peaks = np.zeros((3, depth))
    gram, most = np.zeros((depth, depth)), 0.99 * np.iinfo(kind).max
    return History(changes, moves, change_units, move_units, peaks, gram, most)


class Accelerator:
    """Anderson acceleration, which falls back on damped plain steps whenever it stalls.

    Plain steps converge from any values, and each stall doubles their number. So the iteration
    converges whenever relative value iteration does.

    `durations` includes the least and the greatest weight of a step. `low_memory` asks for a
    shorter and coarser history as soon as the states are many.
    """

    def __init__(self, n: int, durations: Array, low_memory: bool = False) -> None:
        self._shortest, self._longest = float(durations.min()), float(durations.max())
        self._history = new_history(n, low_memory)
        self._work = self._history.moves.size // 4
        self._threaded = n_threads(self._work) > 1
        self._age = self._stalled = self._plain = 0
        self._patience = 100
        self._best = np.inf

    def step(
        self, values: Array, residual: Array, at: Bracket, weights: Array | None = None
    ) -> None:
        """Update `values` in place, given their `residual` and its bracket `at`.

        `weights` has the weight of each state's greedy action, where steps differ in length.
        """
        span = at.upper - at.lower
        if span < 0.9 * self._best:
            self._best, self._stalled = span, 0
        self._stalled += 1
        if self._stalled > self._patience and not self._plain:
            self._plain, self._patience = self._patience, 2 * self._patience
        if self._plain:
            self._plain -= 1
            self._age, self._stalled, self._best = 0, 0, span
            plain_step(values, residual, at.mean, self._shortest)
            return
        history, centre, size = self._history, at.mean, span * self._shortest
        if weights is None:
            weights = EQUAL_WEIGHTS
        else:
            centre, size = np.einsum("s,s", residual, weights) / weights.sum(), span * self._longest
        update = Update(residual, weights, centre, self._shortest, size / history.most, self._age)
        self._age += 1
        if not self._threaded:
            accelerate(history, update, values)
            return
        parts = over_range(partial(_record_part, history, update), len(values), self._work)
        sketches, peaks = zip(*parts, strict=True)
        coefficients = _fit_parts(history, update, np.sum(sketches, axis=0), max(peaks))
        task = partial(_extrapolate_part, history, update, coefficients, values)
        over_range(task, len(values), self._work)


@compiled
def plain_step(values: Array, residual: Array, centre: float, shortest: float) -> None:
    """One damped step of relative value iteration."""
    for s in range(len(values)):
        values[s] += DAMPING * shortest * (residual[s] - centre)


@compiled
def accelerate(history: History, update: Update, values: Array) -> None:
    """One accelerated step, on one thread."""
    sketch, peak = _record_part(history, update, 0, len(values))
    coefficients = _fit_parts(history, update, sketch, peak)
    _extrapolate_part(history, update, coefficients, values, 0, len(values))


@compiled
def _record_part(history: History, update: Update, start: int, stop: int) -> tuple[Array, int]:
    sketch = np.zeros(history.changes.shape[1], np.float32)
    return sketch, _record(history, update, sketch, np.empty(TILE, np.float32), start, stop)


@compiled
def _fit_parts(history: History, update: Update, sketch: Array, peak: int) -> Array:
    """The coefficients of the moves, given the sketch of the update over all states."""
    depth = len(history.gram)
    coefficients, system = np.zeros(depth, np.float32), np.empty((depth, depth + 1))
    _normal_equations(history, update, sketch, peak, system)
    _fit(history, update, system, coefficients)
    changes = history.changes[update.age % depth]
    for bucket in range(len(sketch)):
        changes[bucket] = -sketch[bucket]
    return coefficients


@compiled
def _extrapolate_part(
    history: History, update: Update, coefficients: Array, values: Array, start: int, stop: int
) -> None:
    _extrapolate(history, update, coefficients, values, np.empty(TILE, np.float32), start, stop)


@inlined
def _update_at(update: Update, s: np.uint64) -> Any:
    """In the precision of the residual."""
    precision = update.residual.dtype.type
    weight = update.weights[s] if len(update.weights) else precision(update.shortest)
    return (update.residual[s] - precision(update.centre)) * precision(weight)


@inlined
def _record(
    history: History, update: Update, sketch: Array, f: Array, start: int, stop: int
) -> int:
    """Sketch the update, and add it to the newest move, whose unit grows by the update's.

    Returns the largest magnitude in that move.
    """
    slot = (update.age - 1) % len(history.gram)
    moves, peak = history.moves[slot], np.int32(0)
    per_unit = update.residual.dtype.type(1 / update.unit)
    new = np.float32(update.unit / (history.move_units[slot] + update.unit))
    old = np.float32(1) - new
    while start < stop:
        tile, within = divmod(start, TILE)
        at, run = np.uint64(start), np.uint64(min(TILE - within, stop - start))
        bucket = np.uint64(start % BUCKETS)
        sign = np.uint64(tile * 2_654_435_761 % (7 * TILE) + within)  # a hash of the tile
        for t in range(run):
            f[t] = _update_at(update, at + t) * per_unit
        for t in range(run):
            sketch[bucket + t] += SIGNS[sign + t] * f[t]
        for t in range(run):
            move = np.int32(np.rint(old * np.float32(moves[at + t]) + new * f[t]))
            moves[at + t] = move
            peak = np.maximum(peak, np.abs(move))
        start += TILE - within
    return int(peak)


@inlined
def _normal_equations(
    history: History, update: Update, sketch: Array, peak: int, system: Array
) -> None:
    """Complete the newest slot, and write the least-squares equations for the coefficients."""
    changes, depth = history.changes, len(history.gram)
    slot, used = (update.age - 1) % depth, min(update.age, depth)
    history.change_units[slot] += update.unit
    history.move_units[slot] += update.unit
    history.move_peaks[slot] = peak
    new = np.float32(update.unit / history.change_units[slot])
    old, newest = np.float32(1) - new, changes[slot]
    for bucket in range(len(sketch)):
        newest[bucket] = old * newest[bucket] + new * sketch[bucket]
    for j in range(used):
        with_newest = with_update = np.float32(0)
        for bucket in range(len(sketch)):
            with_newest += changes[j, bucket] * newest[bucket]
            with_update += changes[j, bucket] * sketch[bucket]
        history.gram[slot, j] = history.gram[j, slot] = with_newest
        system[j, used] = with_update
    for i in range(used):
        for j in range(used):
            system[i, j] = history.gram[i, j]
        system[i, i] = system[i, i] * (1 + 1e-5) + 1  # slightly damped, and never singular


@inlined
def _fit(history: History, update: Update, system: Array, coefficients: Array) -> None:
    """Solve for each slot's coefficient in the next move, and set the units of the next slot."""
    depth = len(history.gram)
    used = min(update.age, depth)
    _eliminate(system, used)
    solution = system[:, used]
    total = largest_move = 0.0
    for j in range(used):
        solution[j] *= update.unit / history.change_units[j]
        total += abs(solution[j])
        largest_move += abs(solution[j]) * history.move_units[j] * history.move_peaks[j]
    usable = total < 1e6 and largest_move > 0
    unit = largest_move / history.most if usable else 0.0
    for j in range(used):
        if usable and history.move_peaks[j]:
            coefficients[j] = -solution[j] * history.move_units[j] / unit
    history.change_units[update.age % depth] = update.unit
    history.move_units[update.age % depth] = unit


@inlined
def _eliminate(system: Array, n: int) -> None:
    """Solve `n` positive definite equations in place. Column `n` is their right-hand side."""
    for j in range(n):
        for i in range(j + 1, n):
            factor = system[j, i] / system[j, j]
            for k in range(i, n + 1):
                system[i, k] -= factor * system[j, k]
    for j in range(n - 1, -1, -1):
        for k in range(j + 1, n):
            system[j, n] -= system[j, k] * system[k, n]
        system[j, n] /= system[j, j]


@inlined
def _extrapolate(
    history: History,
    update: Update,
    coefficients: Array,
    values: Array,
    extra: Array,
    start: int,
    stop: int,
) -> None:
    """Add the update and the combination of moves to the values, and begin the next slot."""
    depth = len(history.gram)
    slot, used = update.age % depth, min(update.age, depth)
    unit = values.dtype.type(history.move_units[slot])
    for first in range(start, stop, TILE):
        at, run = np.uint64(first), np.uint64(min(TILE, stop - first))
        for t in range(run):
            extra[t] = 0
        for j in range(0, used, 2):  # slots that are not in use have no coefficient
            p, q, moves, others = (
                coefficients[j],
                coefficients[j + 1],
                history.moves[j],
                history.moves[j + 1],
            )
            for t in range(run):
                extra[t] += p * np.float32(moves[at + t]) + q * np.float32(others[at + t])
        for t in range(run):
            history.moves[slot, at + t] = np.int32(np.rint(extra[t]))
        for t in range(run):
            values[at + t] += _update_at(update, at + t) + unit * np.rint(extra[t])
