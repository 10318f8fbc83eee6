"""Choosing the action whose price plus learnt value is least, without listing all actions.

The search values dozens of actions per state, each differing from the last in one component. So it
runs as a compiled loop over the network's weights, which is several times faster than batching.
Columns, rows and options are those of `Effects`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch

from cbm_agents.structured.effects import Effects
from cbm_agents.structured.network import ValueNetwork
from cbm_envs.interface import Array
from cbm_envs.runtime.compiler import compiled_in_place, inlined

REPLACE, INSPECT = 1, 2  # the bits of an option
NEARLY = 1.0  # flips are tried only where acting loses less than this, a typical price
LEAST_GAIN = 1e-6  # of a flip that is kept


class Choice(NamedTuple):
    options: Array  # [state, column]
    settings: Array  # [state]
    totals: Array  # [state]: price plus value


class Menu(NamedTuple):
    """What can be chosen, and at what price."""

    taken: Array  # [row, option]: the option that is really taken
    targets: Array  # [row, option]: the row that it leads to
    prices: Array  # [row, option], without set-up costs
    alone: Array  # [row, option]: its price plus the value, if all other columns were new
    groups: Array  # [column]: its pool of set-up costs. Pool 0 holds all columns
    setups: Array  # [bit, pool]
    turns: Array  # the bits, in the order in which they are decided
    together: bool  # whether one bit renews all columns


class Weights(NamedTuple):
    """Those of a `ValueNetwork`. A code has `width` shared entries, then one per curve."""

    codes: Array  # [row, code]
    offset: Array  # [code]
    hidden: Array  # [head, width]
    bias: Array  # [head]
    out: Array  # [curve, head]
    curves: Array  # [setting, curve]


class Layers(NamedTuple):
    """The network's activations for the action on trial."""

    rows: Array  # [column]: the rows after that action
    summed: Array  # [code]: the offset plus the codes of `rows`
    shared: Array  # [width]
    hidden: Array  # [head]
    heights: Array  # [curve]


class Trial(NamedTuple):
    """The action on trial in one state, and the choice that each column has about one bit."""

    rows: Array  # [column]: the state
    options: Array  # [column]: the action
    kept: Array  # [column]: the action to go back to
    off: Array  # [column]: its option without the bit
    on: Array  # [column]: its option with the bit
    ranking: Array  # the columns that have a choice, by falling gain
    gains: Array  # in the same order
    used: Array  # [pool]: the bits that are set in it
    layers: Layers


def searcher(effects: Effects, network: ValueNetwork, rounds: int) -> Callable[[Array], Choice]:
    """A function from levels `[state, column]` to the best actions under the present weights.

    It ranks components by what each would gain alone, tries every prefix of that order, and then
    makes up to `rounds` passes of single flips. Inspections and replacements take turns.
    """
    with torch.no_grad():
        codes = network.codes()
        values = network(codes + network.offset).amin(dim=1).numpy()
    weights = Weights(
        codes=_copy(codes),
        offset=_copy(network.offset),
        hidden=_copy(network.hidden.weight),
        bias=_copy(network.hidden.bias),
        out=_copy(network.out.weight),
        curves=_copy(network.curves.T),
    )
    menu = Menu(
        taken=effects.taken,
        targets=effects.targets,
        prices=effects.prices,
        alone=effects.prices + values[effects.targets],
        groups=effects.groups,
        setups=effects.setups,
        turns=np.array([INSPECT, REPLACE, INSPECT] if len(effects.setups) > 1 else [REPLACE]),
        together=effects.together,
    )
    trial = _blank_trial(menu, weights)

    def best(levels: Array) -> Choice:
        n = len(levels)
        choice = Choice(effects.least_options(levels), np.empty(n, np.int64), np.empty(n))
        _search(menu, weights, trial, levels + effects.first, rounds, choice)
        return choice

    return best


