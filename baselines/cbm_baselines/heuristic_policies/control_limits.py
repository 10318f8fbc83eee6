"""Control-limit policies with limits for each kind of component, evaluated many at a time.

A policy's limits are first tabulated as an urgency for each level. Acting then only looks up
urgencies, so a new kind of limit needs a field of `Limits` and its effect in `_tabulate_kind`.
"""

from typing import Any, NamedTuple

import numpy as np

from cbm_envs.interface import REPLACE, Array, Component, ComponentModel
from cbm_envs.runtime.compiler import compiled, inlined

# A component's urgency for a replacement or an inspection: it needs none; it joins one in its own
# group; it joins any; it counts towards the quorum; it needs one regardless of the quorum.
IDLE, WITH_GROUP, WITH_ANY, DUE, FORCED = range(5)


class Limits(NamedTuple):
    """The control limits of one kind of component. A limit above its last level means never.

    The inspection interval ("wait") that it asks for is piecewise linear in its level: `first_wait`
    at level 0, `last_wait` just below `preventive`, and `middle_wait` half-way. Each is an index
    into the system's intervals, or the number of steps between inspections minus one.
    """

    preventive: Any  # from this level it is due
    opportunistic: Any  # from this level it joins any replacement
    with_group: Any  # from this level it joins a replacement in its own group
    first_wait: Any
    middle_wait: Any
    last_wait: Any
    early: Any  # it joins an inspection up to this many tenths of its interval early
    watch: Any  # where levels are beliefs: from this one it is inspected, unless it is repaired
    kept: Any  # 0 abandons it: it is replaced only if that is forced


class Tables(NamedTuple):
    """Tabulated policies. A component at a level has the row `first[component] + level`."""

    replace: Array  # [rule, row]: the urgency
    inspect: Array  # [rule, row]: likewise, for the level after any replacement
    wait: Array  # [rule, row]: the inspection interval that it asks for
    quorum: Array  # [rule]
    group: Array  # [component]
    first: Array  # [component]
    renewed: Array  # [row]: the row after a replacement


def tabulate(model: ComponentModel, limits: Array, quorums: Array) -> Tables:
    """Tabulate the policies with `limits[rule, kind, field]` and `quorums[rule]`."""
    by_kind = (Limits(*own.T[..., None]) for own in limits.swapaxes(0, 1))
    parts = map(_tabulate_kind, model.kinds, by_kind)
    replace, inspect, wait = (np.hstack(x).astype(np.int32) for x in zip(*parts, strict=True))
    groups = np.array([component.group for component in model.components])
    return Tables(replace, inspect, wait, quorums.copy(), groups, *row_layout(model))


def row_layout(model: ComponentModel) -> tuple[Array, Array]:
    """`Tables.first` and `Tables.renewed`. Components of one kind share their rows."""
    first, n_rows, renewed = np.zeros(len(model.components), np.int64), 0, []
    for kind, positions in model.kinds.items():
        renewed.append(n_rows + kind.actions.next_levels[:, REPLACE])
        first[positions], n_rows = n_rows, n_rows + kind.n_levels
    return first, np.concatenate(renewed)


def _tabulate_kind(kind: Component, own: Limits) -> tuple[Array, Array, Array]:
    level, age = np.divmod(np.arange(kind.n_levels), kind.n_levels // kind.shape[0])
    reached = [level >= own.preventive, level >= own.opportunistic, level >= own.with_group]
    replace = np.select(reached, [DUE, WITH_ANY, WITH_GROUP], IDLE) * kind.replaceable * own.kept
    last = np.clip(own.preventive - 1, 1, max(1, kind.shape[0] - 2))
    along = 2 * np.minimum(level / last, 1) - 1
    end = np.where(along < 0, own.first_wait, own.last_wait)
    wait = np.rint(own.middle_wait + abs(along) * (end - own.middle_wait))
    soon = age + 1 >= (wait + 1) * (1 - own.early / 10)
    if len(kind.shape) == 1:  # the steps since an inspection are not part of the state
        inspect = FORCED * (level >= own.watch) * own.kept
    else:
        inspect = np.select([kind.must_inspect | (age >= wait), soon], [FORCED, WITH_ANY], IDLE)
    return np.where(kind.forced, FORCED, replace), inspect, wait


def act(model: ComponentModel, tables: Tables, levels: Array) -> Array:
    """Actions for `levels`, whose rows belong to the policies in turn, equally many to each."""
    n_entries = levels.shape[1] * (1 + model.inspected) + (model.waits is not None)
    actions = np.empty((len(levels), n_entries))
    _act(tables, levels, actions, model.inspected, model.waits is not None)
    return actions


@compiled
def _act(
    tables: Tables, levels: Array, actions: Array, inspected: bool, chooses_interval: bool
) -> None:
    n, run = levels.shape[1], len(levels) // len(tables.quorum)
    rows, busy = np.empty(n, np.uint64), np.empty(tables.group.max() + 1, np.bool_)
    for copy in range(len(levels)):
        rule, action = copy // run, actions[copy]
        for i in range(n):
            rows[i] = tables.first[i] + levels[copy, i]
        _choose(tables.replace[rule], tables.quorum[rule], rows, tables.group, busy, action[:n])
        if inspected or chooses_interval:
            for i in range(n):
                rows[i] = np.uint64(tables.renewed[rows[i]]) if action[i] else rows[i]
        if inspected:
            _choose(tables.inspect[rule], 1, rows, tables.group, busy, action[n:])
        elif chooses_interval:
            action[n] = tables.wait[rule, rows[0]]
            for i in range(1, n):
                action[n] = min(action[n], tables.wait[rule, rows[i]])


@inlined
def _choose(
    urgency: Array, quorum: int, rows: Array, group: Array, busy: Array, bits: Array
) -> None:
    """Write the `bits` of who takes part. None does unless one is forced or a quorum is due."""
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
