"""Turning the plans for some beliefs into a finite-state controller, for `upper.py` to prove."""

import numpy as np

from cbm_baselines.bounds.pomdp.alpha_vectors import Planner, PlanRule, Plans
from cbm_envs.interface import Array, forecast

MOST_GROWTH = 6  # beliefs in all, for each that was given
ALIKE = 2e-3  # of the roots of beliefs


def close(
    planner: Planner, discount: float, beliefs: Array, actions: Array, rule: PlanRule, sweeps: int
) -> tuple[Plans, Array]:
    """The plans that the start can lead to, and a guess at their costs."""
    beliefs, actions, children = _unrolled(planner, beliefs, actions, rule)
    sure = children[planner.edges(actions)[0]]
    costs = rule.costs[rule.choose(beliefs)]
    for _ in range(3):
        plans = Plans(actions, np.where(sure < 0, planner.link(beliefs, actions, costs)[1], sure))
        for _ in range(sweeps):
            costs = planner.costs(plans, discount * costs)
    owners = planner.edges(actions)[0]
    kept = np.arange(len(actions)) == (costs @ planner.start).argmin()
    while not kept[following := plans.successors[kept[owners]]].all():
        kept[following] = True
    return Plans(actions[kept], (kept.cumsum() - 1)[following]), costs[kept]


def _unrolled(
    planner: Planner, beliefs: Array, actions: Array, rule: PlanRule
) -> tuple[Array, Array, Array]:
    """Adds the beliefs that follow steps without a reading, and gives each its child, or -1.

    Under slow wear such a step changes a belief so little that its own plan looks best for the
    next, and that plan would then wait for ever.
    """

    def keys(rows: Array) -> list[bytes]:
        return [row.tobytes() for row in np.rint(np.sqrt(rows) / ALIKE).astype(np.int16)]

    numbers = dict(reversed([(key, i) for i, key in enumerate(keys(beliefs))]))
    children, most = np.full(len(beliefs), -1), MOST_GROWTH * len(beliefs)
    first = 0
    while first < len(beliefs) < most:
        parents = first + np.flatnonzero(planner.n_readings[actions[first:]] == 1)
        own = np.column_stack(np.unravel_index(actions[parents], planner.action_sizes))
        after = forecast(planner.model, beliefs[parents], own).beliefs.sum(axis=2)
        first, new = len(beliefs), list[int]()
        for i, key in enumerate(keys(after)):
            if key not in numbers:
                numbers[key] = first + len(new)
                new.append(i)
            children[parents[i]] = numbers[key]
        if new:
            beliefs = np.concatenate([beliefs, after[new]])
            actions = np.concatenate([actions, rule.actions[rule.choose(after[new])]])
            children = np.concatenate([children, np.full(len(new), -1)])
    return beliefs, actions, children
