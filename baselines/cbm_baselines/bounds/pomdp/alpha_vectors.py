"""Alpha-vectors, and the point-based backup of a POMDP over the joint levels of all components.

A node of a finite-state controller has an action a, and a successor node n(z) for each joint
reading z. Its alpha-vector is its expected cost from each joint level s:

    alpha(s) = c(s, a) + discount * sum over s', z of P(s' | s, a) O(z | s', a) alpha_n(z)(s').

From a belief b the node costs b . alpha. The point-based backup at b chooses the action and the
successors for which that is least (Pineau, Gordon and Thrun 2003).

Arrays named `beliefs` are `[n, component, level]`, and those named `joint` are `[n, state]`. Those
named `ahead` hold the successors' alpha-vectors, already discounted.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from cbm_envs.interface import REPAIR, Array, NoisyModel
from cbm_envs.runtime.threads import over_range

CHUNK_SIZE = 2**18  # numbers that are worked on at once


class Nodes(NamedTuple):
    """Nodes of a controller. `successors` lists each node's in turn, one per joint reading."""

    actions: Array  # [node], joint actions by number
    successors: Array


def joint_beliefs(beliefs: Array, sizes: Sequence[int]) -> Array:
    """The product of the components' beliefs, `[n, state]`."""
    rows = [beliefs[:, i, None, :size] for i, size in enumerate(sizes)]
    return _kronecker(rows, len(beliefs))[:, 0]


def feasible_actions(model: NoisyModel) -> Array:
    """Whether each joint action keeps to the capacity, with an axis for each component."""
    n = len(model.sizes)
    return np.asarray((np.indices((3,) * n) == REPAIR).sum(axis=0) <= (model.capacity or n))


