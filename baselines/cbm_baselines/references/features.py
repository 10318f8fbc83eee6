"""The basis functions of a `GreedyPolicy`: the components' embeddings, and the hidden layer.

Components interact chiefly through when each will next need maintenance. So a level is described
by the probabilities of replacement and inspection at each later step, for a component that acts by
itself, and by its expected share in the shared costs. The embedding of the level is the leading
principal components of that description. The hidden layer has random, fixed weights.
"""

import numpy as np

from cbm_baselines.bounds.assumptions import curvature
from cbm_baselines.references.greedy import GreedyPolicy, PostDecisionRows, Values
from cbm_baselines.references.greedy_search import row_of
from cbm_envs.interface import Array

MAX_WIDTH, N_UNITS, N_STEPS = 28, 64, 96  # entries of an embedding; hidden units; steps ahead
LEAST_SINGULAR_VALUE = 0.02  # of a principal component that is kept, relative to the first


def separable_values(
    rows: PostDecisionRows, own: Array, cost_rate: float, discount: float | None
) -> Values:
    """A value function that is just the sum of the components' `own` values."""
    running, none = _running_costs(rows), np.zeros(0)
    return Values(
        first=rows.first,
        own=own,
        running=running,
        embeddings=np.zeros((len(own), 0)),
        post_embeddings=np.zeros((*running.shape, 0)),
        centre=none,
        radius=np.array(1.0),
        linear=none,
        quadratic=np.zeros((0, 0)),
        hidden_weights=np.zeros((0, 0)),
        thresholds=none,
        output_weights=none,
        cost_rate=np.array(cost_rate),
        discount=np.array(1.0 if discount is None else discount),
    )


