"""A proven lower bound for components that wear independently.

Let each component pay a share of every common cost whenever it would trigger that cost, the shares
summing to at most one. The system then never pays more than it really does, and it falls apart into
single components. So the sum of their optima is a lower bound, whatever the shares.
"""

from typing import Any, NamedTuple

import numpy as np

from cbm_baselines.solving.acceleration import DAMPING
from cbm_baselines.solving.bracket import Bracket
from cbm_envs.interface import Array, Component, ComponentModel, System, per_system, system_of

POLISH = 200  # sweeps


class Relaxation(NamedTuple):
    """The bound, and each kind of component's relative values under its shares."""

    bound: float
    values: dict[Component, Array]


class _Alone(NamedTuple):
    """One component's decision process, with a row per level and action."""

    levels: Array
    moves: Any  # sparse [row, level]: the next level's law, less the present level
    durations: Array
    own: Array
    common: dict[Any, Array]  # each common cost, were the component to bear all of it


def can_bound(system: System) -> bool:
    model = system.laws
    if system.fidelity != "exact" or not isinstance(model, ComponentModel) or model.total_load:
        return False
    return all(cost.monotone for cost in (model.state_cost, model.running_cost) if cost)


def lower_bound(env: Any) -> float:
    """A cost rate that no policy can beat."""
    return relax(system_of(env)).bound


@per_system
def relax(system: System) -> Relaxation:
    """One linear programme finds the best shares.

    The bound is then proven apart from it, from Bellman residuals, so the tolerances of the
    programme's solver cannot spoil it.
    """
    from scipy import sparse
    from scipy.optimize import linprog

    model = system.laws
    if not can_bound(system) or not isinstance(model, ComponentModel):
        raise ValueError(
            "a lower bound needs components that wear independently on a grid, "
            "and shared costs that are declared monotone"
        )
    # By concavity, identical components may as well take equal shares.
    parts = [_alone(model, kind, at[0]) for kind, at in model.kinds.items()]
    counts = [len(at) for at in model.kinds.values()]
    names = list(dict.fromkeys(name for part in parts for name in part.common))
    # Unknowns per part: its rate, its shares, its values.
    blocks, totals, objective, limits = [], [], [], []
    for part, count in zip(parts, counts, strict=True):
        n_levels, n_shares = part.moves.shape[1], len(part.common)
        dense = np.column_stack([part.durations, *(-cost for cost in part.common.values())])
        blocks.append(sparse.hstack([sparse.csr_array(dense), -part.moves]))
        total = np.zeros((len(names), 1 + n_shares + n_levels))
        total[[names.index(name) for name in part.common], 1 + np.arange(n_shares)] = count
        totals.append(sparse.csr_array(total))
        objective += [-count] + [0] * (n_shares + n_levels)
        limits += [(None, None), *[(0, 1)] * n_shares, (0, 0), *[(None, None)] * (n_levels - 1)]
    result = linprog(
        objective,
        A_ub=sparse.block_diag(blocks),
        b_ub=np.concatenate([part.own for part in parts]),
        A_eq=sparse.hstack(totals),
        b_eq=np.ones(len(names)),
        bounds=limits,
    )
    if not result.success:
        raise RuntimeError(f"the shares could not be optimised: {result.message}")
    unknowns = np.split(result.x, np.cumsum([block.shape[1] for block in blocks])[:-1])
    for x, part in zip(unknowns, parts, strict=True):
        x[1 : 1 + len(part.common)].clip(0, out=x[1 : 1 + len(part.common)])
    sums = dict(zip(names, sparse.hstack(totals) @ np.concatenate(unknowns), strict=True))
    bound, polished = 0.0, {}
    for x, part, (kind, at) in zip(unknowns, parts, model.kinds.items(), strict=True):
        shares, values = np.split(x[1:], [len(part.common)])
        pairs = zip(shares, part.common.items(), strict=True)
        costs = part.own + sum(share / sums[name] * cost for share, (name, cost) in pairs)
        firsts, shortest = part.levels.searchsorted(range(len(values))), part.durations.min()
        # The programme leaves the values too low wherever its own policy never goes. Sweeps of
        # value iteration raise them, and cannot lower the least residual.
        for sweep in range(POLISH + 1):
            best = np.minimum.reduceat((costs + part.moves @ values) / part.durations, firsts)
            if sweep < POLISH:
                values = values + DAMPING * shortest * (best - best.min())
        bound += len(at) * Bracket.of(best, values, shortest).lower
        polished[kind] = values
    return Relaxation(float(bound), polished)


def _alone(model: ComponentModel, kind: Component, position: int) -> _Alone:
    from scipy import sparse

    n_choices = 2 if kind.inspected else len(model.durations)
    level, replace, choice = np.indices((kind.n_levels, 2, n_choices)).reshape(3, -1)
    post = np.where(replace, kind.replaced_to[level], level)
    inspect, wait = (choice, 0 * choice) if kind.inspected else (0 * choice, choice)
    valid = np.where(replace, kind.replaceable[level], ~kind.forced[level])
    valid &= inspect >= (kind.must_inspect[post] & kind.inspected)
    level, replace, choice, post, inspect, wait = (
        column[valid] for column in (level, replace, choice, post, inspect, wait)
    )
    targets, chances = model.wear_of(kind).rows(choice, 0, post, kind.n_levels - 1)
    rows = np.broadcast_to(np.arange(len(level))[:, None], targets.shape)
    shape = (len(level), kind.n_levels)
    moves = sparse.csr_array((chances.ravel(), (rows.ravel(), targets.ravel())), shape)
    moves -= sparse.csr_array((np.ones(len(level)), (rows[:, 0], level)), shape)

    def among_new(levels: Array) -> Array:
        everyone = np.zeros((len(levels), len(model.components)), np.int64)
        everyone[:, position] = levels
        return everyone

    common: dict[Any, Array] = {
        "setup": replace * model.setup_cost,
        "inspection setup": inspect * model.inspection_setup_cost,
        ("setup", kind.group): replace * model.group_setups[0, kind.group],
        ("inspection setup", kind.group): inspect * model.group_setups[1, kind.group],
        "step": np.full(len(level), model.step_cost),
    }
    if model.state_cost:
        common["state"] = model.state_cost(among_new(level))
    if model.running_cost:
        common["running"] = model.running_cost(among_new(post), wait)
    own = replace * kind.replacement_cost[level] + inspect * kind.inspection_cost
    return _Alone(level, moves, model.durations[wait], own + kind.running_cost[post], common)
