"""The compiled search of a `GreedyPolicy`: coordinate descent over joint actions, with restarts.

Set-up costs make it expensive to act on one component alone, so single changes would never reach a
joint action. The search therefore descends from several starts: doing only what is forced, and
doing all that would pay without set-up costs, in the whole system or in one group. Under a
capacity, a start keeps the work that gains most, and further work takes the place of the weakest.

Options and pools are those of `StackedActions`, and rows are those of `PostDecisionRows`.
"""

from typing import Any, NamedTuple

import numpy as np

from cbm_envs.interface import Array
from cbm_envs.learning.actions import StackedActions
from cbm_envs.runtime.compiler import compiled, inlined

NO_POOL, WHOLE_SYSTEM = -1, 0  # the pools of groups count from 1
NOBODY = -1
MAX_PASSES = 4


class Numbering(NamedTuple):
    """What it takes to find the row to which an action leads."""

    actions: StackedActions  # whose `costs` include the running costs
    tasks: Array  # [level, option]: 1 if it maintains, plus 2 if it inspects
    work: Array  # [level, option]: the units of capacity that it uses
    capacity: int
    first_rows: Array  # [level, option]: its row if the coupling variable is 0
    strides: Array  # [component]: what each further value of that variable adds to the row
    contributions: Array  # [level]: to the total in the coupling variable
    n_totals: int


class RowValues(NamedTuple):
    own: Array  # [row]
    embeddings: Array  # [row, entry]
    probabilities: Array  # [row]: that the component contributes 1 at the next step
    state_costs: Array  # [total], or empty unless the state cost is a function of a count


class Head(NamedTuple):
    """The function of the sum of embeddings. Most fields are those of `Values`."""

    centre: Array
    linear: Array
    quadratic: Array
    hidden_weights: Array  # [entry, unit]
    thresholds: Array
    output_weights: Array
    step_costs: Array  # [interval]: the fixed cost of a step, minus the credit for its duration
    discounts: Array  # [interval]
    radius: float


class _Trial(NamedTuple):
    """The candidate action in one state, and scratch space to value it."""

    levels: Array  # [component], among those of all kinds
    options: Array
    interval: Array  # [1]
    gains: Array  # [component]: what its work saves in a start
    used: Array  # [pool]: the tasks that are done in it
    pooled: Array
    hidden: Array
    rows: Array
    counts: Array  # [2, total]


@compiled
def search(
    levels: Array, index: Numbering, rows: RowValues, head: Head, options: Array, intervals: Array
) -> None:
    """Fill in the best `options` and `intervals` found for each state of `levels`."""
    n, n_pools = levels.shape[1], index.actions.setups.shape[1]
    trial = _Trial(
        np.zeros(n, np.int64),
        np.zeros(n, np.int64),
        np.zeros(1, np.int64),
        np.zeros(n),
        np.zeros(n_pools, np.int64),
        np.empty_like(head.centre),
        np.empty_like(head.thresholds),
        np.zeros(n, np.int64),
        np.zeros((2, n + 2)),
    )
    for state in range(len(levels)):
        for i in range(n):
            trial.levels[i] = index.actions.first[i] + levels[state, i]
        best = np.inf
        for pool in range(NO_POOL, n_pools if n_pools > 2 else 1):
            trial.interval[0] = _best_interval(trial, pool, index, rows, head)
            if _start(trial, pool, index, rows) or pool == NO_POOL:
                total = _descend(trial, index, rows, head)
                if total < best:
                    best, intervals[state] = total, trial.interval[0]
                    for i in range(n):
                        options[state, i] = trial.options[i]


@compiled
def next_state_costs(post_rows: Array, rows: RowValues) -> Array:
    """The expected state cost of the next step, after each of `post_rows [n, component]`."""
    costs, counts = np.empty(len(post_rows)), np.zeros((2, post_rows.shape[1] + 2))
    for state in range(len(post_rows)):
        costs[state] = _next_state_cost(post_rows[state], rows, counts)
    return costs


@inlined
def _next_state_cost(post_rows: Array, rows: RowValues, counts: Array) -> float:
    """The count has a Poisson binomial distribution, which is built one component at a time.

    `counts[n % 2, 1 + k]` is the probability that k of the first n possible contributors count.
    """
    if not len(rows.state_costs):
        return 0.0
    u = np.uint64  # an unsigned index needs no check for wrapping around
    n, total = 0, 0.0
    counts[0, 1] = 1
    for i in range(len(post_rows)):
        p = rows.probabilities[post_rows[i]]
        if p > 0:
            old, new = u(n % 2), u(1 - n % 2)
            n += 1
            counts[old, n + 1] = 0
            for k in range(u(n + 1)):
                counts[new, k + u(1)] = p * counts[old, k] + (1 - p) * counts[old, k + u(1)]
    for count in range(n + 1):
        total += counts[n % 2, 1 + count] * rows.state_costs[count]
    return total


