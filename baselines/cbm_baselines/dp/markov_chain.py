"""The exact cost of a stationary policy, from the Markov chain that it induces.

The chain may be periodic, and may have several closed classes. Within a class with transition
matrix P, costs c and durations d, any values v bound the average cost g:

    min of (c + P v - v) / d  <=  g  <=  max of (c + P v - v) / d.

These are Odoni's bounds for a single policy. The classes are then weighted by the probability of
ending in each from the start (Puterman 1994, chapter 8 and appendix A).
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from cbm_baselines.dp import high_precision
from cbm_baselines.dp.acceleration import Accelerator
from cbm_baselines.dp.bracket import Bracket, ConvergenceError
from cbm_baselines.dp.enumeration import list_rows, with_restarts
from cbm_baselines.dp.linear import closed_classes, policy_values
from cbm_baselines.dp.operators.base import BellmanOperator, Choices, Criterion, chunks
from cbm_envs.interface import Array

TOLERANCE, LOOSEST = 1e-8, 1e-6  # relative; the second is for a chain that mixes slowly
MAX_SWEEPS = 5_000


class Mixture(NamedTuple):
    """A stochastic policy's answer for a batch of observations.

    In row `owners[i]` of the batch, it takes `actions[i]` with `probabilities[i]`.
    """

    owners: Array
    actions: Array
    probabilities: Array


Behaviour = Callable[[Array], Array | Mixture]
Expectation = Callable[[Array], Array]


def tabulate(operator: BellmanOperator, behave: Behaviour, states: Array) -> tuple[Choices, Array]:
    """The choices that a policy makes in `states`, and the probability of each."""
    found = []
    for part in chunks(len(states), 4096):
        shown = operator.observations(states[part])
        answer = behave(shown)
        if isinstance(answer, Mixture):
            outcome = operator.outcome(shown[answer.owners], answer.actions)
            found.append((states[part][answer.owners], *outcome, answer.probabilities))
        else:
            found.append((states[part], *operator.outcome(shown, answer), np.ones(len(shown))))
    *choices, probabilities = map(np.concatenate, zip(*found, strict=True))
    return Choices(*choices), probabilities


class MarkovChain:
    """A policy's chain on the `states` that it can reach. Its arrays follow their order.

    Discounting is treated as a probability of starting again, as in `with_restarts`.
    """

    def __init__(
        self,
        operator: BellmanOperator,
        behave: Behaviour,
        criterion: Criterion,
        offset: float = 0.0,
    ) -> None:
        """`offset` is a constant part of the cost, which must not loosen the tolerance."""
        self.operator, self.criterion, self._offset = operator, criterion, offset
        found = []

        def post_states_of(states: Array) -> Array:
            choices, probabilities = tabulate(operator, behave, states)
            found.append((*choices, probabilities))
            return choices.post_states

        self.states = np.flatnonzero(operator.reachable(None, post_states_of))
        self.start = operator.start_among(self.states)
        columns = [np.concatenate(column) for column in zip(*found, strict=True)]
        order = np.argsort(columns[0], kind="stable")
        states, self.post_states, costs, durations, probabilities = (x[order] for x in columns)
        self._owners = self.states.searchsorted(states)
        self._onward = probabilities * criterion.discount_factor(durations)
        self.costs = self._by_state(probabilities * costs)
        self.durations = self._by_state(probabilities * criterion.weight(durations))

    def cost(self) -> Bracket:
        """Bounds on the average cost or the discounted total, or a `ConvergenceError`."""
        try:
            if not self.criterion.per_time:
                return self._class_rate(np.arange(len(self.states)))
            sparse = self.operator.sparse
            return self._combine(closed_classes(self._matrix) if sparse else self._find_classes())
        except ConvergenceError:
            if (matrix := self._small_matrix) is None:
                raise
        return high_precision.chain_rate(matrix, self.costs, self.durations, self.start)

    def total(self, horizon: int) -> Bracket:
        """Bounds on the expected cost of the first `horizon` steps."""
        expect = self._expect(np.arange(len(self.states)))
        values = sizes = np.zeros(len(self.states))
        signed = self.costs.min() < 0
        for _ in range(horizon):
            values = self.costs + expect(values)
            sizes = abs(self.costs) + expect(sizes) if signed else values
        total, slack = values @ self.start, horizon * self.operator.rounding * sizes @ self.start
        return Bracket(float(total - slack), float(total + slack), float(slack))

    def _by_state(self, numbers: Array) -> Array:
        if len(numbers) == len(self.states):
            return numbers
        return np.bincount(self._owners, numbers, len(self.states))

    def _joined(self, transitions: Any, rows: Array) -> Any:
        """The chain's transition matrix, given that choice i has row `rows[i]` of `transitions`."""
        from scipy.sparse import csr_array

        mix = csr_array(
            (self._onward, (self._owners, rows)), (len(self.states), transitions.shape[0])
        )
        matrix = csr_array(mix @ transitions)
        if not self.criterion.per_time:
            return with_restarts(matrix, np.ones(len(self.states)), self.durations, self.start)
        matrix.eliminate_zeros()
        return matrix

    @cached_property
    def _matrix(self) -> Any:
        distinct, rows = np.unique(self.post_states, return_inverse=True)
        return self._joined(self.operator.rows(distinct)[:, self.states], rows)

    @cached_property
    def _small_matrix(self) -> Any:
        """The transition matrix if it is small enough for high precision, else None."""
        distinct, rows = np.unique(self.post_states, return_inverse=True)
        transitions = list_rows(self.operator, distinct, self.states)
        if (
            transitions is None
            or np.diff(transitions.indptr)[rows].sum() > 4 * high_precision.MAX_ENTRIES
        ):
            return None
        return self._joined(transitions, rows)

    def _expect(self, members: Array) -> Expectation:
        """The transition operator on a closed set of `members`."""
        if self.operator.sparse:
            return self._matrix[members][:, members].__matmul__  # type: ignore[no-any-return]
        states, everywhere = self.states[members], np.zeros(self.operator.n_states)

        def expect(values: Array) -> Array:
            everywhere[states] = values
            expected = self.operator.lookahead(everywhere)(self.post_states)
            ahead = self._by_state(self._onward * expected)
            if not self.criterion.per_time:
                ahead += self.durations * self.operator.at_start(everywhere)
            return ahead if len(members) == len(ahead) else ahead[members]

        return expect

    def _leading_to(self, targets: Array, members: Array) -> Array:
        """Which of the closed set `members` can reach those marked as `targets`."""
        expect = self._expect(members)
        while not targets.all():
            grown = targets | (expect(targets) > 0)
            if grown.sum() == targets.sum():
                break
            targets = grown
        return targets

    def _find_classes(self) -> list[Array]:
        """The closed classes, found without building the transition matrix."""

        def post_states_of(states: Array) -> Array:
            asked = np.zeros(len(self.states), bool)
            asked[self.states.searchsorted(states)] = True
            return np.asarray(self.post_states[asked[self._owners]])

        classes: list[Array] = []
        members = everyone = np.arange(len(self.states))
        settled = np.zeros(len(everyone), bool)
        member = int(self.start.argmax())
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
            reached = self.operator.reachable(self.states[member], post_states_of)
            members = np.flatnonzero(reached[self.states])

    def _class_rate(self, members: Array) -> Bracket:
        """Odoni's bounds on the average cost of one closed class."""
        costs, durations = self.costs[members], self.durations[members]
        if len(members) == 1:
            return Bracket(*[float(costs[0] / durations[0])] * 2)
        expect, shortest = self._expect(members), float(durations.min())
        values = None
        if self.operator.sparse:
            block = self._matrix[members][:, members]
            values = policy_values(block, costs, np.ones(len(costs)), durations, 0)
        values = np.zeros(len(costs)) if values is None else values
        accelerator = Accelerator(len(costs), durations)
        for sweep in range(MAX_SWEEPS):
            residual = (costs + expect(values) - values) / durations
            bracket = Bracket.of(residual, values, shortest, self.operator.rounding)
            stuck = bracket.is_all_rounding or not np.isfinite(bracket.mean)
            if bracket.is_closed(LOOSEST if stuck or sweep >= 200 else TOLERANCE, self._offset):
                return bracket
            if stuck or (sweep == 500 and self._small_matrix is not None):
                break
            accelerator.step(values, residual, bracket, durations)
        raise ConvergenceError("the policy's chain mixes too slowly, or its costs are too unequal")

    def _combine(self, classes: list[Array]) -> Bracket:
        """The classes' average costs, weighted by the probability of ending in each."""
        if len(classes) > 20 and self._small_matrix is not None:
            raise ConvergenceError("many classes are quicker solved together")
        brackets = np.array([self._class_rate(members) for members in classes])
        rates, slack = brackets[:, :2], float(brackets[:, 2].max())
        whole = Bracket(float(rates.min()), float(rates.max()), slack)
        if len(classes) == 1 or whole.is_closed(TOLERANCE, self._offset):
            return whole
        bounds = np.tile([[whole.lower], [whole.upper]], len(self.states))
        for members, rate in zip(classes, rates, strict=True):
            bounds[:, members] = rate[:, None]
        # Each sweep moves more of the start's weight from the extremes to its true classes.
        expect = self._expect(np.arange(len(self.states)))
        for sweep in range(MAX_SWEEPS):
            lower, upper = sorted((bounds @ self.start).tolist())
            found = Bracket(lower, upper, slack)
            if found.is_closed(2 * (TOLERANCE if sweep < 200 else LOOSEST), self._offset):
                return found
            if sweep == 500 and self._small_matrix is not None:
                break
            bounds = np.array([expect(row) for row in bounds])
        raise ConvergenceError("the policy takes too long to settle in a closed class")
