"""The first part of a step with a capacity or repairs: which requests are served, and how well.

Requests are served in this order until the capacity is used up: the highest level relative to the
component's last, then the kind of component that comes first in the model, then the lower option,
then the lower position. Identical components are thus treated alike, up to their order, which keeps
symmetry reduction valid for any policy.

One uniform number u per component serves both its repair and its wear. Given that the repair had
the outcome whose part of [0, 1) is [a, b), the number (u - a) / (b - a) is uniform again.
"""

from typing import Any, NamedTuple

import numpy as np

from cbm_envs.arrays import Array
from cbm_envs.models.actions import FIRST_REPAIR, RANDOM
from cbm_envs.models.components import Component, ComponentModel
from cbm_envs.runtime.compiler import compiled_in_place, inlined
from cbm_envs.simulators.component_step import N_SLOTS, draw, fill_guide, index

BELOW_ONE = 1 - 2.0**-53
N_LANES = 128
# A listed repair has its component in the low bits, and its env in the others.
LOW_BITS, LOW_MASK = index(32), index(2**32 - 1)

# Where a component's requests are listed.
INDEXING = np.dtype(
    [
        ("first_effect", np.int64),
        ("level_stride", np.int64),
        ("inspect_stride", np.int64),  # 0 if it is never inspected
        ("inspect_column", index),  # of the action
    ]
)
# A joint option at one level. It has the same number as its entry of `Tables.effects`.
REQUEST = np.dtype(
    [
        ("priority", np.int32),  # 0 if it uses no capacity
        ("outcome_row", np.int32),  # of `MaintenanceTables.outcomes`; 0 if the outcome is certain
        ("repair_cost", float),
    ]
)
# One outcome of a request, which has the part of [0, 1) from `start` to `cdf`.
OUTCOME = np.dtype(
    [
        ("cdf", float),
        ("start", float),
        ("stretch", float),  # 1 / (cdf - start)
        ("shift", np.int64),  # from the request's entry of `Tables.effects` to this outcome's
    ]
)


class MaintenanceTables(NamedTuple):
    """All that `cut_to_capacity` and `draw_repairs` read of a model."""

    capacity: Array  # [1]
    members: Array  # [component] of INDEXING
    requests: Array  # [effect] of REQUEST
    outcomes: Array  # [row, outcome] of OUTCOME
    guide: Array  # [row, slot], as `Tables.guide`


class Results(NamedTuple):
    """Every way in which a kind's joint options can turn out, each an entry of `Tables.effects`.

    First comes one per level and joint option, then one per outcome of those that are random.
    """

    levels: Array
    joint_options: Array
    after: Array  # the post-decision level; any, in the first entry of a random option
    probabilities: Array


def list_results(kind: Component) -> Results:
    table = kind.actions
    levels, joint = np.indices((kind.n_levels, 2 * table.n_options)).reshape(2, -1)
    asked = levels, joint % table.n_options
    after = table.next_levels[asked]
    random = np.flatnonzero(after == RANDOM)
    rows = tuple(x[random] for x in asked)
    row, outcome = table.probabilities[rows].nonzero()
    chosen = *(x[row] for x in rows), outcome
    return Results(
        np.append(levels, levels[random[row]]),
        np.append(joint, joint[random[row]]),
        np.append(np.where(after == RANDOM, levels, after), table.targets[chosen]),
        np.append(np.ones(len(levels)), table.probabilities[chosen]),
    )


