"""One step of a batch of component models, in compiled code, and the tables that it reads.

The step is a function of tables, levels, actions and uniform noise, and of nothing else. Wear is
drawn by inversion, sped up by a guide table (Chen and Asau 1974). Actions are random while an agent
learns, so table look-ups and arithmetic are used in place of branches.
"""

from typing import Any, NamedTuple

import numpy as np

from cbm_envs.arrays import Array
from cbm_envs.runtime.compiler import compiled_in_place, inlined

index = np.uint64  # an unsigned index spares Numba its test for a negative one

COST, DURATION, SETUP, PREVENTIVE, CORRECTIVE = range(5)  # the first rows of an outcome
N_SLOTS = 64  # the length of a guide table, which splits [0, 1) into equal slots

# What holds for a whole step. There is one record per inspection interval.
INTERVAL = np.dtype(
    [
        ("duration", float),
        ("step_cost", float),
        ("setup_cost", float),
        ("inspection_setup_cost", float),
        ("coupled", np.int64),  # whether there are loads or tabulated shared costs
        ("inspection_row", np.int64),  # of the outcome, or -1 if the model has no such part
        ("running_row", np.int64),
        ("state_cost_row", np.int64),
        ("running_cost_row", np.int64),
    ]
)
# A component. They are listed group by group.
MEMBER = np.dtype(
    [
        ("position", index),  # its column of the levels, and that of its replace bit
        ("inspect_column", index),  # of its inspect bit; any bit, if it is never inspected
        ("first_effect", np.int64),
        ("last_level", np.int64),
        ("cell_stride", np.int64),  # its weight in the cell of the shared costs
        ("interval_stride", np.int64),  # what an interval and a load add to its row of wear
        ("load_stride", np.int64),
        ("ends_group", np.int64),
        ("group_setup_cost", float),
        ("group_inspection_setup_cost", float),
    ]
)
# What a joint option does to a component at one level: an entry of its `JointTable`.
EFFECT = np.dtype(
    [
        ("preventive", float),
        ("corrective", float),
        ("running", float),
        ("inspection", float),
        ("replaced", float),  # 1 for any maintenance, else 0
        ("inspected", float),
        ("level", np.int32),  # after any maintenance
        ("load", np.int32),
        ("wear_row", np.int64),  # of `Tables.wear`, if the interval and the total load were 0
        ("term_before", np.int32),  # times `cell_stride`, its part of the state cost's cell
        ("term_after", np.int32),  # likewise for the running cost
    ]
)
# One outcome of a wear distribution, whose `cdf` ends at exactly 1.
JUMP = np.dtype([("cdf", float), ("jump", np.int64)])


class Tables(NamedTuple):
    """All that a step reads of a model."""

    intervals: Array  # [interval] of INTERVAL
    members: Array  # [component] of MEMBER
    effects: Array  # of EFFECT: the `Results` of each kind in turn
    shared: Array  # [1 + interval, cell]: the state cost, then the running cost of each interval
    wear: Array  # [row, outcome] of JUMP
    guide: Array  # [row, slot]: an outcome no later than that of any draw in the slot


