"""Spare parts in stock, as arrays.

A state is the machine's level, the spares on the shelf, and whether one is on order. An action is
whether to replace and whether to order. A cost of `inf` forbids what the stock does not allow.
"""

import gymnasium as gym
import numpy as np

from cbm_baselines import diagnose, solve

FAILED, SHELF = 4, 2
STATES, ACTIONS = (FAILED + 1, SHELF + 1, 2), (2, 2)


def make(wear=0.3, delivery=0.25, holding_cost=0.2, price=6, work=2, downtime_cost=20):
    """`wear` and `delivery` are the probabilities of a rise in level and of an order's arrival."""
    transitions, costs = np.zeros(STATES + ACTIONS + STATES), np.full(STATES + ACTIONS, np.inf)
    for pair in np.ndindex(costs.shape):
        level, stock, on_order, replace, order = pair
        left, due = stock - replace, on_order + order
        if left < 0 or due > 1 or (order and left == SHELF):
            continue
        costs[pair] = price * order + work * replace + holding_cost * left
        costs[pair] += downtime_cost * (level == FAILED)
        for worn, p in enumerate([1 - wear, wear]):
            for arrived, q in enumerate([1 - delivery * due, delivery * due][: 1 + due]):
                after = min(level * (1 - replace) + worn, FAILED)
                transitions[pair][after, min(left + arrived, SHELF), due - arrived] += p * q
    n = np.prod(STATES)
    arrays = {"transitions": transitions.reshape(n, -1, n), "costs": costs.reshape(n, -1)}
    return gym.make("cbm_envs:cbm/Tabular-v0", **arrays)


def base_stock(states):
    """Replace one level before failure, and keep one spare on the shelf or on order."""
    level, stock, on_order = np.unravel_index(states, STATES)
    replace = (level >= FAILED - 1) & (stock > 0)
    return np.ravel_multi_index((replace, stock - replace + on_order == 0), ACTIONS)


env = make()
print(f"optimum {solve(env).cost_rate:.3f}")
found = diagnose(env, base_stock, top=3)
print(f"base stock {found.score.cost_rate:.3f}, which loses most at:")
for loss in found.worst_states:
    print("level {}, stock {}, on order {}".format(*np.unravel_index(loss.observation, STATES)))
