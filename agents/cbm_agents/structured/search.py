"""A local search for the action whose immediate cost plus post-decision value is least.

Joint actions are too many to list. The search values dozens per state, each differing from the last
in one component. So it runs as a compiled loop over the network's weights, which is several times
faster than batching in torch. Columns, rows and options are those of `Effects`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch

from cbm_agents.structured.effects import Effects
from cbm_agents.structured.network import ValueNetwork
from cbm_envs.interface import Array
from cbm_envs.learning.actions import StackedActions
from cbm_envs.runtime.compiler import compiled_in_place, inlined

REPLACE, INSPECT = 1, 2  # the bits of an option
FLIP_MARGIN = 1.0  # flips are tried only where acting loses less than this, a typical cost
LEAST_GAIN = 1e-6  # of a flip that is kept


class BestActions(NamedTuple):
    options: Array  # [state, column]
    choices: Array  # [state]
    totals: Array  # [state]: immediate cost plus value


class SearchTable(NamedTuple):
    """What can be chosen, and what each option is worth by itself."""

    actions: StackedActions
    post_rows: Array  # [row, option]
    alone: Array  # [row, option]: its cost plus the value, if all other columns were new
    bit_order: Array  # the bits, in the order in which they are decided
    together: bool  # whether one bit renews all columns


class Weights(NamedTuple):
    """Those of a `ValueNetwork`. An embedding has `width` entries, then one per curve."""

    embeddings: Array  # [row, entry]
    offset: Array  # [entry]
    hidden: Array  # [head, width]
    bias: Array  # [head]
    out: Array  # [curve, head]
    curves: Array  # [choice, curve]


class Layers(NamedTuple):
    """The network's activations for the candidate action."""

    rows: Array  # [column]: the rows after that action
    summed: Array  # [entry]: the offset plus the embeddings of `rows`
    shared: Array  # [width]
    hidden: Array  # [head]
    coefficients: Array  # [curve]


class Trial(NamedTuple):
    """The candidate action in one state, and each column's two options for the bit in question."""

    rows: Array  # [column]: the state
    options: Array  # [column]: the action
    kept: Array  # [column]: the action to go back to
    off: Array  # [column]: its option without the bit
    on: Array  # [column]: its option with the bit
    ranking: Array  # the columns in which the bit matters, by falling gain
    gains: Array  # in the same order
    used: Array  # [pool]: the bits that are set in it
    layers: Layers


def searcher(
    effects: Effects, network: ValueNetwork, rounds: int
) -> Callable[[Array], BestActions]:
    """A function from levels `[state, column]` to the best actions under the present weights.

    It ranks components by what each would gain alone, tries every prefix of that order, and then
    makes up to `rounds` passes of single flips. It alternates between inspections and replacements.
    """
    with torch.no_grad():
        embeddings = network.embeddings()
        values = network(embeddings + network.offset).amin(dim=1).numpy()
    weights = Weights(
        embeddings=_copy(embeddings),
        offset=_copy(network.offset),
        hidden=_copy(network.hidden.weight),
        bias=_copy(network.hidden.bias),
        out=_copy(network.out.weight),
        curves=_copy(network.curves.T),
    )
    bit_order = np.array([INSPECT, REPLACE, INSPECT] if effects.n_bits > 1 else [REPLACE])
    alone = effects.table.costs + values[effects.post_rows]
    table = SearchTable(effects.table, effects.post_rows, alone, bit_order, bool(effects.renewal))
    trial = _blank_trial(table, weights)

    def best(levels: Array) -> BestActions:
        n = len(levels)
        found = BestActions(effects.forced_options(levels), np.empty(n, np.int64), np.empty(n))
        _search(table, weights, trial, levels + effects.table.first, rounds, found)
        return found

    return best


def _copy(tensor: torch.Tensor) -> Array:
    """Torch aligns its arrays to cache lines, where NumPy does not. The search gains by that."""
    return tensor.detach().clone(memory_format=torch.contiguous_format).numpy()


def _blank_trial(table: SearchTable, weights: Weights) -> Trial:
    n_columns, (head, width) = len(table.actions.groups), weights.hidden.shape
    layer_sizes = len(weights.offset), width, head, len(weights.out)
    activations = (_copy(torch.zeros(size, dtype=torch.float32)) for size in layer_sizes)
    rows_after, rows, options, kept, off, on, ranking = np.zeros((7, n_columns), np.int64)
    gains, used = np.zeros(n_columns), np.zeros(table.actions.setups.shape[1], np.int64)
    layers = Layers(rows_after, *activations)
    return Trial(rows, options, kept, off, on, ranking, gains, used, layers)


