"""The compiled search of a `GreedyPolicy`.

Set-up costs make acting alone dear, so single changes would never start a joint action. The search
therefore descends from several starts: doing the least, and doing all that would pay if set-ups
were free, in the whole system or in one group.
"""

from typing import NamedTuple

import numpy as np

from cbm_envs.interface import Array
from cbm_envs.runtime.compiler import compiled, inlined

NOBODY, EVERYBODY = -1, 0  # beside the groups, which count from 1
MAX_PASSES = 4


class Rules(NamedTuple):
    """What actions do. An option is a replace bit plus twice an inspect bit."""

    first: Array  # [component]: where its levels begin among all kinds'
    first_rows: Array  # [component]
    sizes: Array  # [component]
    groups: Array  # [component]
    options: Array  # [level, option]: the one that is really taken
    post_states: Array  # [level, option]
    prices: Array  # [level, option]
    tallies: Array  # [level]
    setups: Array  # [replace or inspect, the system and then each group]
    n_totals: int
    n_signals: int


class Rows(NamedTuple):
    values: Array  # [row]
    codes: Array  # [row, code]
    probabilities: Array  # [row]: that the next tally is 1
    state_costs: Array  # [total tally], or empty if that is not how the next state's cost is found


class Head(NamedTuple):
    centre: Array
    linear: Array
    pairs: Array
    ramps: Array  # [code, ramp]
    bends: Array
    heights: Array
    times: Array  # [wait]: the cost of a step, less the price of its time
    keeps: Array  # [wait]: the discount over it
    reach: float


class _Trial(NamedTuple):
    """An action, and room to value it."""

    levels: Array  # [component], among all kinds'
    options: Array
    wait: Array  # [1]
    used: Array  # [pool]: the bits that are set in it
    code: Array
    hidden: Array
    rows: Array
    law: Array  # [2, total tally]


@compiled
def search(
    levels: Array, rules: Rules, rows: Rows, head: Head, options: Array, waits: Array
) -> None:
    n, n_pools = levels.shape[1], rules.setups.shape[1]
    trial = _Trial(
        np.zeros(n, np.int64),
        np.zeros(n, np.int64),
        np.zeros(1, np.int64),
        np.zeros(n_pools, np.int64),
        np.empty_like(head.centre),
        np.empty_like(head.bends),
        np.zeros(n, np.int64),
        np.zeros((2, n + 2)),
    )
    for state in range(len(levels)):
        for i in range(n):
            trial.levels[i] = rules.first[i] + levels[state, i]
        best = np.inf
        for eager in range(NOBODY, n_pools if n_pools > 2 else 1):
            trial.wait[0] = _best_wait(trial, eager, rules, rows, head)
            if _begin(trial, eager, rules, rows) or eager == NOBODY:
                total = _descend(trial, rules, rows, head)
                if total < best:
                    best, waits[state] = total, trial.wait[0]
                    for i in range(n):
                        options[state, i] = trial.options[i]


@compiled
def next_state_costs(taken: Array, rows: Rows) -> Array:
    """The expected cost of the next state, from each of the rows `taken`, `[n, component]`."""
    costs, law = np.empty(len(taken)), np.zeros((2, taken.shape[1] + 2))
    for state in range(len(taken)):
        costs[state] = _next_state_cost(taken[state], rows, law)
    return costs


@inlined
def _next_state_cost(taken: Array, rows: Rows, law: Array) -> float:
    """`law[n % 2, 1 + k]` is the chance that k of the first n uncertain components tally."""
    if not len(rows.state_costs):
        return 0.0
    u = np.uint64
    n, total = 0, 0.0
    law[0, 1] = 1
    for i in range(len(taken)):
        probability = rows.probabilities[taken[i]]
        if probability > 0:
            old, new = u(n % 2), u(1 - n % 2)
            n += 1
            law[old, n + 1] = 0
            for k in range(u(n + 1)):
                law[new, k + u(1)] = (
                    probability * law[old, k] + (1 - probability) * law[old, k + u(1)]
                )
    for count in range(n + 1):
        total += law[n % 2, 1 + count] * rows.state_costs[count]
    return total


@inlined
def _best_wait(trial: _Trial, eager: int, rules: Rules, rows: Rows, head: Head) -> int:
    """A longer wait calls for more replacements, so each is tried with a start of its own."""
    best, least = 0, np.inf
    for wait in range(len(head.times) if len(head.times) > 1 else 0):
        trial.wait[0] = wait
        _begin(trial, eager, rules, rows)
        total = _total(trial, rules, rows, head)
        if total < least:
            best, least = wait, total
    return best


