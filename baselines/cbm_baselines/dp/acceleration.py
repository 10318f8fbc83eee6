"""Accelerated relative value iteration: moves values towards a constant residual.

A plain step adds the *push* f, the centred residual. Anderson's method remembers how f changed over
the last steps, finds the mix of those changes that best cancels f, and takes back the same mix of
the moves that caused them.

To save memory, the moves are kept in fixed point, and the changes only as a *sketch*: sums over
many states with random signs, which preserve inner products closely. All this only proposes values:
bounds always come from a residual in double precision.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from cbm_baselines.dp.bracket import Bracket
from cbm_envs.interface import Array
from cbm_envs.runtime.compiler import compiled, inlined
from cbm_envs.runtime.threads import n_threads, over_range

DAMPING = 0.8  # of plain steps; any value below 1 makes periodic chains converge
NO_PACE = np.empty(0)
TILE = 1024  # states that are worked on at once, within the processor's first cache
BUCKETS = 8 * TILE  # of a sketch; with no more states than this, it loses nothing
SIGNS = np.random.default_rng(0).choice(np.array([-1, 1], np.float32), 8 * TILE)


class History(NamedTuple):
    """The last steps, in a ring of slots. The newest slot lacks the push that is yet to come."""

    changes: Array  # [slot, bucket]: the push after a step, less the push before it
    moves: Array  # [slot, state]: where a step and the push after it led, from the plain step
    change_units: Array  # [slot]: what one count of `changes` stands for
    move_units: Array  # [slot]
    move_peaks: Array  # [slot]: the largest size of a move, in counts
    gram: Array  # [slot, slot]: inner products of `changes`, in counts
    most: float  # the largest count that is stored


class Push(NamedTuple):
    """f = (residual - centre) * pace, or times `shortest` without a pace; in counts of `unit`."""

    residual: Array
    pace: Array
    centre: float
    shortest: float
    unit: float
    age: int  # how many steps came before


def _format(n: int, low_memory: bool) -> tuple[int, type[np.signedinteger]]:
    """The number of slots, and the type of their counts."""
    if n > (1_000_000 if low_memory else 20_000_000):
        return 10, np.int16
    return 16, np.int32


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
    """Anderson acceleration, with plain damped steps whenever it stalls.

    Plain steps converge from any values, and each stall doubles their number, so the iteration
    converges whenever value iteration does. `durations` holds the shortest and the longest pace.
    `low_memory` asks for a short, coarse history as soon as the states are many.
    """

    def __init__(self, n: int, durations: Array, low_memory: bool = False) -> None:
        self._shortest, self._longest = float(durations.min()), float(durations.max())
        self._history = new_history(n, low_memory)
        self._work = self._history.moves.size // 4
        self._threaded = n_threads(self._work) > 1
        self._age = self._stalled = self._plain = 0
        self._patience = 100
        self._best = np.inf

    def step(self, values: Array, residual: Array, at: Bracket, pace: Array | None = None) -> None:
        """Update `values` in place. `pace` is the weight of each state's action, if these vary."""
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
        if pace is None:
            pace = NO_PACE
        else:
            centre, size = np.einsum("s,s", residual, pace) / pace.sum(), span * self._longest
        push = Push(residual, pace, centre, self._shortest, size / history.most, self._age)
        self._age += 1
        if not self._threaded:
            accelerate(history, push, values)
            return
        parts = over_range(partial(_record_part, history, push), len(values), self._work)
        sketches, peaks = zip(*parts, strict=True)
        weights = _weigh_parts(history, push, np.sum(sketches, axis=0), max(peaks))
        task = partial(_extrapolate_part, history, push, weights, values)
        over_range(task, len(values), self._work)


@compiled
def plain_step(values: Array, residual: Array, centre: float, shortest: float) -> None:
    for s in range(len(values)):
        values[s] += DAMPING * shortest * (residual[s] - centre)


@compiled
def accelerate(history: History, push: Push, values: Array) -> None:
    """One whole step, on one thread."""
    sketch, peak = _record_part(history, push, 0, len(values))
    weights = _weigh_parts(history, push, sketch, peak)
    _extrapolate_part(history, push, weights, values, 0, len(values))


@compiled
def _record_part(history: History, push: Push, start: int, stop: int) -> tuple[Array, int]:
    sketch = np.zeros(history.changes.shape[1], np.float32)
    return sketch, _record(history, push, sketch, np.empty(TILE, np.float32), start, stop)


