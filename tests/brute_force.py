"""Dense models written state by state from the sources, and plain solvers for them.

Nothing here uses the package's models, operators or solvers: only a system's checked parameters.
The two exceptions are discretisations of our own, `Tubes.grid_rise` and the bridge's consistent
`ageing`, whose moments are tested apart.
"""

import itertools
import math
from functools import cache, reduce
from typing import NamedTuple

import numpy as np
from scipy import integrate, optimize, special, stats


class Dense(NamedTuple):
    observations: np.ndarray
    actions: np.ndarray
    transitions: np.ndarray  # [s, a, s']
    costs: np.ndarray
    durations: np.ndarray


def _dense(observations, actions, step):
    steps = [[step(state, action) for action in actions] for state in observations]
    columns = (np.array([[one[j] for one in row] for row in steps]) for j in range(3))
    return Dense(np.array(observations), np.array(actions), *columns)


def _joint(first, second):
    return np.outer(first, second).ravel()


def _grid(*sizes):
    return list(itertools.product(*map(range, sizes)))


def load_sharing(s):
    n, top = s.n_components, s.failure_level

    @cache
    def row(i, level, k):
        if level == top:
            return np.eye(top + 1)[top]
        distribution = stats.poisson(s.rate[i] * (1 / k) ** s.load_sharing)
        return np.append(distribution.pmf(np.arange(top) - level), distribution.sf(top - level - 1))

    def step(x, a):
        cost = s.penalty * (sum(v < top for v in x) < s.min_working) + s.setup_cost * any(a)
        for i in np.flatnonzero(a):
            cost += s.preventive_cost[i] if x[i] < top else s.corrective_cost[i]
        y = [0 if a[i] else x[i] for i in range(n)]
        k = sum(v < top for v in y)
        return reduce(_joint, [row(i, y[i], k) for i in range(n)]), cost, 1.0

    return _dense(_grid(*[top + 1] * n), _grid(*[2] * n), step)


def series(s):
    n, tops = s.n_components, np.broadcast_to(s.n_levels, s.n_components) - 1

    def point(i, level):
        return max(0, level - 0.5) * s.failure_threshold[i] / (tops[i] - 1)

    def below(i, level, limit, t):
        return special.gammainc(s.shape[i] * t, max(0, limit - point(i, level)) / s.scale[i])

    @cache
    def over_interval(y, t):
        rows = []
        for i in range(n):
            edges = np.linspace(0, s.failure_threshold[i], tops[i])
            rows.append(np.diff([0, *(below(i, y[i], edge, t) for edge in edges), 1]))

        def alive(u):
            return math.prod(below(i, y[i], s.failure_threshold[i], u) for i in range(n))

        return reduce(_joint, rows), t - integrate.quad(alive, 0, t)[0]

    def step(x, a):
        replaced = [a[i] or x[i] == tops[i] for i in range(n)]
        cost = s.inspection_cost + s.setup_cost * any(replaced)
        for i in np.flatnonzero(replaced):
            cost += s.preventive_cost[i] if x[i] < tops[i] else s.corrective_cost[i]
        t = (a[-1] + 1) * s.interval_step
        row, down = over_interval(tuple(0 if replaced[i] else x[i] for i in range(n)), t)
        return row, cost + s.downtime_cost * down, t

    return _dense(_grid(*tops + 1), _grid(*[2] * n, s.n_intervals), step)


def geometric(s):
    k = s.n_failure_types
    states = _grid(s.max_preventive + 1, *[s.max_failures + 1] * k)
    states = [x for x in states if sum(x[1:]) <= s.max_failures]
    life = stats.weibull_min(s.life_shape, scale=s.life_scale)
    runs = [integrate.quad(life.sf, 0, life.isf(r))[0] for r in s.reliability_levels]

    def step(x, a):
        replaced = a[0] or x[0] == s.max_preventive or sum(x[1:]) == s.max_failures
        x, r = np.array(x) * (not replaced), s.reliability_levels[a[1]]
        time = runs[a[1]] / np.prod(np.power([s.preventive_life_factor, *s.failure_life_factor], x))
        cost, row = replaced * s.replacement_cost + r * s.preventive_cost, np.zeros(len(states))
        for event, y in enumerate(x + np.eye(k + 1, dtype=int)):
            probability = (1 - r) * s.failure_probability[event - 1] if event else r
            row[states.index(tuple(y))] = probability
            if event:
                factors = [s.preventive_repair_factor, *s.failure_repair_factor]
                repair = s.repair_time / np.prod(np.power(factors, y))
                time += probability * repair
                cost += probability * (s.corrective_cost[event - 1] + s.downtime_cost * repair)
        return row, cost, time

    return _dense(states, _grid(2, len(s.reliability_levels)), step)