@inlined
def _best_interval(trial: _Trial, pool: int, index: Numbering, rows: RowValues, head: Head) -> int:
    """A longer interval calls for more replacements, so each is tried with a start of its own."""
    best, least = 0, np.inf
    for interval in range(len(head.step_costs) if len(head.step_costs) > 1 else 0):
        trial.interval[0] = interval
        _start(trial, pool, index, rows)
        total = _total(trial, index, rows, head)
        if total < least:
            best, least = interval, total
    return best


@inlined
def _start(trial: _Trial, pool: int, index: Numbering, rows: RowValues) -> bool:
    """Give each component of `pool` its best option by itself. Returns whether any chose to act."""
    # Gains are judged at the load with all replaced: one new component alone might not last.
    actions = index.actions
    for i in range(len(trial.levels)):
        trial.options[i] = actions.taken[trial.levels[i], 1]
    coupling = _coupling(trial, index)
    for i in range(len(trial.levels)):
        level, least, least_without_work = trial.levels[i], np.inf, np.inf
        trial.options[i] = actions.taken[level, 0]
        in_pool = pool in (WHOLE_SYSTEM, actions.groups[i])
        for asked in range(actions.taken.shape[1] if in_pool else 0):
            option = actions.taken[level, asked]
            own = actions.costs[level, option] + rows.own[row_of(i, level, option, coupling, index)]
            if len(rows.state_costs):  # to escape a penalty may take several replacements at once
                own -= rows.state_costs[0] * _contribution(i, level, option, index)
            if own < least:
                least, trial.options[i] = own, option
            if not index.work[level, option]:
                least_without_work = min(least_without_work, own)
        trial.gains[i] = least_without_work - least if in_pool else 0
    if index.capacity < len(trial.levels):
        _cut_to_capacity(trial, index)
    acts = False
    for i in range(len(trial.levels)):
        acts |= trial.options[i] != actions.taken[trial.levels[i], 0]
    return acts


@inlined
def _cut_to_capacity(trial: _Trial, index: Numbering) -> None:
    """Drop the work of the least `gains`."""
    for _ in range(_work(trial, index) - index.capacity):
        dropped, least = 0, np.inf
        for i in range(len(trial.levels)):
            if index.work[trial.levels[i], trial.options[i]] and trial.gains[i] <= least:
                dropped, least = i, trial.gains[i]
        trial.options[dropped] = _without_work(dropped, trial, index)


@inlined
def _descend(trial: _Trial, index: Numbering, rows: RowValues, head: Head) -> float:
    """Change the interval or one component's option, for as long as that helps."""
    best = _total(trial, index, rows, head)
    for _ in range(MAX_PASSES):
        before = best
        for step in (1, -1):
            while 0 <= trial.interval[0] + step < len(head.step_costs):
                trial.interval[0] += step
                total = _total(trial, index, rows, head)
                if not total < best:
                    trial.interval[0] -= step
                    break
                best = total
        weakest = _weakest(trial, index, rows, head)
        for i in range(len(trial.levels)):
            if not _is_duplicate(trial, i):
                total = _improve(i, weakest, best, trial, index, rows, head)
                if total < best:
                    best, weakest = total, _weakest(trial, index, rows, head)
        if best == before:
            break
    return best


@inlined
def _improve(
    i: int, weakest: int, best: float, trial: _Trial, index: Numbering, rows: RowValues, head: Head
) -> float:
    """Give component `i` its best option, if need be at the cost of the `weakest` one's work."""
    level, first, theirs = trial.levels[i], trial.options[i], trial.options[weakest]
    kept, displaces = first, False
    for option in range(index.work.shape[1]):
        if option != first and index.actions.taken[level, option] == option:
            exceeds = weakest != NOBODY and index.work[level, option] > index.work[level, first]
            if exceeds:
                trial.options[weakest] = _without_work(weakest, trial, index)
            trial.options[i] = option
            total = _total(trial, index, rows, head)
            if total < best:
                best, kept, displaces = total, option, exceeds
            if exceeds:
                trial.options[weakest] = theirs
    trial.options[i] = kept
    if displaces:
        trial.options[weakest] = _without_work(weakest, trial, index)
    return best