def _copy(tensor: torch.Tensor) -> Array:
    """Torch aligns its arrays to cache lines, where NumPy does not. The search gains by that."""
    return tensor.detach().clone(memory_format=torch.contiguous_format).numpy()


def _blank_trial(menu: Menu, weights: Weights) -> Trial:
    def per_column(dtype: type = np.int64) -> Array:
        return np.zeros(len(menu.groups), dtype)

    def per_unit(n: int) -> Array:
        return _copy(torch.zeros(n, dtype=torch.float32))

    head, width = weights.hidden.shape
    layers = Layers(
        rows=per_column(),
        summed=per_unit(len(weights.offset)),
        shared=per_unit(width),
        hidden=per_unit(head),
        heights=per_unit(len(weights.out)),
    )
    return Trial(
        rows=per_column(),
        options=per_column(),
        kept=per_column(),
        off=per_column(),
        on=per_column(),
        ranking=per_column(),
        gains=per_column(float),
        used=np.zeros(menu.setups.shape[1], np.int64),
        layers=layers,
    )


@compiled_in_place
def _search(
    menu: Menu, weights: Weights, trial: Trial, rows: Array, rounds: int, choice: Choice
) -> None:
    """Improve `choice.options` in each state of `rows`, `[state, column]`, and fill in the rest."""
    for state in range(len(rows)):
        _assign(trial.rows, rows[state])
        _assign(trial.options, choice.options[state])
        _start_from_new(weights, trial.layers)
        for turn, bit in enumerate(menu.turns):
            if turn < 2 or _replaces_any(trial.options):  # which changes what inspections pay
                _decide(menu, weights, trial, bit, rounds)
        value, setting = _value(menu, weights, trial)
        choice.totals[state], choice.settings[state] = value + _price(menu, trial), setting
        _assign(choice.options[state], trial.options)


@inlined
def _decide(menu: Menu, weights: Weights, trial: Trial, bit: int, rounds: int) -> None:
    """Choose the columns in which `bit` is set."""
    n_free = _rank(menu, trial, bit)
    if not n_free:
        return
    nothing = _total(menu, weights, trial)
    best = _best_prefix(menu, weights, trial, n_free)
    if best < nothing + NEARLY and n_free > 1 and not menu.together:
        for _ in range(rounds):
            before = best
            best = _flip_columns(menu, weights, trial, n_free, best)
            best = _drop_groups(menu, weights, trial, best)
            if best == before:
                break
    if nothing <= best:
        _assign(trial.options, trial.off)


@inlined
def _rank(menu: Menu, trial: Trial, bit: int) -> int:
    """Clear `bit` everywhere. Rank the columns in which it makes a difference, and count them."""
    n_free = 0
    for column in range(len(trial.rows)):
        row, option = trial.rows[column], trial.options[column]
        off = option if menu.together else menu.taken[row, option & ~bit]
        # A repair starts without an inspection, which a new component will hardly need.
        on = menu.taken[row, REPLACE if bit == REPLACE else off | INSPECT]
        trial.options[column], trial.off[column], trial.on[column] = off, off, on
        matters = menu.together or menu.targets[row, on] != menu.targets[row, off]
        if matters and on & bit != off & bit:
            _insert(trial, n_free, column, menu.alone[row, off] - menu.alone[row, on])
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
def _best_prefix(menu: Menu, weights: Weights, trial: Trial, n_free: int) -> float:
    """Set the bit in the first k ranked columns, for the best k from 1 up. Returns the total."""
    best, length = np.inf, 0
    for k in range(1, n_free + 1):
        column = trial.ranking[k - 1]
        trial.options[column] = trial.on[column]
        if k == n_free or not menu.together:
            total = _total(menu, weights, trial)
            if total < best:
                best, length = total, k
    for column in trial.ranking[length:n_free]:
        trial.options[column] = trial.off[column]
    return best