def best_vectors(joint: Array, alphas: Array) -> Array:
    """The number of the alpha-vector that costs least, for each row of `joint`."""
    size = max(64, CHUNK_SIZE // len(alphas))
    parts = [(joint[at : at + size] @ alphas.T).argmin(axis=1) for at in range(0, len(joint), size)]
    return np.concatenate(parts)


@dataclass(frozen=True)
class AlphaVectorPolicy:
    """At each belief, take the action of the alpha-vector that costs least."""

    sizes: tuple[int, ...]
    actions: Array  # [node]
    alphas: Array  # [node, state]

    def __call__(self, beliefs: Array) -> Array:
        best = self.actions[self.choose(beliefs)]
        return np.column_stack(np.unravel_index(best, (3,) * len(self.sizes)))

    def choose(self, beliefs: Array) -> Array:
        return best_vectors(joint_beliefs(beliefs, self.sizes), self.alphas)

    def only(self, nodes: Array) -> "AlphaVectorPolicy":
        return AlphaVectorPolicy(self.sizes, self.actions[nodes], self.alphas[nodes])


class JointPOMDP:
    """A model's joint costs, transitions and readings, with backups of alpha-vectors over them.

    A *branch* is a joint action together with a joint reading that can follow it. Only the
    `feasible` actions are described as the env carries them out.
    """

    def __init__(self, model: NoisyModel) -> None:
        self.model, parts = model, model.parts
        self.action_sizes = (3,) * len(parts)
        self.feasible = feasible_actions(model).ravel()
        self.start = reduce(np.kron, [part.start for part in parts])
        possible = [np.asarray(part.readings.any(axis=1)) for part in parts]
        self._branches = [part.branches[at] for part, at in zip(parts, possible, strict=True)]
        actions = [at.nonzero()[0] for at in possible]
        action_of_branch = reduce(lambda x, y: np.add.outer(3 * x, y), actions)
        self._by_action = np.argsort(action_of_branch.ravel(), kind="stable")
        self.n_readings = np.bincount(action_of_branch.ravel())
        self._firsts = self.n_readings.cumsum() - self.n_readings
        own = [part.readings.swapaxes(1, 2)[at] for part, at in zip(parts, possible, strict=True)]
        self._likelihoods = reduce(np.kron, own)[self._by_action]  # [branch, next state]
        failed = reduce(np.add.outer, [part.failed.astype(int) for part in parts]).ravel()
        self._costs = reduce(_kronecker_sum, [part.costs for part in parts])
        self._costs = self._costs + model.penalties[failed]  # [action, state]
        self._costs[1:] += model.setup_cost

    def best_actions(self, beliefs: Array, ahead: Array) -> Array:
        """The feasible action that the point-based backup chooses at each belief."""
        half, sizes = len(self._branches) // 2, self.model.sizes
        # Subtracting one vector from all changes no choice, and lets single precision suffice.
        shift = ahead.min(axis=0)
        table = (ahead - shift).T.astype(np.float32).reshape(math.prod(sizes[:half]), -1)
        least = np.empty((len(beliefs), len(self._likelihoods)))
        size = max(1, CHUNK_SIZE // (least.shape[1] * len(ahead)))

        def some(first: int, last: int) -> None:
            for at in range(first, last, size):
                rows = beliefs[at : min(at + size, last)]
                n, after = len(rows), self._after(rows)
                left, right = _kronecker(after[:half], n), _kronecker(after[half:], n)
                partly = left.astype(np.float32) @ table
                partly = partly.reshape(n, -1, right.shape[2], len(ahead))
                found = (right.astype(np.float32)[:, None] @ partly).min(axis=-1)
                found = found + left @ shift.reshape(len(table), -1) @ right.swapaxes(1, 2)
                least[at : at + n] = found.reshape(n, -1)

        over_range(some, len(beliefs), least.size * len(ahead))
        later = np.add.reduceat(least[:, self._by_action], self._firsts, axis=1)
        later[:, ~self.feasible] = np.inf
        return np.asarray((joint_beliefs(beliefs, sizes) @ self._costs.T + later).argmin(axis=1))

    def link(self, beliefs: Array, actions: Array, ahead: Array) -> Nodes:
        """A node for each belief, with the given action and the best successor for each reading."""
        # A little mass on every state picks sensible successors after impossible readings too.
        joint = joint_beliefs(beliefs, self.model.sizes) + 1e-9
        shifted, successors = (ahead - ahead.min(axis=0)).astype(np.float32), []
        for first in range(0, len(joint), 256):
            _, after = self.following(joint[first : first + 256], actions[first : first + 256])
            successors.append(best_vectors(after.astype(np.float32), shifted))
        return Nodes(actions, np.concatenate(successors))

    def following(self, joint: Array, actions: Array) -> tuple[Array, Array]:
        """For each possible reading: its row of `joint`, and the unnormalised posterior belief."""
        rows, branches = self.edges(actions)
        return rows, self._move(joint, actions, forward=True)[rows] * self._likelihoods[branches]

    def backup(self, nodes: Nodes, ahead: Array) -> Array:
        """The alpha-vectors of `nodes`, given those of their successors."""
        later = np.empty((len(nodes.actions), ahead.shape[1]))
        counts = self.n_readings[nodes.actions]
        firsts = counts.cumsum() - counts
        for action in np.unique(nodes.actions).tolist():
            at, own = np.flatnonzero(nodes.actions == action), np.arange(self.n_readings[action])
            following = ahead[nodes.successors[firsts[at, None] + own]]
            likelihoods = self._likelihoods[self._firsts[action] + own]
            later[at] = np.einsum("pzs,zs->ps", following, likelihoods)
        return np.asarray(self._costs[nodes.actions] + self._move(later, nodes.actions))

    def edges(self, actions: Array) -> tuple[Array, Array]:
        """The node and the branch of each entry of `Nodes.successors`."""
        counts = self.n_readings[actions]
        nodes = np.repeat(np.arange(len(actions)), counts)
        offsets = self._firsts[actions] + counts - counts.cumsum()
        return nodes, np.arange(len(nodes)) + offsets[nodes]

    def _after(self, beliefs: Array) -> list[Array]:
        """Each component's unnormalised posterior beliefs, `[n, branch, next level]`."""
        return [
            np.einsum("nx,bxy->nby", beliefs[:, i, : table.shape[1]], table)
            for i, table in enumerate(self._branches)
        ]

    def _move(self, rows: Array, actions: Array, forward: bool = False) -> Array:
        """Apply the transition matrix: back to values `[n, state]`, or `forward` to beliefs."""
        own = np.unravel_index(actions, self.action_sizes)
        for part, action in zip(self.model.parts, own, strict=True):
            moves = part.transitions if forward else part.transitions.swapaxes(1, 2)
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
