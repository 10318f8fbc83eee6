"""One step of a batch of component models, in compiled code, and the tables that it reads.

Actions are random while an agent learns, so tables and arithmetic stand in for branches.
"""

from typing import Any, NamedTuple

import numpy as np

from cbm_envs.arrays import Array
from cbm_envs.runtime.compiler import compiled_in_place, inlined

index = np.uint64  # an unsigned index spares Numba its test for a negative one

COST, DURATION, SETUP, PREVENTIVE, CORRECTIVE = range(5)  # the first rows of an outcome
N_SLOTS = 64  # equal parts of [0, 1), each with its own place from which a draw is looked up

# What holds for a whole step. There is one per wait.
TERMS = np.dtype(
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
        ("cell_stride", np.int64),  # what a level adds to the cell of the shared costs
        ("wait_stride", np.int64),  # what a wait and a load add to the number of its law
        ("load_stride", np.int64),
        ("ends_group", np.int64),
        ("group_setup_cost", float),
        ("group_inspection_setup_cost", float),
    ]
)
# What two bits do to a component at one level.
EFFECT = np.dtype(
    [
        ("preventive", float),
        ("corrective", float),
        ("running", float),
        ("inspection", float),
        ("replaced", float),  # 0 or 1
        ("inspected", float),
        ("level", np.int32),  # after any replacement
        ("load", np.int32),
        ("law", np.int64),  # of its wear, if the wait and the total load were 0
    ]
)
# One outcome of a law of wear. `cdf` is the chance of it or an earlier one, and ends at exactly 1.
MOVE = np.dtype([("cdf", float), ("jump", np.int64)])


class Tables(NamedTuple):
    terms: Array  # [wait] of TERMS
    members: Array  # [component] of MEMBER
    effects: Array  # [level of a kind * replace bit * inspect bit] of EFFECT
    shared: Array  # [1 + wait, cell]: the state cost, then the running cost of each wait
    moves: Array  # [law, outcome] of MOVE
    guide: Array  # [law, slot]: an outcome no later than that of any draw in the slot


@compiled_in_place
def advance(
    levels: Array,
    actions: Array,
    noise: Array | None,
    after: Array | None,
    outcome: Array,
    arrays: tuple[Array, ...],
) -> None:
    """Apply `actions [env, action]` to `levels [env, component]`, and fill `outcome [part, env]`.

    With uniform `noise [env, component]`, `levels` become those of the next step. `after`, if
    given, gets the levels between the action and the wear. `arrays` are `Tables` as a plain tuple,
    since Numba takes a microsecond to recognise a named one.
    """
    tables = Tables(*arrays)
    has_waits, coupled = len(tables.terms) > 1, tables.terms[0].coupled > 0
    laws_shift = has_waits or coupled
    for env in range(index(len(levels))):
        wait = int(actions[env, -1]) if has_waits else 0
        terms = tables.terms[index(wait)]
        load, state_cost, running_cost = 0, 0.0, 0.0
        if coupled:
            load, state_cost, running_cost = _coupling(env, levels, actions, wait, tables)

        setup = preventive = corrective = running = inspection = 0.0
        any_replaced = any_inspected = group_replaced = group_inspected = 0.0
        for m in range(index(len(tables.members))):
            member = tables.members[m]
            i = member.position
            effect = _effect(env, member, levels, actions, tables)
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
                law = effect.law
                if laws_shift:
                    law += wait * member.wait_stride + load * member.load_stride
                jump = _draw(index(law), noise[env, i], tables)
                levels[env, i] = max(0, min(effect.level + jump, member.last_level))

        setup += any_replaced * terms.setup_cost + any_inspected * terms.inspection_setup_cost
        inspection += terms.step_cost
        own = setup + preventive + corrective + inspection + running
        outcome[COST, env] = own + state_cost + running_cost
        outcome[DURATION, env] = terms.duration
        outcome[SETUP, env] = setup
        outcome[PREVENTIVE, env] = preventive
        outcome[CORRECTIVE, env] = corrective
        _report(outcome, terms.inspection_row, env, inspection)
        _report(outcome, terms.running_row, env, running)
        _report(outcome, terms.state_cost_row, env, state_cost)
        _report(outcome, terms.running_cost_row, env, running_cost)


@inlined
def _effect(env: Any, member: Any, levels: Array, actions: Array, tables: Tables) -> Any:
    level = levels[env, member.position]
    replace, inspect = int(actions[env, member.position]), int(actions[env, member.inspect_column])
    return tables.effects[index(member.first_effect + 4 * level + 2 * replace + inspect)]


@inlined
def _coupling(
    env: Any, levels: Array, actions: Array, wait: int, tables: Tables
) -> tuple[int, float, float]:
    """What depends on all components: the total load, the state cost and the running cost."""
    load = cell_before = cell_after = 0
    for m in range(index(len(tables.members))):
        member = tables.members[m]
        effect = _effect(env, member, levels, actions, tables)
        load += effect.load
        cell_before += member.cell_stride * levels[env, member.position]
        cell_after += member.cell_stride * effect.level
    shared = tables.shared
    return load, shared[0, index(cell_before)], shared[index(1 + wait), index(cell_after)]


@inlined
def _draw(law: Any, uniform: float, tables: Tables) -> Any:
    """The jump of the first outcome whose `cdf` is above `uniform`."""
    k = index(tables.guide[law, index(int(uniform * N_SLOTS))])
    while tables.moves[law, k].cdf <= uniform:  # seldom, thanks to the guide
        k += index(1)
    return tables.moves[law, k].jump


@inlined
def _report(outcome: Array, row: int, env: Any, cost: float) -> None:
    if row >= 0:
        outcome[index(row), env] = cost


@compiled_in_place
def fill_guide(moves: Array, guide: Array) -> None:
    """Write `Tables.guide`, whose entries are bytes."""
    for law in range(len(moves)):
        k = 0
        for slot in range(N_SLOTS):
            while k < 255 and moves[law, k].cdf <= slot / N_SLOTS:
                k += 1
            guide[law, slot] = k
