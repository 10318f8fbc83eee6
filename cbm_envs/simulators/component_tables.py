"""A `ComponentModel` as the tables that the compiled step reads."""

import math
from typing import NamedTuple

import numpy as np

from cbm_envs.arrays import Array
from cbm_envs.models.actions import REPLACE
from cbm_envs.models.components import Component, ComponentModel
from cbm_envs.runtime.memory import require_memory
from cbm_envs.simulators.component_step import (
    EFFECT,
    INTERVAL,
    JUMP,
    MEMBER,
    N_SLOTS,
    Tables,
    fill_guide,
)
from cbm_envs.simulators.maintenance_step import list_results
from cbm_envs.simulators.shared_costs import SharedTables


class PartRows(NamedTuple):
    """The rows of an outcome that hold the parts which a model may lack; -1 where it does."""

    inspection: int
    running: int
    state_cost: int
    running_cost: int


def first_levels(model: ComponentModel) -> Array:
    """Where each component's levels begin in a table that lists them kind by kind."""
    return _firsts(model, [kind.n_levels for kind in model.kinds])


def first_effects(model: ComponentModel) -> Array:
    """Where each component's entries of `Tables.effects` begin."""
    return _firsts(model, [_n_effects(kind) for kind in model.kinds])


def _n_effects(kind: Component) -> int:
    return len(list_results(kind).levels) if kind.repairs else 4 * kind.n_levels


def _firsts(model: ComponentModel, lengths: list[int]) -> Array:
    firsts, first = np.zeros(len(model.components), np.int64), 0
    for positions, length in zip(model.kinds.values(), lengths, strict=True):
        firsts[positions] = first
        first += length
    return firsts


def without_wear(model: ComponentModel, rows: PartRows, shared: SharedTables | None) -> Tables:
    """What actions do and cost. The shared costs are zero unless their tables are given."""
    shared = shared or SharedTables(0, {}, {}, np.zeros((1 + len(model.durations), 1)))
    coupled = bool(shared.terms_before or shared.terms_after or model.total_load)
    return Tables(
        _intervals(model, rows, coupled),
        _members(model, shared),
        # Joining makes an equal dtype, which Numba would compare with the first at every call.
        np.concatenate([_effects(kind, shared) for kind in model.kinds]).view(EFFECT),
        shared.costs,
        np.zeros((0, 0), JUMP),
        np.zeros((0, N_SLOTS), np.uint8),
    )


def with_wear(model: ComponentModel, tables: Tables) -> Tables:
    """`tables`, with a row of wear for each choice, load and level on which a kind's depends."""
    *cases, n_outcomes = model.wear_of(model.components[0]).jumps.shape
    require_memory(
        len(model.kinds) * math.prod(cases) * (60 * n_outcomes + N_SLOTS),
        f"Simulating {len(model.kinds)} different components",
        "Use fewer components, or give several the same parameters.",
    )
    wears = [model.wear_of(kind) for kind in model.kinds]
    n_rows = sum(wear.jumps[..., 0].size for wear in wears)
    jumps = np.zeros((n_rows, max(wear.jumps.shape[-1] for wear in wears)), JUMP)
    members, effects = tables.members.copy(), tables.effects.copy()
    member_at, first_row = np.argsort(members["position"]), 0
    for wear, (kind, positions) in zip(wears, model.kinds.items(), strict=True):
        n_choices, n_loads, n_levels, n_outcomes = wear.jumps.shape
        choice_stride = (n_choices > 1) * n_loads * n_levels
        load_stride, level_stride = (n_loads > 1) * n_levels, int(n_levels > 1)
        members["interval_stride"][member_at[positions]] = choice_stride
        members["load_stride"][member_at[positions]] = load_stride
        own = effects[members["first_effect"][member_at[positions[0]]] :][: _n_effects(kind)]
        own["wear_row"] = (
            first_row
            + choice_stride * own["inspected"].astype(np.int64)
            - load_stride * own["load"].astype(np.int64)  # only the others' load counts
            + level_stride * own["level"].astype(np.int64)
        )
        totals = wear.probabilities.reshape(-1, n_outcomes).cumsum(axis=1)
        rows = jumps[first_row : first_row + len(totals), :n_outcomes]
        # Dividing makes the last possible outcome end at exactly 1, above every draw.
        rows["cdf"], rows["jump"] = totals / totals[:, -1:], wear.jumps.reshape(-1, n_outcomes)
        first_row += len(totals)
    if len(model.durations) == 1 and not model.total_load:  # no stride is then added
        effects["wear_row"] = _first_alike(jumps)[effects["wear_row"]]
    guide = np.empty((n_rows, N_SLOTS), np.uint8)
    fill_guide(jumps, guide)
    return tables._replace(members=members, effects=effects, wear=jumps, guide=guide)


def _first_alike(jumps: Array) -> Array:
    """Each row's number or, if its jump is certain, that of the first row with the same jump.

    All uninspected components then read one row, which stays in the processor's cache.
    """
    numbers = np.arange(len(jumps))
    sure = numbers[jumps["cdf"][:, 0] == 1]
    _, first, alike = np.unique(jumps["jump"][sure, 0], return_index=True, return_inverse=True)
    numbers[sure] = sure[first][alike]
    return numbers


def _intervals(model: ComponentModel, rows: PartRows, coupled: bool) -> Array:
    intervals = np.zeros(len(model.durations), INTERVAL)
    intervals["duration"], intervals["step_cost"] = model.durations, model.step_cost
    intervals["setup_cost"] = model.setup_cost
    intervals["inspection_setup_cost"] = model.inspection_setup_cost
    intervals["coupled"] = coupled
    intervals["inspection_row"], intervals["running_row"] = rows.inspection, rows.running
    intervals["state_cost_row"], intervals["running_cost_row"] = rows.state_cost, rows.running_cost
    return intervals


def _members(model: ComponentModel, shared: SharedTables) -> Array:
    n, groups = len(model.components), np.array([part.group for part in model.components])
    members = np.zeros(n, MEMBER)
    members["position"] = np.arange(n)
    members["inspect_column"] = np.arange(n) + n * model.inspected
    members["first_effect"] = first_effects(model)
    members["last_level"] = np.subtract(model.sizes, 1)
    members["cell_stride"] = shared.strides
    members["group_setup_cost"] = model.group_setups[0, groups]
    members["group_inspection_setup_cost"] = model.group_setups[1, groups]
    members = members[np.argsort(groups, kind="stable")]
    members["ends_group"] = np.diff(np.sort(groups), append=-1) != 0
    return members


def _effects(kind: Component, shared: SharedTables) -> Array:
    levels, joint_options, after, _ = list_results(kind)
    joint, failed = kind.joint_results(levels, joint_options, after), kind.failed[levels]
    effects = np.zeros(len(levels), EFFECT)
    replacement_costs = joint.maintenance_costs * (joint.taken % kind.actions.n_options == REPLACE)
    effects["preventive"] = replacement_costs * ~failed
    effects["corrective"] = replacement_costs * failed
    effects["running"], effects["inspection"] = joint.running_costs, joint.inspection_costs
    effects["replaced"], effects["inspected"] = joint.replaced, joint.inspected
    effects["level"], effects["load"] = joint.levels, joint.loads
    if kind in shared.terms_before:
        effects["term_before"] = shared.terms_before[kind][levels]
    if kind in shared.terms_after:
        effects["term_after"] = shared.terms_after[kind][joint.levels]
    return effects
