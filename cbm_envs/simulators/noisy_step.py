"""The compiled step of a `NoisyModel`: expected costs, the draws, and the belief filter.

With a component's belief b and its action's transition matrix P, the next level has the
distribution b P. The posterior is proportional to that times the likelihood of the reading.

Each of these waits for the one before. So a block of copies is stepped in several short passes,
whose turns the processor can overlap. Indices are unsigned, which spares a test of their sign.
"""

from typing import Any, NamedTuple

import numpy as np

from cbm_envs.arrays import Array
from cbm_envs.models.noisy import INSPECT, NOTHING, REPAIR
from cbm_envs.runtime.compiler import compiled, inlined
from cbm_envs.simulators.failure_counts import expected_penalties, room_for_penalties

UNDRAWN = -1  # a level that is still to be drawn from its belief
NEGLIGIBLE = 1e-30  # smaller probabilities become 0, as subnormal numbers slow arithmetic down
UNROLLED_UP_TO = 6  # levels or readings
BLOCK = 2048  # components, of all its copies together
N_ACTIONS = np.uint64(3)
# Rows of a step's outcome.
COST, DURATION, SETUP, REPAIRS, INSPECTIONS, PENALTY, RUNNING, DROPPED = range(8)
# Columns of the table `by_level`.
ACTION_COST, RUNNING_COST, IS_FAILED, N_COLUMNS = map(np.uint64, range(4))
# Entries of the table `shared`.
SETUP_COST, CAPACITY, N_PENALTIES, PENALTIES = range(4)


class _Tables(NamedTuple):
    """Rows are numbered through the variant, the component, the action and the level."""

    moves: Array  # [row * next level]
    readings: Array  # [row * reading]
    by_level: Array  # [row * column]
    n_levels: np.uint64
    n_readings: np.uint64


class _Block(NamedTuple):
    """What one pass over a block leaves for the next, `[component, copy]`."""

    rows: Array  # that of level 0 under the action that is carried out
    levels: Array
    readings: Array
    failed: Array  # the probability of being failed


def known_length(n: int) -> Any:
    """A sequence of length `n`. The compiler knows that of a tuple, and unrolls loops over it."""
    return (0,) * n if n <= UNROLLED_UP_TO else np.zeros(n)