def maintenance_tables(model: ComponentModel, first_effects: Array) -> MaintenanceTables:
    n = len(model.components)
    n_options = np.array([component.actions.n_options for component in model.components])
    members = np.zeros(n, INDEXING)
    members["first_effect"], members["level_stride"] = first_effects, 2 * n_options
    members["inspect_stride"] = n_options * model.inspected
    members["inspect_column"] = np.arange(n) + n * model.inspected
    width = max(kind.actions.targets.shape[2] for kind in model.kinds)
    certain = np.zeros((1, width), OUTCOME)
    certain["cdf"] = certain["stretch"] = 1
    requests, outcomes, n_rows = [], [certain], 1
    for kind, priorities in zip(model.kinds, _priorities(model), strict=True):
        table, results = kind.actions, list_results(kind)
        asked = results.levels, results.joint_options % table.n_options
        own = np.zeros(len(results.levels), REQUEST)
        own["priority"] = priorities[asked]
        own["repair_cost"] = table.costs[asked] * (table.taken[asked] >= FIRST_REPAIR)
        random, rows = _outcome_rows(results, 2 * table.n_options, kind.n_levels, width)
        own["outcome_row"][random] = n_rows + np.arange(len(rows))
        n_rows += len(rows)
        requests.append(own)
        outcomes.append(rows)
    # Joining makes an equal dtype, which Numba would compare with the first at every call.
    all_outcomes = np.concatenate(outcomes).view(OUTCOME)
    guide = np.empty((n_rows, N_SLOTS), np.uint8)
    fill_guide(all_outcomes, guide)
    capacity = np.array([min(model.capacity or n, n)])
    return MaintenanceTables(
        capacity, members, np.concatenate(requests).view(REQUEST), all_outcomes, guide
    )


def _priorities(model: ComponentModel) -> list[Array]:
    """For each kind `[level, option]`: higher is served sooner, and 0 needs no capacity."""
    keys = []
    for number, kind in enumerate(model.kinds):
        level, option = np.indices(kind.actions.work.shape).reshape(2, -1)
        keys.append([-option, np.full(len(level), -number), level / (kind.n_levels - 1)])
    ranks = 1 + np.argsort(np.lexsort(np.hstack(keys)))
    works = [kind.actions.work for kind in model.kinds]
    own = np.split(ranks, np.cumsum([work.size for work in works])[:-1])
    return [x.reshape(work.shape) * (work > 0) for x, work in zip(own, works, strict=True)]


def _outcome_rows(results: Results, n_joint: int, n_levels: int, width: int) -> tuple[Array, Array]:
    """Which of a kind's requests have a random outcome, and a row of outcomes for each."""
    entries = np.arange(n_levels * n_joint, len(results.levels))
    request = results.levels[entries] * n_joint + results.joint_options[entries]
    random, first, row = np.unique(request, return_index=True, return_inverse=True)
    place = row, np.arange(len(entries)) - first[row]
    rows, probabilities = np.zeros((len(random), width), OUTCOME), np.zeros((len(random), width))
    probabilities[place], rows["shift"][place] = results.probabilities[entries], entries - request
    totals = probabilities.cumsum(axis=1)
    rows["cdf"] = totals / totals[:, -1:]  # the last outcome ends at exactly 1, above every draw
    rows["start"][:, 1:] = rows["cdf"][:, :-1]
    rows["stretch"] = 1 / np.maximum(rows["cdf"] - rows["start"], 1e-300)
    return random, rows


