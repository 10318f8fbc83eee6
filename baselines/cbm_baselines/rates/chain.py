"""The exact cost rate of a tabulated policy, from the start state.

The chain may be periodic or have several closed classes. Each class gets a proven bracket, and the
classes are weighted by the chance of ending in them.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from cbm_baselines.solving.acceleration import Accelerator
from cbm_baselines.solving.forms.base import Form, chunks
from cbm_baselines.solving.iteration import Bracket, ConvergenceError
from cbm_baselines.solving.linear import DIRECT_AT_MOST, DIRECT_BELOW, closed_classes, policy_values
from cbm_envs.interface import Array, Policy

TOLERANCE = 1e-8
MAX_SWEEPS = 5_000


class Chain:
    """A policy on the `states` that it can reach. Other arrays follow the order of `states`."""

    def __init__(self, form: Form, act: Policy) -> None:
        self.form = form
        found: list[tuple[Array, ...]] = []

        def posts_of(states: Array) -> Array:
            first = len(found)
            for part in chunks(len(states), 4096):
                shown = form.observations(states[part])
                found.append((states[part], *form.outcome(shown, act(shown))))
            return np.concatenate([piece[1] for piece in found[first:]])

        self._reach(form.start, posts_of)
        columns = [np.concatenate(column) for column in zip(*found, strict=True)]
        order = np.argsort(columns[0], kind="stable")
        self.states, self.posts, self.costs, self.durations = (c[order] for c in columns)
        self.start = int(np.searchsorted(self.states, form.start))

    def cost_rate(self) -> tuple[float, float]:
        """Bounds on the long-run rate; a `ConvergenceError` if they cannot be made tight."""
        if not self.form.sparse:
            try:
                return self._combine(self._find_classes(), None)
            except ConvergenceError:
                if len(self.states) >= DIRECT_BELOW:
                    raise
        distinct, back = np.unique(self.posts, return_inverse=True)
        matrix = self.form.rows(distinct)[:, self.states][back]
        return self._combine(closed_classes(matrix), matrix)

    def _reach(self, state: int, posts_of: Callable[[Array], Array]) -> tuple[Array, Array]:
        """Which of the form's states follow from `state`, and the furthest of them."""
        seen, frontier = np.zeros(self.form.n_states, bool), np.array([state])
        while True:
            seen[frontier] = True
            following = self.form.successors(posts_of(frontier))
            if seen[following].all():
                return seen, frontier
            frontier = following[~seen[following]]

    def _expect(self, members: Array, matrix: Any) -> Callable[[Array], Array]:
        """The transition operator on a closed set of `members`."""
        if matrix is not None:
            return matrix[members][:, members].__matmul__  # type: ignore[no-any-return]
        states, posts = self.states[members], self.posts[members]
        everywhere = np.zeros(self.form.n_states)

        def expect(values: Array) -> Array:
            everywhere[states] = values
            return self.form.lookahead(everywhere)(posts)

        return expect

    def _leading_to(self, targets: Array, members: Array) -> Array:
        """Which of the closed set `members` can reach those marked as `targets`."""
        expect = self._expect(members, None)
        while (
            not targets.all() and (grown := targets | (expect(targets) > 0)).sum() > targets.sum()
        ):
            targets = grown
        return targets

    def _find_classes(self) -> list[Array]:
        def posts_of(states: Array) -> Array:
            return np.asarray(self.posts[np.searchsorted(self.states, states)])

        classes: list[Array] = []
        members = everyone = np.arange(len(self.states))
        settled = np.zeros(len(everyone), bool)
        member = self.start
        while True:
            # `members` are those that follow from `member`: a class, if they all lead back to it.
            returns = self._leading_to(members == member, members)
            if returns.all():
                classes.append(members)
                settled[members] = True
                left = everyone[~self._leading_to(settled, everyone)]
                if not len(left):
                    return classes
            else:
                left = members[~returns]
            if len(classes) > 200:
                raise ConvergenceError("the policy has too many closed classes")
            member = int(left[-1])
            members = np.flatnonzero(self._reach(self.states[member], posts_of)[0][self.states])

    def _class_rate(self, members: Array, matrix: Any) -> tuple[float, float]:
        costs, durations = self.costs[members], self.durations[members]
        if len(members) == 1:
            return (float(costs[0] / durations[0]),) * 2
        expect, shortest = self._expect(members, matrix), float(durations.min())
        values = None
        if matrix is not None:
            block = matrix[members][:, members]
            values = policy_values(block, costs, np.ones(len(costs)), durations, 0)
        values = np.zeros(len(costs)) if values is None else values
        accelerator = Accelerator(len(costs), shortest)
        for sweep in range(MAX_SWEEPS):
            residual = (costs + expect(values) - values) / durations
            bracket = Bracket.of(residual, values, shortest)
            if bracket.closed(TOLERANCE if sweep < 200 else 1e-6):
                return bracket.lower, bracket.upper
            accelerator.step(values, residual, bracket.width, durations)
        raise ConvergenceError("the policy's chain mixes too slowly")

    def _combine(self, classes: list[Array], matrix: Any) -> tuple[float, float]:
        rates = np.array([self._class_rate(members, matrix) for members in classes])
        lower, upper = float(rates.min()), float(rates.max())
        enough = 2 * np.diff(rates).max() + TOLERANCE * abs(rates).max()
        if upper - lower <= enough:
            return lower, upper
        bounds = np.tile([[lower], [upper]], len(self.states))
        passing = np.ones(len(self.states), bool)
        for members, rate in zip(classes, rates, strict=True):
            bounds[:, members], passing[members] = rate[:, None], False
        if matrix is not None and passing.sum() <= DIRECT_AT_MOST:
            from scipy.sparse import eye_array
            from scipy.sparse.linalg import splu

            system = eye_array(int(passing.sum())) - matrix[passing][:, passing]
            exits = matrix[passing][:, ~passing] @ bounds[:, ~passing].T
            bounds[:, passing] = splu(system.tocsc()).solve(exits).T
        # Each sweep moves more of the start's weight from the extremes to its true classes.
        expect = self._expect(np.arange(len(self.states)), matrix)
        for _ in range(MAX_SWEEPS):
            lower, upper = sorted(bounds[:, self.start].tolist())
            if upper - lower <= enough:
                return lower, upper
            bounds = np.array([expect(row) for row in bounds])
        raise ConvergenceError("the policy takes too long to settle in a closed class")
