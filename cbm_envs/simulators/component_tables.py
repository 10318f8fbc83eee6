"""A `ComponentModel` as the tables that the compiled step reads."""

import math
from typing import NamedTuple

import numpy as np

from cbm_envs.arrays import Array
from cbm_envs.models.components import Component, ComponentModel
from cbm_envs.runtime.memory import require_memory
from cbm_envs.simulators.component_step import (
    EFFECT,
    MEMBER,
    MOVE,
    N_SLOTS,
    TERMS,
    Tables,
    fill_guide,
)


class PartRows(NamedTuple):
    """The rows of an outcome that hold the parts which a model may lack; -1 where it does."""

    inspection: int
    running: int
    state_cost: int
    running_cost: int


def first_levels(model: ComponentModel) -> Array:
    """Where each component's levels begin in a table that lists them kind by kind."""
    firsts, first = np.zeros(len(model.components), np.int64), 0
    for kind, positions in model.kinds.items():
        firsts[positions] = first
        first += kind.n_levels
    return firsts


def without_wear(model: ComponentModel, rows: PartRows, tabulated: bool) -> Tables:
    """What actions do and cost. The shared costs are zero unless they are `tabulated`."""
    return Tables(
        _terms(model, rows, tabulated),
        _members(model, tabulated),
        # Joining makes an equal dtype, which Numba would compare with the first at every call.
        np.concatenate([_effects(kind) for kind in model.kinds]).view(EFFECT),
        _shared_costs(model) if tabulated else np.zeros((1 + len(model.durations), 1)),
        np.zeros((0, 0), MOVE),
        np.zeros((0, N_SLOTS), np.uint8),
    )


def with_wear(model: ComponentModel, tables: Tables) -> Tables:
    """`tables`, and a law for each choice, load and level on which a kind's wear depends."""
    *cases, n_outcomes = model.wear_of(model.components[0]).jumps.shape
    require_memory(
        len(model.kinds) * math.prod(cases) * (60 * n_outcomes + N_SLOTS),
        f"Simulating {len(model.kinds)} different components",
        "Use fewer components, or give several the same parameters.",
    )
    wears = [model.wear_of(kind) for kind in model.kinds]
    n_laws = sum(wear.jumps[..., 0].size for wear in wears)
    moves = np.zeros((n_laws, max(wear.jumps.shape[-1] for wear in wears)), MOVE)
    members, effects = tables.members.copy(), tables.effects.copy()
    member_at, first_law = np.argsort(members["position"]), 0
    for wear, (kind, positions) in zip(wears, model.kinds.items(), strict=True):
        n_choices, n_loads, n_levels, n_outcomes = wear.jumps.shape
        choice_stride = (n_choices > 1) * n_loads * n_levels
        load_stride, level_stride = (n_loads > 1) * n_levels, int(n_levels > 1)
        members["wait_stride"][member_at[positions]] = choice_stride
        members["load_stride"][member_at[positions]] = load_stride
        own = effects[members["first_effect"][member_at[positions[0]]] :][: 4 * kind.n_levels]
        own["law"] = (
            first_law
            + choice_stride * own["inspected"].astype(np.int64)
            - load_stride * own["load"].astype(np.int64)  # only the others' load counts
            + level_stride * own["level"].astype(np.int64)
        )
        totals = wear.probabilities.reshape(-1, n_outcomes).cumsum(axis=1)
        laws = moves[first_law : first_law + len(totals), :n_outcomes]
        # Dividing makes the last possible outcome end at exactly 1, above every draw.
        laws["cdf"], laws["jump"] = totals / totals[:, -1:], wear.jumps.reshape(-1, n_outcomes)
        first_law += len(totals)
    if len(model.durations) == 1 and not model.total_load:  # effects then name their very laws
        effects["law"] = _first_alike(moves)[effects["law"]]
    guide = np.empty((n_laws, N_SLOTS), np.uint8)
    fill_guide(moves, guide)
    return tables._replace(members=members, effects=effects, moves=moves, guide=guide)


def _first_alike(moves: Array) -> Array:
    """Each law's number, or for one without chance that of the first with the same jump.

    All uninspected components then read one law, which stays in the processor's cache.
    """
    numbers = np.arange(len(moves))
    sure = numbers[moves["cdf"][:, 0] == 1]
    _, first, alike = np.unique(moves["jump"][sure, 0], return_index=True, return_inverse=True)
    numbers[sure] = sure[first][alike]
    return numbers


def _terms(model: ComponentModel, rows: PartRows, tabulated: bool) -> Array:
    terms = np.zeros(len(model.durations), TERMS)
    terms["duration"], terms["step_cost"] = model.durations, model.step_cost
    terms["setup_cost"] = model.setup_cost
    terms["inspection_setup_cost"] = model.inspection_setup_cost
    terms["coupled"] = tabulated or model.total_load > 0
    terms["inspection_row"], terms["running_row"] = rows.inspection, rows.running
    terms["state_cost_row"], terms["running_cost_row"] = rows.state_cost, rows.running_cost
    return terms


def _members(model: ComponentModel, tabulated: bool) -> Array:
    n, groups = len(model.components), np.array([part.group for part in model.components])
    members = np.zeros(n, MEMBER)
    members["position"] = np.arange(n)
    members["inspect_column"] = np.arange(n) + n * model.inspected
    members["first_effect"] = 4 * first_levels(model)
    members["last_level"] = np.subtract(model.sizes, 1)
    if tabulated:
        members["cell_stride"] = model.n_states // np.cumprod(model.sizes)
    members["group_setup_cost"] = model.group_setups[0, groups]
    members["group_inspection_setup_cost"] = model.group_setups[1, groups]
    members = members[np.argsort(groups, kind="stable")]
    members["ends_group"] = np.diff(np.sort(groups), append=-1) != 0
    return members


def _effects(kind: Component) -> Array:
    level, replace, inspect = np.indices((kind.n_levels, 2, 2)).reshape(3, -1)
    replaced = np.where(replace, kind.replaceable[level], kind.forced[level])
    after = np.where(replaced, kind.replaced_to[level], level)
    inspected = kind.inspected & (inspect | kind.must_inspect[after])
    price = replaced * kind.replacement_cost[level]
    effects = np.zeros(len(level), EFFECT)
    effects["preventive"] = price * ~kind.failed[level]
    effects["corrective"] = price * kind.failed[level]
    effects["running"] = kind.running_cost[after]
    effects["inspection"] = inspected * kind.inspection_cost
    effects["replaced"], effects["inspected"] = replaced, inspected
    effects["level"], effects["load"] = after, kind.load[after]
    return effects


def _shared_costs(model: ComponentModel) -> Array:
    cells = np.indices(model.sizes).reshape(len(model.sizes), -1).T
    shared = np.zeros((1 + len(model.durations), len(cells)))
    if model.state_cost:
        shared[0] = model.state_cost(cells)
    if model.running_cost:
        shared[1:] = [model.running_cost(cells, wait) for wait in range(len(model.durations))]
    return shared