@inlined
def _flip_columns(menu: Menu, weights: Weights, trial: Trial, n_free: int, best: float) -> float:
    """Flip the bit in each ranked column, and keep what lowers the total. Returns the total."""
    failed = (-1, -1)  # the row and option of the last flip, if it failed: its twins would too
    for column in trial.ranking[:n_free]:
        row, option = trial.rows[column], trial.options[column]
        if (row, option) == failed:
            continue
        off, on = trial.off[column], trial.on[column]
        trial.options[column] = on if option == off else off
        total = _total(menu, weights, trial)
        if total < best - LEAST_GAIN:
            best, failed = total, (-1, -1)
        else:
            trial.options[column], failed = option, (row, option)
    return best


@inlined
def _drop_groups(menu: Menu, weights: Weights, trial: Trial, best: float) -> float:
    """Likewise clear the bit in each whole group, which saves its set-up cost."""
    n_groups = len(trial.used) - 1
    if n_groups == 1:  # that would be doing nothing
        return best
    for group in range(1, n_groups + 1):
        _assign(trial.kept, trial.options)
        for column in range(len(trial.rows)):
            if menu.groups[column] == group:
                trial.options[column] = trial.off[column]
        total = _total(menu, weights, trial)
        if total < best - LEAST_GAIN:
            best = total
        else:
            _assign(trial.options, trial.kept)
    return best


@inlined
def _total(menu: Menu, weights: Weights, trial: Trial) -> float:
    return _price(menu, trial) + _value(menu, weights, trial)[0]


@inlined
def _price(menu: Menu, trial: Trial) -> float:
    """The columns' own prices, and a set-up cost for each bit and pool in which it is set."""
    price, used = 0.0, trial.used
    for pool in range(len(used)):
        used[pool] = 0
    for column in range(len(trial.rows)):
        option = trial.options[column]
        price += menu.prices[trial.rows[column], option]
        used[0] |= option
        used[menu.groups[column]] |= option
    for bit in range(len(menu.setups)):
        for pool in range(len(used)):
            price += menu.setups[bit, pool] * (used[pool] >> bit & 1)
    return price


@inlined
def _value(menu: Menu, weights: Weights, trial: Trial) -> tuple[float, int]:
    """The value after the action, at its best setting, and that setting."""
    layers = trial.layers
    for column in range(len(trial.rows)):
        _move(weights, layers, column, menu.targets[trial.rows[column], trial.options[column]])
    _forward(weights, layers)
    least, best = np.inf, 0
    for setting in range(len(weights.curves)):
        value = _dot(weights.curves, setting, layers.heights, np.float32(0))
        if value < least:
            least, best = value, setting
    return least, best


@inlined
def _start_from_new(weights: Weights, layers: Layers) -> None:
    """Row 0 is a new component's, and every new component's code is zero."""
    _assign(layers.summed, weights.offset)
    for column in range(len(layers.rows)):
        layers.rows[column] = 0


@inlined
def _move(weights: Weights, layers: Layers, column: int, row: int) -> None:
    """Put `column` at `row`. Only the codes that change are summed again."""
    old = layers.rows[column]
    if row != old:
        for i in range(len(layers.summed)):
            layers.summed[i] += weights.codes[row, i] - weights.codes[old, i]
        layers.rows[column] = row


@inlined
def _forward(weights: Weights, layers: Layers) -> None:
    """`ValueNetwork.forward`, from `layers.summed` to the height of each curve."""
    width = len(layers.shared)
    for i in range(width):
        layers.shared[i] = _hardswish(layers.summed[i])
    _linear(weights.hidden, weights.bias, layers.shared, layers.hidden)
    for i in range(len(layers.hidden)):
        layers.hidden[i] = _hardswish(layers.hidden[i])
    for curve in range(len(layers.heights)):
        direct = layers.summed[width + curve]
        layers.heights[curve] = _dot(weights.out, curve, layers.hidden, direct)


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