@compiled_in_place
def cut_to_capacity(
    levels: Array,
    actions: Array,
    n_dropped: Array,
    scratch: Array,
    capacities: Array,
    members: Array,
    requests: Array,
    variants: Array | None,
) -> None:
    """Put 0 in place of the requests in `actions` that are dropped, and count them.

    Copies are taken in blocks, a *lane* each, so that the processor compares several at once.
    `scratch` is `[5 + component, lane]`. The tables have a first axis for the `variants`.
    """
    ranks, cutoffs, highest = scratch[0], scratch[1], scratch[2]
    kept, counts, keys = scratch[3], scratch[4], scratch[5:]
    for first in range(index(0), index(len(levels)), index(len(ranks))):
        width = min(index(len(ranks)), index(len(levels)) - first)
        for i in range(index(len(keys))):
            v = index(0)
            first_effect, stride = members[v, i].first_effect, members[v, i].level_stride
            for lane in range(width):
                env = first + lane
                if variants is not None:
                    v = index(variants[env])
                    first_effect, stride = members[v, i].first_effect, members[v, i].level_stride
                entry = first_effect + stride * levels[env, i] + int(actions[env, i])
                # All different, and positive just for the requests that need capacity.
                keys[i, lane] = requests[v, index(entry)].priority * len(keys) - np.int64(i)
        for lane in range(width):
            ranks[lane] = capacities[0 if variants is None else variants[first + lane], 0]
        _kth_highest(keys, ranks, cutoffs, highest, width)
        counts[:] = 0
        for i in range(index(len(keys))):
            for lane in range(width):
                kept[lane] = (keys[i, lane] <= 0) | (keys[i, lane] >= cutoffs[lane])
                counts[lane] += 1 - kept[lane]
            for lane in range(width):
                actions[first + lane, i] *= kept[lane]
        for lane in range(width):
            n_dropped[first + lane] = counts[lane]


@inlined
def _kth_highest(keys: Array, k: Array, found: Array, highest: Array, width: Any) -> None:
    """In each lane, of keys that all differ; 0 if fewer than `k` are positive. It has no branch."""
    found[:], most = np.iinfo(found.dtype).max, 0
    for lane in range(width):
        most = max(most, k[lane])
    for rank in range(most):
        highest[:] = 0
        for i in range(index(len(keys))):
            for lane in range(width):
                highest[lane] = max(highest[lane], keys[i, lane] * (keys[i, lane] < found[lane]))
        for lane in range(width):
            found[lane] = highest[lane] if rank < k[lane] else found[lane]


@compiled_in_place
def draw_repairs(
    levels: Array,
    actions: Array,
    noise: Array | None,
    chosen: Array,
    repair_costs: Array,
    listed: Array,
    members: Array,
    requests: Array,
    outcomes: Array,
    guides: Array,
    variants: Array | None,
) -> None:
    """Write which of its entries of `Tables.effects` holds for each, `chosen [env, component]`.

    With `noise`, repairs are drawn, and it becomes what is left for the wear. Most components are
    not repaired, so those that are get `listed` first.
    """
    n, n_listed = index(levels.shape[1]), index(0)
    flat_levels, flat_actions, flat_chosen = levels.flat, actions.flat, chosen.flat
    if _has_one_stride(members) and actions.shape[1] == n:  # as is usual; this loop vectorises
        stride = members[0, 0].level_stride
        for k in range(index(levels.size)):
            flat_chosen[k] = stride * flat_levels[k] + int(flat_actions[k])
    else:
        for env in range(index(len(levels))):
            v = index(0) if variants is None else index(variants[env])
            for i in range(n):
                member, option = members[v, i], int(actions[env, i])
                joint = option + member.inspect_stride * int(actions[env, member.inspect_column])
                chosen[env, i] = member.level_stride * levels[env, i] + joint
    for env in range(index(len(levels))):
        repair_costs[env] = 0
        for i in range(n):
            listed[n_listed] = env << LOW_BITS | i  # kept only if the count rises
            n_listed += index(actions[env, i] >= FIRST_REPAIR)
    for k in range(n_listed):
        env, i = listed[k] >> LOW_BITS, listed[k] & LOW_MASK
        v = index(0) if variants is None else index(variants[env])
        request = requests[v, index(members[v, i].first_effect + chosen[env, i])]
        repair_costs[env] += request.repair_cost
        if noise is not None:
            row, uniform = index(request.outcome_row), noise[env, i]
            outcome = outcomes[v, row, draw(outcomes[v], guides[v], row, uniform)]
            noise[env, i] = min((uniform - outcome.start) * outcome.stretch, BELOW_ONE)
            chosen[env, i] += outcome.shift


@inlined
def _has_one_stride(members: Array) -> bool:
    n_others = 0
    for member in members.flat:
        n_others += member.level_stride != members[0, 0].level_stride
    return not n_others
