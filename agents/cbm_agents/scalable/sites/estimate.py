"""One site's action values, by certainty equivalence (Kumar and Varaiya, 1986).

All of a site's steps are kept, as counts N(s, a, s') and mean costs c(s, a). With a price on each
visit, its action values solve

    Q(s, a) = c(s, a) + price * [a > 0] + gamma * sum over s' of N(s, a, s') / N(s, a) * V(s'),

where V(s) is the least Q(s, a) of the actions that were tried. This is where Q-learning would end
if it replayed those steps for ever. It is found by modified policy iteration.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from cbm_agents.scalable.embeddings import distinct
from cbm_envs.interface import Array
from cbm_envs.runtime.compiler import compiled, inlined

SWEEPS = 12  # with the policy fixed, after each backup
DAMPING = 0.9  # the share of a sweep's change that is made, so that periodic chains converge too


class Frequencies(NamedTuple):
    """The share of the steps from each pair of a state and an action that led to each state."""

    starts: Array  # [pair + 1], as in a CSR matrix
    targets: Array
    shares: Array


class Statistics:
    """The sufficient statistics of a site's steps. Pair `s * n_actions + a` is (s, a)."""

    def __init__(self, n_states: int, n_actions: int) -> None:
        self.shape = n_states, n_actions
        self._counts = csr_array((n_states * n_actions, n_states), dtype=float)
        self._moments = np.zeros((n_states * n_actions, 3))  # sums of the costs' powers 0, 1 and 2

    def add(self, states: Array, actions: Array, costs: Array) -> None:
        """Count steps, `[step, copy]`. `states` has one more, after the last action."""
        steps = states[:-1].ravel(), actions.ravel(), costs.ravel(), states[1:].ravel()
        keys = _record(*steps, *self.shape, self._moments)
        firsts, numbers = distinct(keys)
        at = np.array(np.divmod(keys[firsts], self.shape[0]), np.int32)
        self._counts += csr_array((np.bincount(numbers), tuple(at)), self._counts.shape, float)

    @property
    def tries(self) -> Array:
        """N(s, a)."""
        return self._moments[:, 0].reshape(self.shape)

    def mean_costs(self) -> Array:
        """c(s, a), which is infinite where the action was not tried."""
        totals = self._moments[:, 1].reshape(self.shape)
        return np.where(self.tries > 0, totals / np.maximum(self.tries, 1), np.inf)

    def frequencies(self) -> Frequencies:
        counts = self._counts
        shares = counts.data / np.repeat(self._moments[:, 0], np.diff(counts.indptr))
        return Frequencies(
            counts.indptr.astype(np.uint32), counts.indices.astype(np.uint32), shares
        )

    def standard_errors(self, values: Array) -> Array:
        """Of each Q(s, a), given the `values` of the next states.

        A few steps can miss a rare failure. So each variance counts one more step, which is as far
        from the mean as the site's values are spread.
        """
        tries = np.maximum(self._moments[:, 0], 1)
        costs, squared_costs = self._moments[:, 1:].T / tries
        ahead, squared = self._counts @ values / tries, self._counts @ values**2 / tries
        variances = np.maximum(squared_costs - costs**2 + squared - ahead**2, 0)
        spread = values.var() + squared_costs.mean()
        return np.asarray(np.sqrt((variances + spread / tries) / tries)).reshape(self.shape)


class Values:
    """A site's values and its greedy policy. Each call of `improve` goes on from the last."""

    def __init__(self, n_states: int, n_actions: int) -> None:
        self.of_states = np.zeros(n_states)
        self.of_actions = np.full((n_states, n_actions), np.inf)  # without this visit's price
        self._policy = np.zeros(n_states, np.int64)
        self._occupancy = np.full(n_states, 1 / n_states)

    def improve(
        self, moves: Frequencies, costs: Array, price: float, gamma: float, n_backups: int
    ) -> None:
        arrays = self.of_states, self.of_actions, self._policy
        _iterate(moves, costs, price, gamma, n_backups, *arrays)

    def visit_rate(self, moves: Frequencies) -> float:
        """The share of the steps in which the greedy policy asks for a visit."""
        _settle(moves, self._policy, self.of_actions.shape[1], self._occupancy)
        return float(self._occupancy @ (self._policy > 0))


@compiled
def _record(
    states: Array,
    actions: Array,
    costs: Array,
    next_states: Array,
    n_states: int,
    n_actions: int,
    moments: Array,
) -> Array:
    """Add the costs to their pairs' `moments`, and number each step by its (s, a, s')."""
    keys = np.empty(len(states), np.int64)
    for step in range(len(states)):
        pair, cost = states[step] * n_actions + actions[step], costs[step]
        moments[pair, 0] += 1
        moments[pair, 1] += cost
        moments[pair, 2] += cost * cost
        keys[step] = pair * n_states + next_states[step]
    return keys


@inlined
def _expected(moves: Frequencies, pair: int, values: Array) -> float:
    total = 0.0
    for k in range(moves.starts[pair], moves.starts[pair + 1]):
        total += moves.shares[np.uint64(k)] * values[moves.targets[np.uint64(k)]]
    return total


@compiled
def _iterate(
    moves: Frequencies,
    costs: Array,
    price: float,
    gamma: float,
    n_backups: int,
    values: Array,
    action_values: Array,
    policy: Array,
) -> None:
    """Values are counted from the least. A state that was never left has the greatest."""
    n_states, n_actions = costs.shape
    known = np.flatnonzero(np.isfinite(costs).sum(axis=1))
    updated = np.empty(len(known))
    for sweep in range((n_backups - 1) * SWEEPS + 1):
        for k, state in enumerate(known):
            if sweep % SWEEPS:
                action = policy[state]
                ahead = _expected(moves, state * n_actions + action, values)
                least = costs[state, action] + gamma * ahead + price * (action > 0)
            else:
                least = np.inf
                for action in range(n_actions):
                    ahead = _expected(moves, state * n_actions + action, values)
                    action_values[state, action] = costs[state, action] + gamma * ahead
                    priced = action_values[state, action] + price * (action > 0)
                    if priced < least:
                        least, policy[state] = priced, action
            updated[k] = values[state] + DAMPING * (least - values[state])
        lowest = updated.min()
        if len(known) < n_states:
            values[:] = updated.max() - lowest
        for k, state in enumerate(known):
            values[state] = updated[k] - lowest


@compiled
def _settle(moves: Frequencies, policy: Array, n_actions: int, occupancy: Array) -> None:
    """Move `occupancy` towards the policy's stationary distribution, by power iteration."""
    moved = np.empty_like(occupancy)
    for _ in range(2 * SWEEPS):
        moved[:] = 0
        for state in range(len(policy)):
            pair, mass = state * n_actions + policy[state], DAMPING * occupancy[state]
            moved[state] += occupancy[state] - mass
            for k in range(moves.starts[pair], moves.starts[pair + 1]):
                moved[moves.targets[np.uint64(k)]] += mass * moves.shares[np.uint64(k)]
        occupancy[:] = moved / moved.sum()