@compiled_in_place
def _search(
    table: SearchTable, weights: Weights, trial: Trial, rows: Array, rounds: int, found: BestActions
) -> None:
    """Improve `found.options` in each state of `rows`, `[state, column]`, and fill in the rest."""
    for state in range(len(rows)):
        _assign(trial.rows, rows[state])
        _assign(trial.options, found.options[state])
        _start_from_new(weights, trial.layers)
        for turn, bit in enumerate(table.bit_order):
            if turn < 2 or _replaces_any(trial.options):  # which changes what inspections pay
                _decide(table, weights, trial, bit, rounds)
        value, chosen = _value(table, weights, trial)
        found.totals[state], found.choices[state] = value + _immediate_cost(table, trial), chosen
        _assign(found.options[state], trial.options)


@inlined
def _decide(table: SearchTable, weights: Weights, trial: Trial, bit: int, rounds: int) -> None:
    """Choose the columns in which `bit` is set."""
    n_free = _rank(table, trial, bit)
    if not n_free:
        return
    nothing = _total(table, weights, trial)
    best = _best_prefix(table, weights, trial, n_free)
    if best < nothing + FLIP_MARGIN and n_free > 1 and not table.together:
        for _ in range(rounds):
            before = best
            best = _flip_columns(table, weights, trial, n_free, best)
            best = _drop_groups(table, weights, trial, best)
            if best == before:
                break
    if nothing <= best:
        _assign(trial.options, trial.off)


@inlined
def _rank(table: SearchTable, trial: Trial, bit: int) -> int:
    """Clear `bit` everywhere. Rank the columns in which it makes a difference, and count them."""
    n_free = 0
    for column in range(len(trial.rows)):
        row, option = trial.rows[column], trial.options[column]
        off = option if table.together else table.actions.taken[row, option & ~bit]
        # A replacement starts without an inspection, which a new component will hardly need.
        on = table.actions.taken[row, REPLACE if bit == REPLACE else off | INSPECT]
        trial.options[column], trial.off[column], trial.on[column] = off, off, on
        matters = table.together or table.post_rows[row, on] != table.post_rows[row, off]
        if matters and on & bit != off & bit:
            _insert(trial, n_free, column, table.alone[row, off] - table.alone[row, on])
            n_free += 1
    return n_free


@inlined
def _insert(trial: Trial, n_ranked: int, column: int, gain: float) -> None:
    place = n_ranked
    while place and trial.gains[place - 1] < gain:
        trial.gains[place], trial.ranking[place] = trial.gains[place - 1], trial.ranking[place - 1]
        place -= 1
    trial.gains[place], trial.ranking[place] = gain, column


@inlined
def _best_prefix(table: SearchTable, weights: Weights, trial: Trial, n_free: int) -> float:
    """Set the bit in the first k ranked columns, for the best k from 1 up. Returns the total."""
    best, length = np.inf, 0
    for k in range(1, n_free + 1):
        column = trial.ranking[k - 1]
        trial.options[column] = trial.on[column]
        if k == n_free or not table.together:
            total = _total(table, weights, trial)
            if total < best:
                best, length = total, k
    for column in trial.ranking[length:n_free]:
        trial.options[column] = trial.off[column]
    return best


@inlined
def _flip_columns(
    table: SearchTable, weights: Weights, trial: Trial, n_free: int, best: float
) -> float:
    """Flip the bit in each ranked column, and keep what lowers the total. Returns the total."""
    failed = (-1, -1)  # the row and option of the last flip, if it failed: equal ones would too
    for column in trial.ranking[:n_free]:
        row, option = trial.rows[column], trial.options[column]
        if (row, option) == failed:
            continue
        off, on = trial.off[column], trial.on[column]
        trial.options[column] = on if option == off else off
        total = _total(table, weights, trial)
        if total < best - LEAST_GAIN:
            best, failed = total, (-1, -1)
        else:
            trial.options[column], failed = option, (row, option)
    return best