@compiled
def _weigh_parts(history: History, push: Push, sketch: Array, peak: int) -> Array:
    depth = len(history.gram)
    weights, system = np.zeros(depth, np.float32), np.empty((depth, depth + 1))
    _normal_equations(history, push, sketch, peak, system)
    _weigh(history, push, system, weights)
    changes = history.changes[push.age % depth]
    for bucket in range(len(sketch)):
        changes[bucket] = -sketch[bucket]
    return weights


@compiled
def _extrapolate_part(
    history: History, push: Push, weights: Array, values: Array, start: int, stop: int
) -> None:
    _extrapolate(history, push, weights, values, np.empty(TILE, np.float32), start, stop)


@inlined
def _push_at(push: Push, s: np.uint64) -> float:
    pace = push.pace[s] if len(push.pace) else push.shortest
    return (push.residual[s] - push.centre) * pace  # type: ignore[no-any-return]


@inlined
def _record(history: History, push: Push, sketch: Array, f: Array, start: int, stop: int) -> int:
    """Sketch the push, and add it to the newest move, whose unit grows by the push's.

    Returns the largest size of that move.
    """
    slot = (push.age - 1) % len(history.gram)
    moves, per_unit, peak = history.moves[slot], 1 / push.unit, np.int32(0)
    new = np.float32(push.unit / (history.move_units[slot] + push.unit))
    old = np.float32(1) - new
    while start < stop:
        tile, within = divmod(start, TILE)
        at, run = np.uint64(start), np.uint64(min(TILE - within, stop - start))
        bucket, sign = (
            np.uint64(start % BUCKETS),
            np.uint64(tile * 2_654_435_761 % (7 * TILE) + within),
        )
        for t in range(run):
            f[t] = _push_at(push, at + t) * per_unit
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
    history: History, push: Push, sketch: Array, peak: int, system: Array
) -> None:
    """Complete the newest slot. Write the equations of the mix that best cancels the push."""
    changes, depth = history.changes, len(history.gram)
    slot, used = (push.age - 1) % depth, min(push.age, depth)
    history.change_units[slot] += push.unit
    history.move_units[slot] += push.unit
    history.move_peaks[slot] = peak
    new = np.float32(push.unit / history.change_units[slot])
    old, newest = np.float32(1) - new, changes[slot]
    for bucket in range(len(sketch)):
        newest[bucket] = old * newest[bucket] + new * sketch[bucket]
    for j in range(used):
        with_newest = with_push = np.float32(0)
        for bucket in range(len(sketch)):
            with_newest += changes[j, bucket] * newest[bucket]
            with_push += changes[j, bucket] * sketch[bucket]
        history.gram[slot, j] = history.gram[j, slot] = with_newest
        system[j, used] = with_push
    for i in range(used):
        for j in range(used):
            system[i, j] = history.gram[i, j]
        system[i, i] = system[i, i] * (1 + 1e-5) + 1  # slightly damped, and never singular


@inlined
def _weigh(history: History, push: Push, system: Array, weights: Array) -> None:
    """Each slot's weight in the next move, and the units of the next slot."""
    depth = len(history.gram)
    used = min(push.age, depth)
    _eliminate(system, used)
    mix = system[:, used]
    total = reach = 0.0
    for j in range(used):
        mix[j] *= push.unit / history.change_units[j]
        total += abs(mix[j])
        reach += abs(mix[j]) * history.move_units[j] * history.move_peaks[j]
    usable = total < 1e6 and reach > 0
    unit = reach / history.most if usable else 0.0
    for j in range(used):
        if usable and history.move_peaks[j]:
            weights[j] = -mix[j] * history.move_units[j] / unit
    history.change_units[push.age % depth] = push.unit
    history.move_units[push.age % depth] = unit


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
    push: Push,
    weights: Array,
    values: Array,
    extra: Array,
    start: int,
    stop: int,
) -> None:
    """Add the push and the weighted moves to the values, and begin the next slot with them."""
    depth = len(history.gram)
    slot, used = push.age % depth, min(push.age, depth)
    unit = history.move_units[slot]
    for first in range(start, stop, TILE):
        at, run = np.uint64(first), np.uint64(min(TILE, stop - first))
        for t in range(run):
            extra[t] = 0
        for j in range(used):
            weight = weights[j]
            for t in range(run):
                extra[t] += weight * np.float32(history.moves[j, at + t])
        for t in range(run):
            history.moves[slot, at + t] = np.rint(extra[t])
        for t in range(run):
            values[at + t] += _push_at(push, at + t) + unit * history.moves[slot, at + t]
