"""Turning alpha-vectors at some beliefs into a finite-state controller.

This only proposes a controller. `controller_bound.py` proves what it costs.
"""

import numpy as np

from cbm_baselines.bounds.pomdp.alpha_vectors import AlphaVectorPolicy, JointPOMDP, Nodes
from cbm_envs.interface import Array

MOST_GROWTH = 6  # beliefs in all, for each that was given
RESOLUTION = 2e-3  # beliefs whose square roots are this close count as one


def build_controller(
    pomdp: JointPOMDP,
    discount: float,
    beliefs: Array,
    actions: Array,
    policy: AlphaVectorPolicy,
    sweeps: int,
) -> tuple[Nodes, Array]:
    """A node for each belief. Returns those reachable from the start, and rough alpha-vectors."""
    beliefs, actions, children = _with_unread_successors(pomdp, beliefs, actions, policy)
    fixed = children[pomdp.edges(actions)[0]]
    alphas = policy.alphas[policy.choose(beliefs)]
    for _ in range(3):
        nodes = Nodes(actions, np.where(fixed < 0, pomdp.link(beliefs, actions, alphas)[1], fixed))
        for _ in range(sweeps):
            alphas = pomdp.backup(nodes, discount * alphas)
    owners = pomdp.edges(actions)[0]
    kept = np.arange(len(actions)) == (alphas @ pomdp.start).argmin()
    while not kept[following := nodes.successors[kept[owners]]].all():
        kept[following] = True
    return Nodes(actions[kept], (kept.cumsum() - 1)[following]), alphas[kept]


def _with_unread_successors(
    pomdp: JointPOMDP, beliefs: Array, actions: Array, policy: AlphaVectorPolicy
) -> tuple[Array, Array, Array]:
    """Add the beliefs that follow steps without a reading. Also returns each one's child, or -1.

    Under slow wear such a step changes a belief so little that its own node looks like the best
    successor, and the controller would then do nothing for ever.
    """

    def keys(rows: Array) -> list[bytes]:
        return [row.tobytes() for row in np.rint(np.sqrt(rows) / RESOLUTION).astype(np.int16)]

    numbers = dict(reversed([(key, i) for i, key in enumerate(keys(beliefs))]))
    children, most = np.full(len(beliefs), -1), MOST_GROWTH * len(beliefs)
    first = 0
    while first < len(beliefs) < most:
        parents = first + np.flatnonzero(pomdp.n_readings[actions[first:]] == 1)
        own = np.column_stack(np.unravel_index(actions[parents], pomdp.action_sizes))
        after = pomdp.model.forecast(beliefs[parents], own).beliefs.sum(axis=2)
        first, new = len(beliefs), list[int]()
        for i, key in enumerate(keys(after)):
            if key not in numbers:
                numbers[key] = first + len(new)
                new.append(i)
            children[parents[i]] = numbers[key]
        if new:
            beliefs = np.concatenate([beliefs, after[new]])
            actions = np.concatenate([actions, policy.actions[policy.choose(after[new])]])
            children = np.concatenate([children, np.full(len(new), -1)])
    return beliefs, actions, children
