"""What a `GreedyPolicy` notes of each component: chiefly, when it will next need something."""

import numpy as np

from cbm_baselines.bounds.assumptions import curvature
from cbm_baselines.references.greedy import GreedyPolicy, Layout, Values
from cbm_envs.interface import Array

N_CODES, N_RAMPS, N_STEPS = 28, 64, 96
FAINT = 0.02  # of the strongest code


def plain_values(layout: Layout, own: Array, rate: float, discount: float | None) -> Values:
    """The components' own values alone."""
    running, none = _running_costs(layout), np.zeros(0)
    return Values(
        first=layout.first,
        own=own,
        running=running,
        codes=np.zeros((len(own), 0)),
        marks=np.zeros((*running.shape, 0)),
        centre=none,
        reach=np.array(1.0),
        linear=none,
        pairs=np.zeros((0, 0)),
        ramps=np.zeros((0, 0)),
        bends=none,
        heights=none,
        rate=np.array(rate),
        discount=np.array(1.0 if discount is None else discount),
    )


def with_codes(plain: GreedyPolicy, rows: Array, rng: np.random.Generator) -> Values:
    """The same policy, with codes and ramps to suit the `rows` `[n, component]` that it visits."""
    layout, values = plain.layout, plain.values
    visits = np.bincount(layout.levels[rows].ravel(), minlength=len(values.own)) / rows.size
    usual = layout.rules.n_totals * int(np.median(layout.waits[rows[:, 0]]))
    usual += int(np.median(layout.rules.tallies[layout.levels[rows]].sum(axis=1)))
    codes = _principal(_futures(plain, usual), visits + 0.1 / len(visits))
    marks = _marks(layout, values.running)
    each = np.hstack([layout.wear @ codes, marks[layout.waits, layout.levels]])
    sums = sum(each[own] for own in rows.T)
    # Were the components independent, each sum would vary at least this much.
    spread = np.maximum(
        np.std(sums, axis=0), np.sqrt(rows.shape[1]) * each[rows.ravel()[:9999]].std(axis=0)
    )
    spread = np.where(spread > 0, spread, 1)
    centre, n = np.mean(sums, axis=0) / spread, len(spread)
    ramps = rng.standard_normal((N_RAMPS, n)) / (1 + np.arange(n) / 4)
    if layout.coupling.fix_state_cost:  # which is a steep function of the next tally
        tallies = (layout.wear @ layout.rules.tallies)[rows].sum(axis=1)
        ramps[: N_RAMPS // 4] = np.linalg.lstsq(sums / spread - centre, tallies - tallies.mean())[0]
    heights = (sums / spread - centre) @ ramps.T
    scales = np.where(heights.std(axis=0) > 0, heights.std(axis=0), 1)
    places = np.resize(np.linspace(0.01, 0.9, N_RAMPS // 4) ** 1.5, N_RAMPS)
    bends = np.array([np.quantile(x, place) for x, place in zip(heights.T, places, strict=True)])
    return values._replace(
        codes=codes / spread[: codes.shape[1]],
        marks=marks / spread[codes.shape[1] :],
        centre=centre,
        reach=np.array(np.quantile(np.linalg.norm(sums / spread - centre, axis=1), 0.99) + 1e-9),
        linear=np.zeros(n),
        pairs=np.zeros((n, n)),
        ramps=-ramps / scales[:, None],
        bends=-bends / scales,
        heights=np.zeros(N_RAMPS),
    )


def _running_costs(layout: Layout) -> Array:
    """`[wait, level]`: what a component adds to the shared running cost among new ones."""
    model, columns = layout.model, []
    for position, part in zip(layout.positions, layout.parts, strict=True):
        levels = np.zeros((part.n_levels, len(model.components)), np.int64)
        levels[:, position] = np.arange(part.n_levels)
        waits = range(len(model.durations))
        cost = model.running_cost
        costs = np.array([cost(levels, wait) if cost else 0.0 * levels[:, 0] for wait in waits])
        columns.append(costs - costs[:, :1] * (1 - 1 / len(model.components)))
    return np.hstack(columns)


def _marks(layout: Layout, running: Array) -> Array:
    """`[wait, level, code]`: what the present step's shared cost and duration depend on."""
    model = layout.model
    marks = [running - running.mean()]
    if len(model.durations) > 1:
        marks.append(model.durations[:, None] - model.durations.mean())
    if model.running_cost and model.running_cost.sums and curvature(model.running_cost) == "convex":
        marks[0] = np.hstack([model.running_cost.sums.table(at)[..., 0] for at in layout.positions])
    return np.stack([np.broadcast_to(mark, running.shape) for mark in marks], axis=-1)


def _futures(plain: GreedyPolicy, signal: int) -> Array:
    """`[level, feature]`: what to expect of a component left to itself, step by step."""
    layout, rules, own = plain.layout, plain.layout.rules, plain.values.own
    positions = layout.positions.repeat([part.n_levels for part in layout.parts])
    levels, options, groups = np.arange(len(own)), rules.options, rules.groups[positions]
    modes = (options >> 1) * rules.n_signals + signal
    rows = rules.first_rows[positions, None] + modes * rules.sizes[positions, None]
    rows += rules.post_states[levels[:, None], options]
    totals = rules.prices[levels[:, None], options] + plain.rows.values[rows]
    members = np.bincount(rules.groups, minlength=rules.setups.shape[1])
    shares = rules.setups[:, :1] / len(rules.first) + rules.setups[:, groups] / members[groups]
    totals += shares[0, :, None] * (options & 1) + shares[1, :, None] * (options >> 1)
    best = totals.argmin(axis=1)
    taken, chain = options[levels, best], layout.wear[rows[levels, best]]
    sources = []
    for task, pool in np.argwhere(rules.setups):
        if pool == 0 or members[pool] > 1:
            weight = (rules.setups[task, pool] / rules.setups.max()) ** 0.25
            sources.append(weight * (taken >> task & 1) * ((groups == pool) | (pool == 0)))
    gains = totals[:, 0] - totals.min(axis=1)
    others = [
        rules.tallies,
        plain.values.running[layout.coupling.waits[signal]],
        np.minimum(gains, shares[0] * 4),
    ]
    sources += [taken & 1] * (not sources) + [x / np.ptp(x) for x in others if np.ptp(x)]
    futures = [np.column_stack(sources).astype(float)]
    for _ in range(N_STEPS):
        futures.append(0.98 * (chain @ futures[-1]))
    return np.hstack(futures)


def _principal(features: Array, weights: Array) -> Array:
    centred = features - weights @ features / weights.sum()
    _, sizes, directions = np.linalg.svd(np.sqrt(weights)[:, None] * centred, full_matrices=False)
    return np.asarray(centred @ directions[sizes > FAINT * sizes[0]][:N_CODES].T)