def with_embeddings(separable: GreedyPolicy, visited: Array, rng: np.random.Generator) -> Values:
    """The same values, with basis functions for the rows `visited [n, component]` at weight 0."""
    rows, values = separable.rows, separable.values
    contributions = rows.numbering.contributions
    visits = np.bincount(rows.levels[visited].ravel(), minlength=len(values.own)) / visited.size
    usual = rows.numbering.n_totals * int(np.median(rows.intervals[visited[:, 0]]))
    usual += int(np.median(contributions[rows.levels[visited]].sum(axis=1)))
    embeddings = _principal_components(_forecasts(separable, usual), visits + 0.1 / len(visits))
    post_embeddings = _post_embeddings(rows, values.running)
    by_row = np.hstack([rows.wear @ embeddings, post_embeddings[rows.intervals, rows.levels]])
    sums = sum(by_row[own] for own in visited.T)
    # Were the components independent, each sum would vary at least this much.
    least_std = np.sqrt(visited.shape[1]) * by_row[visited.ravel()[:9999]].std(axis=0)
    std = np.maximum(np.std(sums, axis=0), least_std)
    std = np.where(std > 0, std, 1)
    centre, n = np.mean(sums, axis=0) / std, len(std)
    standardised = sums / std - centre
    weights = rng.standard_normal((N_UNITS, n)) / (1 + np.arange(n) / 4)
    if (
        rows.coupling.determines_state_cost
    ):  # it is steep in the next total, so some units predict that
        totals = (rows.wear @ contributions)[visited].sum(axis=1)
        centred = totals - totals.mean()
        weights[: N_UNITS // 4] = np.linalg.lstsq(standardised, centred, rcond=None)[0]
    inputs = standardised @ weights.T
    scales = np.where(inputs.std(axis=0) > 0, inputs.std(axis=0), 1)
    shares = np.resize(np.linspace(0.01, 0.9, N_UNITS // 4) ** 1.5, N_UNITS)  # where each is active
    thresholds = np.array(list(map(np.quantile, inputs.T, shares)))
    return values._replace(
        embeddings=embeddings / std[: embeddings.shape[1]],
        post_embeddings=post_embeddings / std[embeddings.shape[1] :],
        centre=centre,
        radius=np.array(np.quantile(np.linalg.norm(standardised, axis=1), 0.99) + 1e-9),
        linear=np.zeros(n),
        quadratic=np.zeros((n, n)),
        hidden_weights=-weights / scales[:, None],
        thresholds=-thresholds / scales,
        output_weights=np.zeros(N_UNITS),
    )


def _running_costs(rows: PostDecisionRows) -> Array:
    """`[interval, level]`: what a component adds to the shared running cost among new ones."""
    model, columns = rows.model, []
    for position, kind in zip(rows.positions, rows.kinds, strict=True):
        levels = np.zeros((kind.n_levels, len(model.components)), np.int64)
        levels[:, position] = np.arange(kind.n_levels)
        cost, intervals = model.running_cost, range(len(model.durations))
        costs = np.array([cost(levels, x) if cost else 0.0 * levels[:, 0] for x in intervals])
        columns.append(costs - costs[:, :1] * (1 - 1 / len(model.components)))
    return np.hstack(columns)


def _post_embeddings(rows: PostDecisionRows, running: Array) -> Array:
    """`[interval, level, entry]`: what the present step's shared cost and duration depend on."""
    durations, cost = rows.model.durations, rows.model.running_cost
    entries = [running - running.mean()]
    if len(durations) > 1:
        entries.append(durations[:, None] - durations.mean())
    if cost and cost.sums and curvature(cost) == "convex":
        entries[0] = np.hstack([cost.sums.table(at)[..., 0] for at in rows.positions])
    return np.stack([np.broadcast_to(entry, running.shape) for entry in entries], axis=-1)


def _forecasts(separable: GreedyPolicy, coupling: int) -> Array:
    """`[level, feature]`: what to expect at each later step, if the coupling variable stays put.

    The component acts greedily by itself, and pays an equal share of each set-up cost, among as
    many components as can be served at once.
    """
    rows, index = separable.rows, separable.rows.numbering
    options, setups = index.actions.taken, index.actions.setups
    positions = rows.positions.repeat([kind.n_levels for kind in rows.kinds])
    levels, groups = np.arange(len(positions)), index.actions.groups[positions]
    post_rows = row_of(positions[:, None], levels[:, None], options, coupling, index)
    totals = index.actions.costs[levels[:, None], options] + separable.row_values.own[post_rows]
    members = np.bincount(index.actions.groups, minlength=setups.shape[1])
    shares = setups[:, :1] / len(rows.first) + setups[:, groups] / members[groups]
    if rows.model.capacity_binds:
        served = np.minimum(members[groups], index.capacity)
        shares[0] = setups[0, 0] / index.capacity + setups[0, groups] / served
    totals += shares[0, :, None] * (index.tasks & 1) + shares[1, :, None] * (index.tasks >> 1)
    best = totals.argmin(axis=1)
    taken, chain = index.tasks[levels, best], rows.wear[post_rows[levels, best]]
    events = []
    for bit, pool in np.argwhere(setups):
        if pool == 0 or members[pool] > 1:
            weight = (setups[bit, pool] / setups.max()) ** 0.25
            events.append(weight * (taken >> bit & 1) * ((groups == pool) | (pool == 0)))
    gains = np.minimum(totals[:, 0] - totals.min(axis=1), shares[0] * 4)
    others = index.contributions, separable.values.running[rows.coupling.waits[coupling]], gains
    events += [taken & 1] * (not events) + [x / np.ptp(x) for x in others if np.ptp(x)]
    forecasts = [np.column_stack(events).astype(float)]
    for _ in range(N_STEPS):
        forecasts.append(0.98 * (chain @ forecasts[-1]))
    return np.hstack(forecasts)


def _principal_components(features: Array, weights: Array) -> Array:
    centred = features - weights @ features / weights.sum()
    _, sizes, directions = np.linalg.svd(np.sqrt(weights)[:, None] * centred, full_matrices=False)
    return np.asarray(centred @ directions[sizes > LEAST_SINGULAR_VALUE * sizes[0]][:MAX_WIDTH].T)
