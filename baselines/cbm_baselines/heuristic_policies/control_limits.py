"""Control-limit policies with limits for each kind of component, evaluated many at a time.

A policy's limits are first tabulated: an urgency, an option and a rank for each level. Acting then
only looks these up, so a new kind of limit needs a field of `Limits` and its effect in
`_tabulate_kind`.
"""

from typing import Any, NamedTuple

import numpy as np

from cbm_envs.interface import FIRST_REPAIR, NOTHING, REPLACE, Array, Component, ComponentModel
from cbm_envs.runtime.compiler import compiled, inlined

# A component's urgency for maintenance or an inspection: it needs none; it joins one in its own
# group; it joins any; it counts towards the quorum; it needs one regardless of the quorum.
IDLE, WITH_GROUP, WITH_ANY, DUE, FORCED = range(5)
WORN_OUT = 10  # what its last level adds to a component's priority


class Limits(NamedTuple):
    """The control limits of one kind of component. A limit above its last level means never.

    The inspection interval ("wait") that it asks for is piecewise linear in its level: `first_wait`
    at level 0, `last_wait` just below `preventive`, and `middle_wait` half-way. Each is an index
    into the system's intervals, or the number of steps between inspections minus one.

    The limits that have defaults matter only with repairs, or with a capacity.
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
    repair_from: Any = 0  # the repair band: from this level it is repaired rather than replaced,
    repair_below: Any = 0  # up to the level below this one
    repair: Any = FIRST_REPAIR  # the option with which it is repaired
    priority: Any = 0  # for the capacity, when new. Wear adds up to `WORN_OUT`
    failed_priority: Any = WORN_OUT  # its priority once it has failed


def n_limits(model: ComponentModel) -> int:
    """How many of the fields of `Limits` can matter in this model."""
    unused = 0 if model.has_repairs or model.capacity_binds else len(Limits._field_defaults)
    return len(Limits._fields) - unused


class Tables(NamedTuple):
    """Tabulated policies. A component at a level has the row `first[component] + level`."""

    maintain: Array  # [rule, row]: the urgency
    option: Array  # [rule, row]: how it is maintained, if it is
    rank: Array  # [rule, row]: the lowest are maintained if the capacity does not serve all
    inspect: Array  # [rule, row]: the urgency, for the level after any maintenance
    wait: Array  # [rule, row]: the inspection interval that it asks for
    quorum: Array  # [rule]
    group: Array  # [component]
    first: Array  # [component]
    after: Array  # [row, option]: the likeliest row after maintenance
    capacity: int


def tabulate(model: ComponentModel, limits: Array, quorums: Array) -> Tables:
    """Tabulate the policies with `limits[rule, kind, field]` and `quorums[rule]`."""
    by_kind = (Limits(*own.T[..., None]) for own in limits.swapaxes(0, 1))
    parts = map(_tabulate_kind, model.kinds, by_kind)
    maintain, option, priority, inspect, wait = map(np.hstack, zip(*parts, strict=True))
    rank = np.zeros_like(option)
    if model.capacity_binds:  # rows never tie, so the order of identical components has no effect
        rank = np.argsort(-priority, axis=1, kind="stable").argsort(axis=1)
    by_row = [x.astype(np.int32) for x in (maintain, option, rank, inspect, wait)]
    groups, first = np.array([component.group for component in model.components]), first_rows(model)
    after = by_option([first[at[0]] + _likeliest_levels(x) for x, at in model.kinds.items()])
    return Tables._make(
        [*by_row, quorums.copy(), groups, first, after, model.capacity or len(first)]
    )


def first_rows(model: ComponentModel) -> Array:
    """`Tables.first`. Components of one kind share their rows."""
    first, n_rows = np.zeros(len(model.components), np.int64), 0
    for kind, positions in model.kinds.items():
        first[positions], n_rows = n_rows, n_rows + kind.n_levels
    return first


def by_option(tables: list[Array]) -> Array:
    """Each kind's table `[level, option, ...]` as one of `[row, option, ...]`."""
    options = np.arange(max(table.shape[1] for table in tables))
    return np.concatenate([table.take(options, axis=1, mode="clip") for table in tables])


def _likeliest_levels(kind: Component) -> Array:
    table = kind.actions
    return np.take_along_axis(table.targets, table.probabilities.argmax(2)[..., None], 2)[..., 0]


def _tabulate_kind(kind: Component, own: Limits) -> tuple[Array, ...]:
    """The urgency, option, priority, urgency of inspection and interval, each `[rule, level]`."""
    rows = np.arange(kind.n_levels)
    level, age = np.divmod(rows, kind.n_levels // kind.shape[0])
    in_band = (level >= own.repair_from) & (level < own.repair_below) & ~kind.failed
    option = np.where(in_band & bool(kind.repairs), own.repair, REPLACE)
    reached = [level >= own.preventive, level >= own.opportunistic, level >= own.with_group]
    urgency = np.select(reached, [DUE, WITH_ANY, WITH_GROUP], IDLE) * own.kept
    urgency = np.where(kind.forced, FORCED, urgency * kind.actions.allowed[rows, option])
    worn = own.priority + WORN_OUT * level / max(1, kind.shape[0] - 1)
    priority = np.where(kind.failed, own.failed_priority, worn)
    last = np.clip(own.preventive - 1, 1, max(1, kind.shape[0] - 2))
    along = 2 * np.minimum(level / last, 1) - 1
    end = np.where(along < 0, own.first_wait, own.last_wait)
    wait = np.rint(own.middle_wait + abs(along) * (end - own.middle_wait))
    soon = age + 1 >= (wait + 1) * (1 - own.early / 10)
    if len(kind.shape) == 1:  # the steps since an inspection are not part of the state
        inspect = FORCED * (level >= own.watch) * own.kept
    else:
        inspect = np.select([kind.must_inspect | (age >= wait), soon], [FORCED, WITH_ANY], IDLE)
    return tuple(np.broadcast_arrays(urgency, option, priority, inspect, wait))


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
        _choose(tables.maintain[rule], tables.quorum[rule], rows, tables.group, busy, action[:n])
        if tables.capacity < n:
            _keep_to(tables.capacity, tables.maintain[rule], tables.rank[rule], rows, action)
        if tables.after.shape[1] > FIRST_REPAIR:
            for i in range(n):
                action[i] *= tables.option[rule, rows[i]]
        if inspected or chooses_interval:
            for i in range(n):
                rows[i] = np.uint64(tables.after[rows[i], np.uint64(action[i])])
        if inspected:
            _choose(tables.inspect[rule], 1, rows, tables.group, busy, action[n:])
        elif chooses_interval:
            action[n] = tables.wait[rule, rows[0]]
            for i in range(1, n):
                action[n] = min(action[n], tables.wait[rule, rows[i]])


@inlined
def _keep_to(capacity: int, urgency: Array, rank: Array, rows: Array, bits: Array) -> None:
    """Clear the `bits` of the highest ranks, until those that are not forced fit the capacity."""
    while True:
        n_asked, last = 0, 0
        for i in range(len(rows)):
            if bits[i] and urgency[rows[i]] != FORCED:
                if n_asked == 0 or rank[rows[i]] >= rank[rows[last]]:
                    last = i
                n_asked += 1
        if n_asked <= capacity:
            return
        bits[last] = NOTHING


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