@inlined
def _drop_groups(table: SearchTable, weights: Weights, trial: Trial, best: float) -> float:
    """Likewise clear the bit in each whole group, which saves its set-up cost."""
    n_groups = len(trial.used) - 1
    if n_groups == 1:  # that would be doing nothing
        return best
    for group in range(1, n_groups + 1):
        _assign(trial.kept, trial.options)
        for column in range(len(trial.rows)):
            if table.actions.groups[column] == group:
                trial.options[column] = trial.off[column]
        total = _total(table, weights, trial)
        if total < best - LEAST_GAIN:
            best = total
        else:
            _assign(trial.options, trial.kept)
    return best


@inlined
def _total(table: SearchTable, weights: Weights, trial: Trial) -> float:
    return _immediate_cost(table, trial) + _value(table, weights, trial)[0]


@inlined
def _immediate_cost(table: SearchTable, trial: Trial) -> float:
    """The columns' own costs, and a set-up cost for each bit and pool in which it is set."""
    cost, used = 0.0, trial.used
    for pool in range(len(used)):
        used[pool] = 0
    for column in range(len(trial.rows)):
        option = trial.options[column]
        cost += table.actions.costs[trial.rows[column], option]
        used[0] |= option
        used[table.actions.groups[column]] |= option
    for bit in range(len(table.actions.setups)):
        for pool in range(len(used)):
            cost += table.actions.setups[bit, pool] * (used[pool] >> bit & 1)
    return cost


@inlined
def _value(table: SearchTable, weights: Weights, trial: Trial) -> tuple[float, int]:
    """The post-decision value under the best choice, and that choice."""
    layers = trial.layers
    for column in range(len(trial.rows)):
        _move(weights, layers, column, table.post_rows[trial.rows[column], trial.options[column]])
    _forward(weights, layers)
    least, best = np.inf, 0
    for choice in range(len(weights.curves)):
        value = _dot(weights.curves, choice, layers.coefficients, np.float32(0))
        if value < least:
            least, best = value, choice
    return least, best


@inlined
def _start_from_new(weights: Weights, layers: Layers) -> None:
    """Row 0 is a new component's, and every new component's embedding is zero."""
    _assign(layers.summed, weights.offset)
    for column in range(len(layers.rows)):
        layers.rows[column] = 0


@inlined
def _move(weights: Weights, layers: Layers, column: int, row: int) -> None:
    """Put `column` at `row`. Only the embeddings that change are summed again."""
    old = layers.rows[column]
    if row != old:
        for i in range(len(layers.summed)):
            layers.summed[i] += weights.embeddings[row, i] - weights.embeddings[old, i]
        layers.rows[column] = row


@inlined
def _forward(weights: Weights, layers: Layers) -> None:
    """`ValueNetwork.forward`, from `layers.summed` to the coefficient of each curve."""
    width = len(layers.shared)
    for i in range(width):
        layers.shared[i] = _hardswish(layers.summed[i])
    _linear(weights.hidden, weights.bias, layers.shared, layers.hidden)
    for i in range(len(layers.hidden)):
        layers.hidden[i] = _hardswish(layers.hidden[i])
    for curve in range(len(layers.coefficients)):
        direct = layers.summed[width + curve]
        layers.coefficients[curve] = _dot(weights.out, curve, layers.hidden, direct)


@inlined
def _linear(matrix: Array, bias: Array, x: Array, result: Array) -> None:
    """`result = matrix @ x + bias`. Four rows at a time share their reading of `x`."""
    for i in range(0, len(result), 4):
        a, b, c, d = bias[i], bias[i + 1], bias[i + 2], bias[i + 3]
        for j in range(len(x)):
            a += matrix[i, j] * x[j]
            b += matrix[i + 1, j] * x[j]
            c += matrix[i + 2, j] * x[j]
            d += matrix[i + 3, j] * x[j]
        result[i], result[i + 1], result[i + 2], result[i + 3] = a, b, c, d


@inlined
def _dot(matrix: Array, i: int, x: Array, start: Any) -> Any:
    """`start + matrix[i] @ x`."""
    for j in range(len(x)):
        start += matrix[i, j] * x[j]
    return start


@inlined
def _hardswish(x: Any) -> Any:
    gate = x * np.float32(1 / 6) + np.float32(0.5)
    return x * min(max(gate, np.float32(0)), np.float32(1))


@inlined
def _replaces_any(options: Array) -> bool:
    bits = 0
    for option in options:
        bits |= option
    return bits & REPLACE > 0


@inlined
def _assign(target: Array, source: Array) -> None:
    for i in range(len(target)):
        target[i] = source[i]