@compiled
def step(
    state: Array,
    actions: Array,
    noise: Array,
    variants: Array | None,
    each_level: Any,
    each_reading: Any,
    moves: Array,
    readings: Array,
    by_level: Array,
    shared: Array,
) -> Array:
    """Costs are expected values given the beliefs, so that they reveal nothing hidden.

    `moves`, `readings` and `by_level` are `[variant, component, action, level, column]`, and
    `shared` is `[variant, entry]`.
    """
    n_levels, n_readings = np.uint64(len(each_level)), np.uint64(len(each_reading))
    tables = _Tables(moves.ravel(), readings.ravel(), by_level.ravel(), n_levels, n_readings)
    n_copies = max(1, min(BLOCK // moves.shape[1], len(state)))
    shape = moves.shape[1], n_copies
    whole = np.empty((3, *shape), np.uint64)
    block = _Block(whole[0], whole[1], whole[2], np.empty(shape))
    outcome, predicted = np.empty((DROPPED + 1, len(state))), np.empty(len(each_level))
    counts, terms = room_for_penalties(n_copies)
    for first in range(0, len(state), n_copies):
        own = slice(first, first + n_copies)
        kinds = None if variants is None else variants[own]
        _act(state[own], actions[own], kinds, tables, shared, block, outcome[:, own])
        _draw_levels(state[own], noise[own], tables, block, predicted)
        _draw_readings(noise[own], tables, block)
        _update_beliefs(state[own], tables, block, predicted)
        penalties = outcome[PENALTY][own]
        expected_penalties(block.failed, shared[:, N_PENALTIES:], kinds, counts, terms, penalties)
    for copy in range(len(state)):
        outcome[COST, copy] += outcome[PENALTY, copy]
    return outcome


@inlined
def _act(
    state: Array,
    actions: Array,
    variants: Any,
    tables: _Tables,
    shared: Array,
    block: _Block,
    outcome: Array,
) -> None:
    """Cut the actions to the capacity, note them in the state, and add up all but the penalty."""
    n, n_levels = np.uint64(len(block.rows)), tables.n_levels
    for copy in range(np.uint64(len(state))):
        variant = np.uint64(0 if variants is None else variants[copy])
        capacity, n_asked, is_busy = np.int64(shared[variant, CAPACITY]), 0, False
        repairs = inspections = running = 0.0
        for i in range(n):
            asked = np.int64(actions[copy, i])
            n_asked += asked == REPAIR
            action = NOTHING if (asked == REPAIR) & (n_asked > capacity) else asked
            row = ((variant * n + i) * N_ACTIONS + np.uint64(action)) * n_levels
            cost = failed = own_running = 0.0
            for x in range(n_levels):
                belief, at = state[copy, i * n_levels + x], (row + x) * N_COLUMNS
                cost += belief * tables.by_level[at + ACTION_COST]
                own_running += belief * tables.by_level[at + RUNNING_COST]
                failed += belief * tables.by_level[at + IS_FAILED]
            running += own_running
            repairs += cost * (action == REPAIR)
            inspections += cost * (action == INSPECT)
            is_busy |= action != NOTHING
            block.rows[i, copy], block.failed[i, copy] = row, failed
            state[copy, n * n_levels + n + n + i] = action
        setup = shared[variant, SETUP_COST] * is_busy
        outcome[COST, copy] = setup + repairs + inspections + running
        outcome[DURATION, copy] = 1
        outcome[SETUP, copy] = setup
        outcome[REPAIRS, copy] = repairs
        outcome[INSPECTIONS, copy] = inspections
        outcome[RUNNING, copy] = running
        outcome[DROPPED, copy] = max(n_asked - capacity, 0)


@inlined
def _draw_levels(
    state: Array, noise: Array, tables: _Tables, block: _Block, predicted: Array
) -> None:
    n, n_levels = np.uint64(len(block.rows)), tables.n_levels
    for copy in range(np.uint64(len(state))):
        for i in range(n):
            row, level = block.rows[i, copy], np.int64(state[copy, n * n_levels + i])
            if level == UNDRAWN:
                _predict(state[copy], i * n_levels, tables, row, predicted)
                block.levels[i, copy] = _draw(predicted, np.uint64(0), n_levels, noise[copy, i, 0])
            else:
                row += np.uint64(level)
                block.levels[i, copy] = _draw(tables.moves, row, n_levels, noise[copy, i, 0])


@inlined
def _draw_readings(noise: Array, tables: _Tables, block: _Block) -> None:
    for i in range(np.uint64(len(block.rows))):
        for copy in range(np.uint64(len(noise))):
            row = block.rows[i, copy] + block.levels[i, copy]
            reading = _draw(tables.readings, row, tables.n_readings, noise[copy, i, 1])
            block.readings[i, copy] = reading


@inlined
def _update_beliefs(state: Array, tables: _Tables, block: _Block, predicted: Array) -> None:
    """By Bayes' rule. The levels and the readings go into the state too."""
    n, n_levels = np.uint64(len(block.rows)), tables.n_levels
    for copy in range(np.uint64(len(state))):
        for i in range(n):
            row, reading, total = block.rows[i, copy], block.readings[i, copy], 0.0
            _predict(state[copy], i * n_levels, tables, row, predicted)
            for x in range(n_levels):
                predicted[x] *= tables.readings[(row + x) * tables.n_readings + reading]
                total += predicted[x]
            for x in range(n_levels):
                posterior = min(predicted[x] / total, 1.0)
                state[copy, i * n_levels + x] = posterior if posterior > NEGLIGIBLE else 0.0
            state[copy, n * n_levels + i] = np.int64(block.levels[i, copy])
            state[copy, n * n_levels + n + i] = np.int64(reading)


@inlined
def _predict(state: Array, belief: Any, tables: _Tables, row: Any, predicted: Array) -> None:
    """The distribution of the next level, from the belief that starts at `state[belief]`."""
    for y in range(tables.n_levels):
        total = 0.0
        for x in range(tables.n_levels):
            total += state[belief + x] * tables.moves[(row + x) * tables.n_levels + y]
        predicted[y] = total


@inlined
def _draw(table: Array, row: Any, n_outcomes: Any, noise: float) -> np.uint64:
    """Sample by inversion. Rounding error never picks an outcome of probability 0."""
    drawn, first = np.uint64(0), row * n_outcomes
    for j in range(n_outcomes - np.uint64(1)):
        noise -= table[first + j]
        drawn += np.uint64(noise >= 0)
    while table[first + drawn] == 0:
        drawn -= np.uint64(1)
    return drawn