@compiled_in_place
def advance(
    levels: Array,
    actions: Array,
    noise: Array | None,
    chosen: Array | None,
    after: Array | None,
    outcome: Array,
    arrays: tuple[Array, ...],
    variants: Array | None,
) -> None:
    """Apply `actions [env, action]` to `levels [env, component]`, and fill `outcome [part, env]`.

    With repairs, `draw_repairs` has `chosen` each component's entry of the `effects`.
    With uniform `noise [env, component]`, `levels` become those of the next step. `after`, if
    given, gets the post-decision levels. `arrays` are the `Tables` of each variant, stacked, as a
    plain tuple: Numba takes a microsecond to recognise a named one. Each copy reads those of
    `variants[env]`. If that is None, all read the first, and the look-up is compiled away.
    """
    intervals, members, effects, shared, wear, guide = arrays
    tables = Tables(intervals[0], members[0], effects[0], shared[0], wear[0], guide[0])
    has_intervals, coupled = len(tables.intervals) > 1, tables.intervals[0].coupled > 0
    for env in range(index(len(levels))):
        if variants is not None:
            v = index(variants[env])
            tables = Tables(intervals[v], members[v], effects[v], shared[v], wear[v], guide[v])
            coupled = tables.intervals[0].coupled > 0
        rows_shift = has_intervals or coupled
        choice = int(actions[env, -1]) if has_intervals else 0
        interval = tables.intervals[index(choice)]
        load, state_cost, running_cost = 0, 0.0, 0.0
        if coupled:
            load, state_cost, running_cost = _coupling(env, levels, actions, chosen, choice, tables)

        setup = preventive = corrective = running = inspection = 0.0
        any_replaced = any_inspected = group_replaced = group_inspected = 0.0
        for m in range(index(len(tables.members))):
            member = tables.members[m]
            i = member.position
            effect = _effect(env, member, levels, actions, chosen, tables)
            preventive += effect.preventive
            corrective += effect.corrective
            running += effect.running
            inspection += effect.inspection
            group_replaced = max(group_replaced, effect.replaced)
            group_inspected = max(group_inspected, effect.inspected)
            if member.ends_group:
                setup += group_replaced * member.group_setup_cost
                setup += group_inspected * member.group_inspection_setup_cost
                any_replaced = max(any_replaced, group_replaced)
                any_inspected = max(any_inspected, group_inspected)
                group_replaced = group_inspected = 0.0
            if after is not None:
                after[env, i] = effect.level
            if noise is not None:
                row = effect.wear_row
                if rows_shift:
                    row += choice * member.interval_stride + load * member.load_stride
                drawn = draw(tables.wear, tables.guide, index(row), noise[env, i])
                jump = tables.wear[index(row), drawn].jump
                levels[env, i] = max(0, min(effect.level + jump, member.last_level))

        setup += any_replaced * interval.setup_cost + any_inspected * interval.inspection_setup_cost
        inspection += interval.step_cost
        own = setup + preventive + corrective + inspection + running
        outcome[COST, env] = own + state_cost + running_cost
        outcome[DURATION, env] = interval.duration
        outcome[SETUP, env] = setup
        outcome[PREVENTIVE, env] = preventive
        outcome[CORRECTIVE, env] = corrective
        _report(outcome, interval.inspection_row, env, inspection)
        _report(outcome, interval.running_row, env, running)
        _report(outcome, interval.state_cost_row, env, state_cost)
        _report(outcome, interval.running_cost_row, env, running_cost)


@inlined
def _effect(
    env: Any, member: Any, levels: Array, actions: Array, chosen: Array | None, tables: Tables
) -> Any:
    if chosen is not None:
        return tables.effects[index(member.first_effect + chosen[env, member.position])]
    level = levels[env, member.position]
    replace, inspect = int(actions[env, member.position]), int(actions[env, member.inspect_column])
    return tables.effects[index(member.first_effect + 4 * level + replace + 2 * inspect)]


@inlined
def _coupling(
    env: Any, levels: Array, actions: Array, chosen: Array | None, choice: int, tables: Tables
) -> tuple[int, float, float]:
    """What depends on all components: the total load, the state cost and the running cost."""
    load = cell_before = cell_after = 0
    for m in range(index(len(tables.members))):
        member = tables.members[m]
        effect = _effect(env, member, levels, actions, chosen, tables)
        load += effect.load
        cell_before += member.cell_stride * effect.term_before
        cell_after += member.cell_stride * effect.term_after
    shared = tables.shared
    return load, shared[0, index(cell_before)], shared[index(1 + choice), index(cell_after)]


@inlined
def draw(outcomes: Array, guide: Array, row: Any, uniform: float) -> Any:
    """The number of the first of `outcomes[row]` whose `cdf` is above `uniform`."""
    k = index(guide[row, index(int(uniform * N_SLOTS))])
    while outcomes[row, k].cdf <= uniform:  # seldom, thanks to the guide
        k += index(1)
    return k


@inlined
def _report(outcome: Array, row: int, env: Any, cost: float) -> None:
    if row >= 0:
        outcome[index(row), env] = cost


@compiled_in_place
def fill_guide(wear: Array, guide: Array) -> None:
    """Write `Tables.guide`, whose entries are bytes."""
    for row in range(len(wear)):
        k = 0
        for slot in range(N_SLOTS):
            while k < 255 and wear[row, k].cdf <= slot / N_SLOTS:
                k += 1
            guide[row, slot] = k
