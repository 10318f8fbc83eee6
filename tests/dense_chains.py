"""A policy's visits and the optimal advantages of a dense model, by plain linear algebra."""

from functools import cache

import numpy as np

from capacity_models import Dense, RandomRepairs


def visits_of(moves, durations, chosen, discount):
    """From state 0: visits per unit of time, or discounted visits times `1 - discount`."""
    states = np.arange(len(chosen))
    moves, durations, eye = moves[states, chosen], durations[states, chosen], np.eye(len(chosen))
    if discount:
        return (1 - discount) * np.linalg.inv(eye - discount ** durations[:, None] * moves)[0]
    limit = eye + (moves - eye) * durations.min() / 2 / durations[:, None]  # uniformised
    for _ in range(40):
        limit = limit @ limit
        limit /= limit.sum(axis=1, keepdims=True)
    return limit[0] / durations


def advantages_of(moves, costs, durations, discount):
    """Q* - V*, by value iteration. It holds in the states that state 0 can reach."""
    values = np.zeros(len(costs))
    for _ in range(400 if discount else 3000):
        totals = costs + (discount or 1) ** durations * (moves @ values)
        rates = ((totals - values[:, None]) / durations).min(axis=1)
        values = totals.min(axis=1) if discount else values + 0.8 * durations.min() * rates
    totals -= 0 if discount else rates[0] * durations
    return totals - totals.min(axis=1, keepdims=True)


def numbers_of(actions, every):
    return (np.asarray(actions)[:, None] == every).all(axis=2).argmax(axis=1)


@cache
def with_repairs(seed):
    system = RandomRepairs(seed=seed)
    return system, Dense(system.cached_model)


def table_policy(dense, chosen):
    """The policy that takes action number `chosen[state]`."""
    table = dense.actions[chosen].reshape(*dense.model.sizes, -1)
    return lambda levels: table[tuple(levels.T)]
