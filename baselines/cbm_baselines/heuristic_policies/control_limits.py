"""Rules with limits of each component's own: what they are, and how many of them act at once."""

from typing import Any, NamedTuple

import numpy as np

from cbm_envs.interface import Array, Component, ComponentModel
from cbm_envs.runtime.compiler import compiled, inlined

# How urgent a task is for a component.
IDLE, WITH_GROUP, WITH_ANY, DUE, FORCED = range(5)


class Limits(NamedTuple):
    """One kind of component's part of a rule. A threshold above its last level means never.

    The wait that it asks for falls or rises in straight lines, from level 0 through half-way to
    the last level below `preventive`. It is the index of a wait, or the steps between inspections
    less one.
    """

    preventive: Any  # from this level it is due
    opportunistic: Any  # from this level it joins any replacement
    with_group: Any  # from this level it joins a replacement in its own group
    first_wait: Any
    middle_wait: Any
    last_wait: Any
    early: Any  # it joins an inspection up to this many tenths of its wait early
    watch: Any  # where levels are beliefs: from this one it is inspected, unless it is repaired
    kept: Any  # 0 gives it up: it is replaced only if it must be


class Tables(NamedTuple):
    """Several rules. A component at a level has the row `first[component] + level`."""

    replace: Array  # [rule, row]: the urgency
    inspect: Array  # [rule, row]: likewise, for the level after any replacement
    wait: Array  # [rule, row]
    quorum: Array  # [rule]
    first: Array  # [component]
    group: Array  # [component]
    renewed: Array  # [row]: the row after a replacement


def tabulate(model: ComponentModel, limits: Array, quorums: Array) -> Tables:
    """For `limits[rule, kind, field]`."""
    first, rows, parts, renewed = np.zeros(len(model.components), np.int64), 0, [], []
    for number, (kind, positions) in enumerate(model.kinds.items()):
        parts.append(_tabulate_kind(kind, Limits(*limits[:, number].T[..., None])))
        renewed.append(rows + kind.replaced_to)
        first[positions], rows = rows, rows + kind.n_levels
    replace, inspect, wait = (np.hstack(x).astype(np.int32) for x in zip(*parts, strict=True))
    groups = np.array([component.group for component in model.components])
    return Tables(replace, inspect, wait, quorums.copy(), first, groups, np.concatenate(renewed))


def _tabulate_kind(kind: Component, own: Limits) -> tuple[Array, Array, Array]:
    level, age = np.divmod(np.arange(kind.n_levels), kind.n_levels // kind.shape[0])
    reached = [level >= own.preventive, level >= own.opportunistic, level >= own.with_group]
    replace = np.select(reached, [DUE, WITH_ANY, WITH_GROUP], IDLE) * kind.replaceable * own.kept
    last = np.clip(own.preventive - 1, 1, max(1, kind.shape[0] - 2))
    along = 2 * np.minimum(level / last, 1) - 1
    end = np.where(along < 0, own.first_wait, own.last_wait)
    wait = np.rint(own.middle_wait + abs(along) * (end - own.middle_wait))
    soon = age + 1 >= (wait + 1) * (1 - own.early / 10)
    if len(kind.shape) == 1:  # no steps are counted
        inspect = FORCED * (level >= own.watch) * own.kept
    else:
        inspect = np.select([kind.must_inspect | (age >= wait), soon], [FORCED, WITH_ANY], IDLE)
    return np.where(kind.forced, FORCED, replace), inspect, wait


def act(model: ComponentModel, tables: Tables, levels: Array) -> Array:
    """Actions for `levels`, whose rows the rules share out in equal runs."""
    n_entries = levels.shape[1] * (1 + model.inspected) + (model.waits is not None)
    actions = np.empty((len(levels), n_entries))
    _act(tables, levels, actions, model.inspected, model.waits is not None)
    return actions


@compiled
def _act(tables: Tables, levels: Array, actions: Array, inspected: bool, waits: bool) -> None:
    n, run = levels.shape[1], len(levels) // len(tables.quorum)
    rows, busy = np.empty(n, np.uint64), np.empty(tables.group.max() + 1, np.bool_)
    for copy in range(len(levels)):
        rule, action = copy // run, actions[copy]
        for i in range(n):
            rows[i] = tables.first[i] + levels[copy, i]
        _choose(tables.replace[rule], tables.quorum[rule], rows, tables.group, busy, action[:n])
        if inspected or waits:
            for i in range(n):
                rows[i] = np.uint64(tables.renewed[rows[i]]) if action[i] else rows[i]
        if inspected:
            _choose(tables.inspect[rule], 1, rows, tables.group, busy, action[n:])
        elif waits:
            action[n] = tables.wait[rule, rows[0]]
            for i in range(1, n):
                action[n] = min(action[n], tables.wait[rule, rows[i]])


@inlined
def _choose(
    urgency: Array, quorum: int, rows: Array, group: Array, busy: Array, bits: Array
) -> None:
    """A task is done if it is forced on any component, or if a quorum of them is due."""
    votes = 0
    for row in rows:
        votes += (urgency[row] == DUE) + quorum * (urgency[row] == FORCED)
    if votes < quorum:
        bits[:] = 0
        return
    busy[:] = False
    for i in range(len(rows)):
        busy[group[i]] |= urgency[rows[i]] >= WITH_ANY
    for i in range(len(rows)):
        bits[i] = urgency[rows[i]] >= (WITH_GROUP if busy[group[i]] else WITH_ANY)