@inlined
def _weakest(trial: _Trial, index: Numbering, rows: RowValues, head: Head) -> int:
    """The component whose work would be missed least, or `NOBODY` unless more would not fit."""
    weakest, least, n = NOBODY, np.inf, len(trial.levels)
    for i in range(n if index.capacity < n and _work(trial, index) == index.capacity else 0):
        option = trial.options[i]
        if index.work[trial.levels[i], option]:
            trial.options[i] = _without_work(i, trial, index)
            total = _total(trial, index, rows, head)
            if weakest == NOBODY or total < least:
                weakest, least = i, total
            trial.options[i] = option
    return weakest


@inlined
def _work(trial: _Trial, index: Numbering) -> int:
    work = 0
    for i in range(len(trial.levels)):
        work += index.work[trial.levels[i], trial.options[i]]
    return work


@inlined
def _without_work(i: int, trial: _Trial, index: Numbering) -> Any:
    """The option that does no maintenance by choice, and keeps any inspection."""
    level, taken = trial.levels[i], index.actions.taken
    inspects = index.tasks[level, trial.options[i]] >> 1
    return taken[level, inspects * (taken.shape[1] // 2)]


@inlined
def _is_duplicate(trial: _Trial, i: int) -> bool:
    """Whether an earlier component is just like this one, so that its changes have been tried."""
    found = False
    for j in range(i):
        found |= (trial.levels[j] == trial.levels[i]) & (trial.options[j] == trial.options[i])
    return found


@inlined
def _coupling(trial: _Trial, index: Numbering) -> int:
    """The value of the coupling variable under the candidate action."""
    coupling: int = trial.interval[0] * index.n_totals
    for i in range(len(trial.levels) if index.n_totals > 1 else 0):
        coupling += _contribution(i, trial.levels[i], trial.options[i], index)
    return coupling


@inlined
def _contribution(i: int, level: int, option: int, index: Numbering) -> Any:
    return index.contributions[index.actions.first[i] + index.actions.post_levels[level, option]]


@inlined
def row_of(i: Any, level: Any, option: Any, coupling: Any, index: Numbering) -> Any:
    """The row to which `option` takes component `i`. Outside compiled code, arrays broadcast."""
    return index.first_rows[level, option] + coupling * index.strides[i]


@inlined
def _total(trial: _Trial, index: Numbering, rows: RowValues, head: Head) -> float:
    """The immediate cost of the candidate action, plus its post-decision value."""
    pooled, used, coupling = trial.pooled, trial.used, _coupling(trial, index)
    actions, setups = index.actions, index.actions.setups
    total: float = head.step_costs[trial.interval[0]]
    for pool in range(len(used)):
        used[pool] = 0
    for d in range(len(pooled)):
        pooled[d] = -head.centre[d]
    for i in range(len(trial.levels)):
        level, option = trial.levels[i], trial.options[i]
        row = np.uint64(row_of(i, level, option, coupling, index))
        total += actions.costs[level, option] + rows.own[row]
        trial.rows[i] = row
        used[WHOLE_SYSTEM] |= index.tasks[level, option]
        used[actions.groups[i]] |= index.tasks[level, option]
        for d in range(len(pooled)):
            pooled[d] += rows.embeddings[row, d]
    for pool in range(len(used)):
        total += setups[0, pool] * (used[pool] & 1) + setups[1, pool] * (used[pool] >> 1)
    total += head.discounts[trial.interval[0]] * _next_state_cost(trial.rows, rows, trial.counts)
    return float(total + _forward(pooled, trial.hidden, head))


@inlined
def _forward(pooled: Array, hidden: Array, head: Head) -> float:
    """The quadratic and the layer of ReLU units, at the centred sum of embeddings."""
    total = squared_norm = np.float32(0)
    for d in range(len(pooled)):
        squared_norm += pooled[d] * pooled[d]
    scale = np.float32(1 / max(np.sqrt(squared_norm) / head.radius, 1))
    for d in range(len(pooled)):
        pooled[d] *= scale
    for unit in range(len(hidden)):
        hidden[unit] = -head.thresholds[unit]
    for d in range(len(pooled)):
        own, slope = pooled[d], head.linear[d]
        for e in range(len(pooled)):
            slope += head.quadratic[d, e] * pooled[e]
        total += slope * own
        for unit in range(len(hidden)):
            hidden[unit] += head.hidden_weights[d, unit] * own
    for unit in range(len(hidden)):
        total += head.output_weights[unit] * max(hidden[unit], np.float32(0))
    return float(total)
