"""Plans, the nodes of a controller: an action, and for each joint reading the plan to follow next.

A plan's alpha-vector, its expected cost from each joint level, is a row of `costs[plan, state]`.
From a belief it costs that row's mean. Beliefs are `[n, component, level]`, as simulated.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from cbm_envs.interface import Array, NoisyModel
from cbm_envs.runtime.threads import over_range

CACHED = 2**18  # numbers that are worked on at once


class Plans(NamedTuple):
    """`successors` lists those of each plan in turn, in the order of its joint readings."""

    actions: Array  # [plan], joint actions by number
    successors: Array


def joint_beliefs(beliefs: Array, sizes: Sequence[int]) -> Array:
    """`[n, state]`."""
    rows = [beliefs[:, i, None, :size] for i, size in enumerate(sizes)]
    return _kronecker(rows, len(beliefs))[:, 0]


def cheapest(joint: Array, costs: Array) -> Array:
    """The best plan for each row of `joint[n, state]`."""
    size = max(64, CACHED // len(costs))
    parts = [(joint[at : at + size] @ costs.T).argmin(axis=1) for at in range(0, len(joint), size)]
    return np.concatenate(parts)


@dataclass(frozen=True)
class PlanRule:
    """From beliefs to actions, by the cheapest plan."""

    sizes: tuple[int, ...]
    actions: Array  # [plan]
    costs: Array  # [plan, state]

    def __call__(self, beliefs: Array) -> Array:
        best = self.actions[self.choose(beliefs)]
        return np.column_stack(np.unravel_index(best, (3,) * len(self.sizes)))

    def choose(self, beliefs: Array) -> Array:
        return cheapest(joint_beliefs(beliefs, self.sizes), self.costs)

    def only(self, plans: Array) -> "PlanRule":
        return PlanRule(self.sizes, self.actions[plans], self.costs[plans])


class Planner:
    """A model's joint laws. A *branch* is an action with a reading that can follow it."""

    def __init__(self, model: NoisyModel) -> None:
        self.model, parts = model, model.parts
        self.action_sizes = (3,) * len(parts)
        self.start = reduce(np.kron, [laws.start for laws in parts])
        possible = [np.asarray(laws.readings.any(axis=1)) for laws in parts]
        self._branches = [laws.branches[at] for laws, at in zip(parts, possible, strict=True)]
        owners = reduce(lambda x, y: np.add.outer(3 * x, y), [at.nonzero()[0] for at in possible])
        self._by_action = np.argsort(owners.ravel(), kind="stable")
        self.n_readings = np.bincount(owners.ravel())
        self._firsts = self.n_readings.cumsum() - self.n_readings
        own = [laws.readings.swapaxes(1, 2)[at] for laws, at in zip(parts, possible, strict=True)]
        self._likelihoods = reduce(np.kron, own)[self._by_action]  # [branch, next state]
        failed = reduce(np.add.outer, [laws.failed.astype(int) for laws in parts]).ravel()
        self._costs = reduce(_kronecker_sum, [laws.costs for laws in parts])
        self._costs = self._costs + model.penalties[failed]  # [action, state]
        self._costs[1:] += model.setup_cost

    def best_actions(self, beliefs: Array, ahead: Array) -> Array:
        """The best first action from each belief, if the plans to follow cost `ahead`."""
        half, sizes = len(self._branches) // 2, self.model.sizes
        # A shift by state is no matter to the choice of plans, and keeps single precision enough.
        shift = ahead.min(axis=0)
        table = (ahead - shift).T.astype(np.float32).reshape(math.prod(sizes[:half]), -1)
        least = np.empty((len(beliefs), len(self._likelihoods)))
        size = max(1, CACHED // (least.shape[1] * len(ahead)))

        def some(first: int, last: int) -> None:
            for at in range(first, last, size):
                rows = beliefs[at : min(at + size, last)]
                n, after = len(rows), self._after(rows)
                left, right = _kronecker(after[:half], n), _kronecker(after[half:], n)
                partly = (left.astype(np.float32) @ table).reshape(
                    n, -1, right.shape[2], len(ahead)
                )
                found = (right.astype(np.float32)[:, None] @ partly).min(axis=-1)
                found = found + left @ shift.reshape(len(table), -1) @ right.swapaxes(1, 2)
                least[at : at + n] = found.reshape(n, -1)

        over_range(some, len(beliefs), least.size * len(ahead))
        later = np.add.reduceat(least[:, self._by_action], self._firsts, axis=1)
        return np.asarray((joint_beliefs(beliefs, sizes) @ self._costs.T + later).argmin(axis=1))

    def link(self, beliefs: Array, actions: Array, ahead: Array) -> Plans:
        """Plans that begin with `actions`, and go on with the best of those that cost `ahead`."""
        # A trace of every state picks sensible plans after readings that a belief rules out.
        joint = joint_beliefs(beliefs, self.model.sizes) + 1e-9
        shifted, successors = (ahead - ahead.min(axis=0)).astype(np.float32), []
        for first in range(0, len(joint), 256):
            _, after = self.following(joint[first : first + 256], actions[first : first + 256])
            successors.append(cheapest(after.astype(np.float32), shifted))
        return Plans(actions, np.concatenate(successors))

    def following(self, joint: Array, actions: Array) -> tuple[Array, Array]:
        """For each reading that may come: the row, and the next belief times its chance."""
        rows, branches = self.edges(actions)
        return rows, self._move(joint, actions, forward=True)[rows] * self._likelihoods[branches]

    def costs(self, plans: Plans, ahead: Array) -> Array:
        """What `plans` cost, if their successors cost `ahead`."""
        later = np.empty((len(plans.actions), ahead.shape[1]))
        counts = self.n_readings[plans.actions]
        firsts = counts.cumsum() - counts
        for action in np.unique(plans.actions).tolist():
            at, own = np.flatnonzero(plans.actions == action), np.arange(self.n_readings[action])
            following = ahead[plans.successors[firsts[at, None] + own]]
            later[at] = np.einsum(
                "pzs,zs->ps", following, self._likelihoods[self._firsts[action] + own]
            )
        return np.asarray(self._costs[plans.actions] + self._move(later, plans.actions))

    def edges(self, actions: Array) -> tuple[Array, Array]:
        """The plan and the branch of each entry of `Plans.successors`."""
        counts = self.n_readings[actions]
        plans = np.repeat(np.arange(len(actions)), counts)
        return plans, np.arange(len(plans)) + (self._firsts[actions] + counts - counts.cumsum())[
            plans
        ]

    def _after(self, beliefs: Array) -> list[Array]:
        """Per component `[n, branch, next level]`: the next belief times its chance."""
        return [
            np.einsum("nx,bxy->nby", beliefs[:, i, : table.shape[1]], table)
            for i, table in enumerate(self._branches)
        ]

    def _move(self, rows: Array, actions: Array, forward: bool = False) -> Array:
        """The expectation of `rows[n, state]` a step earlier; or, `forward`, their next law."""
        own = np.unravel_index(actions, self.action_sizes)
        for laws, action in zip(self.model.parts, own, strict=True):
            moves = laws.moves if forward else laws.moves.swapaxes(1, 2)
            rows = rows.reshape(len(rows), moves.shape[1], -1).swapaxes(1, 2) @ moves[action]
        return rows.reshape(len(rows), -1)


def _kronecker(factors: Sequence[Array], n: int) -> Array:
    """The Kronecker products of `n` rows of matrices."""
    product = np.ones((n, 1, 1))
    for factor in factors:
        outer = product[:, :, None, :, None] * factor[:, None, :, None, :]
        product = outer.reshape(n, product.shape[1] * factor.shape[1], -1)
    return product


def _kronecker_sum(first: Array, second: Array) -> Array:
    return np.asarray(np.kron(first, np.ones_like(second)) + np.kron(np.ones_like(first), second))