def tubes(s):
    n, h = s.n_components, s.grid_step
    tops = [int(limit // h) + 1 for limit in s.safety_limit]

    @cache
    def row(i, level, others):
        mean, distribution = s.rate[i] + s.rate_growth[i] * level * h, np.zeros(tops[i] + 1)
        if n > 1:
            mean += s.interaction_scale * np.interp(others * h / (n - 1), *s.interaction[i])
        for jump, probability in zip(*s.grid_rise(np.array(mean), s.spread[i]), strict=True):
            distribution[min(max(level + jump, 0), tops[i])] += probability
        return distribution

    def step(x, a):
        y, cost = list(x), s.setup_cost * any(a[i] or x[i] == tops[i] for i in range(n))
        for i in range(n):
            if x[i] == tops[i]:
                y[i], cost = round(s.corrective_residual[i] / h), cost + s.corrective_cost[i]
            elif a[i]:
                y[i] = min(x[i], round(s.preventive_residual[i] / h))
                cost += s.preventive_cost[i]
        used = sum(y[i] * h / s.safety_limit[i] for i in range(n)) / n
        distribution = reduce(_joint, [row(i, y[i], sum(y) - y[i]) for i in range(n)])
        return distribution, cost + n * (s.loss_scale * used**2 - s.benefit), 1.0

    return _dense(_grid(*(top + 1 for top in tops)), _grid(*[2] * n), step)


def bridge(s):
    kinds = [kind for kind, count in enumerate(s.counts) for _ in range(count)]
    n, per_class = len(kinds), 1 if s.dynamics == "published" else s.refinement
    shift = s.dynamics != "published"  # the level for "new"
    tops = [(len(s.repair_cost[kind]) - 1) * per_class + shift for kind in kinds]

    @cache
    def ageing(kind, level, t):
        if t == 0 or s.dynamics != "published":
            return s.ageing(kind)[t, level]
        top, width, drift = len(s.repair_cost[kind]) - 1, s.class_width[kind], s.drift[kind]
        mean = drift * math.sqrt(((level + 0.5) * width / drift) ** 2 + t)
        distribution = stats.norm(mean, s.spread[kind] * math.sqrt(t))
        return np.diff(
            [0, *(distribution.cdf((j + 1) * width) * (j >= level) for j in range(top)), 1]
        )

    def step(x, a):
        cost, rows, repaired, inspected = 0.0, [], set(), set()
        for i, kind in enumerate(kinds):
            level, years = x[i], x[n + i]
            if level == tops[i] or (a[i] and years == 0):
                cost += s.repair_cost[kind][max(0, level - shift) // per_class]
                cost += s.failure_cost[kind] * (level == tops[i])
                cost -= s.setup_cost + s.type_setup_cost[kind]
                level, years = 0, 0
                repaired.add(kind)
            now = ageing(kind, level, years)
            cost += now[-1] * s.downtime_cost[kind] + now[:-1].sum() * s.operating_cost[kind][0]
            row = np.zeros((tops[i] + 1, s.max_wait))
            if a[n + i] or years + 1 == s.max_wait:
                row[:, 0] = ageing(kind, level, years + 1)
                cost += s.inspection_cost[kind]
                cost -= s.inspection_setup_cost + s.type_inspection_setup_cost[kind]
                inspected.add(kind)
            else:
                row[level, years + 1] = 1
            rows.append(row)
        cost += s.setup_cost * bool(repaired) + sum(s.type_setup_cost[k] for k in repaired)
        cost += s.inspection_setup_cost * bool(inspected)
        cost += sum(s.type_inspection_setup_cost[k] for k in inspected)
        joint = reduce(np.multiply.outer, rows).transpose(
            [*range(0, 2 * n, 2), *range(1, 2 * n, 2)]
        )
        return joint.ravel(), cost, 1.0

    states = _grid(*(top + 1 for top in tops), *[s.max_wait] * n)
    return _dense(states, _grid(*[2] * 2 * n), step)


def optimal_rate(dense):
    """The linear programme: the greatest g with h + g * duration <= cost + P h."""
    n, n_actions = dense.costs.shape
    drift = (np.eye(n)[:, None] - dense.transitions).reshape(n * n_actions, n)
    allowed = np.isfinite(dense.costs).ravel()
    rows = np.column_stack([dense.durations.ravel(), drift])[allowed]
    tight = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    free = [(None, None), (0, 0), *[(None, None)] * (n - 1)]
    costs = dense.costs.ravel()[allowed]
    unit = max(np.abs(costs).max() / 1000, 1)  # the tolerances are absolute
    result = optimize.linprog(-np.eye(n + 1)[0], rows, costs / unit, bounds=free, options=tight)
    assert result.success
    return result.x[0] * unit


def optimal_values(dense, discount, sweeps):
    """Plain value iteration."""
    values = np.zeros(len(dense.costs))
    for _ in range(sweeps):
        totals = dense.costs + discount**dense.durations * (dense.transitions @ values)
        values = totals.min(axis=1)
    return values


def policy_rate(dense, choices):
    """The average cost from state 0, by squaring the lazy chain to its limit.

    That is right for periodic and multichain policies too.
    """
    at = np.arange(len(choices)), choices
    limit = (dense.transitions[at] + np.eye(len(choices))) / 2
    for _ in range(50):
        limit = limit @ limit
        limit /= limit.sum(axis=1, keepdims=True)
    rates = (limit @ dense.costs[at]) / (limit @ dense.durations[at])
    return limit[0] @ rates


def as_policy(dense, choices):
    number = {tuple(row): i for i, row in enumerate(dense.observations)}
    return lambda rows: dense.actions[[choices[number[tuple(row)]] for row in rows]]