@inlined
def _begin(trial: _Trial, eager: int, rules: Rules, rows: Rows) -> bool:
    """Set the options of a start; whether they do more than the least."""
    # Gains are judged at the load with all replaced: one new component alone might not last.
    for i in range(len(trial.levels)):
        trial.options[i] = rules.options[trial.levels[i], 1]
    signal, acts = _signal(trial, rules), False
    for i in range(len(trial.levels)):
        level, least = trial.levels[i], np.inf
        trial.options[i] = rules.options[level, 0]
        for asked in range(rules.options.shape[1] if eager in (EVERYBODY, rules.groups[i]) else 0):
            option = rules.options[level, asked]
            own = rules.prices[level, option] + rows.values[_row(i, level, option, signal, rules)]
            if len(rows.state_costs):  # to escape a penalty may take several replacements at once
                own -= (
                    rows.state_costs[0]
                    * rules.tallies[rules.first[i] + rules.post_states[level, option]]
                )
            if own < least:
                least, trial.options[i] = own, option
        acts |= trial.options[i] != rules.options[level, 0]
    return acts


@inlined
def _descend(trial: _Trial, rules: Rules, rows: Rows, head: Head) -> float:
    """Change the wait or one component's option, for as long as that helps."""
    best = _total(trial, rules, rows, head)
    for _ in range(MAX_PASSES):
        before = best
        for step in (1, -1):
            while 0 <= trial.wait[0] + step < len(head.times):
                trial.wait[0] += step
                total = _total(trial, rules, rows, head)
                if not total < best:
                    trial.wait[0] -= step
                    break
                best = total
        for i in range(len(trial.levels)):
            kept = first = trial.options[i]
            for option in range(0 if _has_twin(trial, i) else rules.options.shape[1]):
                if option != first and rules.options[trial.levels[i], option] == option:
                    trial.options[i] = option
                    total = _total(trial, rules, rows, head)
                    if total < best:
                        best, kept = total, option
            trial.options[i] = kept
        if best == before:
            break
    return best


@inlined
def _has_twin(trial: _Trial, i: int) -> bool:
    """Whether an earlier component is just like this one, so that its changes have been tried."""
    found = False
    for j in range(i):
        found |= (trial.levels[j] == trial.levels[i]) & (trial.options[j] == trial.options[i])
    return found


@inlined
def _signal(trial: _Trial, rules: Rules) -> int:
    signal: int = trial.wait[0] * rules.n_totals
    for i in range(len(trial.levels) if rules.n_totals > 1 else 0):
        signal += rules.tallies[
            rules.first[i] + rules.post_states[trial.levels[i], trial.options[i]]
        ]
    return signal


@inlined
def _row(i: int, level: int, option: int, signal: int, rules: Rules) -> int:
    mode = (option >> 1) * rules.n_signals + signal
    row: int = rules.first_rows[i] + mode * rules.sizes[i] + rules.post_states[level, option]
    return row


@inlined
def _total(trial: _Trial, rules: Rules, rows: Rows, head: Head) -> float:
    """The price of the trial's action, plus the value of where it leads."""
    code, used, signal = trial.code, trial.used, _signal(trial, rules)
    total: float = head.times[trial.wait[0]]
    for pool in range(len(used)):
        used[pool] = 0
    for d in range(len(code)):
        code[d] = -head.centre[d]
    for i in range(len(trial.levels)):
        level, option = trial.levels[i], trial.options[i]
        row = np.uint64(_row(i, level, option, signal, rules))
        total += rules.prices[level, option] + rows.values[row]
        trial.rows[i] = row
        used[EVERYBODY] |= option
        used[rules.groups[i]] |= option
        for d in range(len(code)):
            code[d] += rows.codes[row, d]
    for pool in range(len(used)):
        total += rules.setups[0, pool] * (used[pool] & 1) + rules.setups[1, pool] * (
            used[pool] >> 1
        )
    total += head.keeps[trial.wait[0]] * _next_state_cost(trial.rows, rows, trial.law)
    return float(total + _forward(code, trial.hidden, head))


@inlined
def _forward(code: Array, hidden: Array, head: Head) -> float:
    total = length = np.float32(0)
    for d in range(len(code)):
        length += code[d] * code[d]
    scale = np.float32(1 / max(np.sqrt(length) / head.reach, 1))
    for d in range(len(code)):
        code[d] *= scale
    for ramp in range(len(hidden)):
        hidden[ramp] = -head.bends[ramp]
    for d in range(len(code)):
        own, slope = code[d], head.linear[d]
        for e in range(len(code)):
            slope += head.pairs[d, e] * code[e]
        total += slope * own
        for ramp in range(len(hidden)):
            hidden[ramp] += head.ramps[d, ramp] * own
    for ramp in range(len(hidden)):
        total += head.heights[ramp] * max(hidden[ramp], np.float32(0))
    return float(total)
