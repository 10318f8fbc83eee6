"""The optimum over an infinite horizon, by relative value iteration or policy iteration.

Both methods seek values v whose Bellman residual is the same in every state (see `Criterion`).
Sparse operators use Howard's policy iteration, and the others relative value iteration with
Anderson acceleration. Where it pays, a quicker method goes first: `warm_start`, `embedded_chain`,
or the operator's `approximation`.

Guarantee: however v was found, the result is Odoni's bounds from one plain backup of v (see
`bracket`). If they do not meet the tolerance, an error is raised.

Source: Howard (1960); White (1963); Puterman (1994), chapters 8 and 11.
"""

from collections.abc import Callable

import numpy as np

from cbm_baselines.dp import high_precision
from cbm_baselines.dp.acceleration import Accelerator, plain_step
from cbm_baselines.dp.bracket import Bracket, ConvergenceError, multichain
from cbm_baselines.dp.embedded_chain import NewtonSteps
from cbm_baselines.dp.enumeration import list_choices
from cbm_baselines.dp.linear import DIRECT_BELOW, closed_classes, policy_values
from cbm_baselines.dp.operators.base import BellmanOperator, Criterion
from cbm_baselines.dp.operators.stencil import StencilOperator
from cbm_baselines.dp.warm_start import warm_start
from cbm_envs.interface import Array

STALL = 200  # the iteration has stalled if so many sweeps do not halve the bracket
STALL_NEAR_ROUNDING = 5
ROUGHLY_FROM, MOST_ROUGH_STEPS = 50_000, 60  # states; steps of Newton's method


class BellmanIteration:
    """Improves `values` in place until the `bounds` on the optimum meet the tolerance.

    The first attempt covers all states. If it stalls, only the states that the start can reach are
    kept, and the others are marked as `ignored`. A small model is then solved in high precision.
    `report` gets the bounds after each sweep.
    """

    def __init__(
        self,
        operator: BellmanOperator,
        criterion: Criterion,
        values: Array,
        tolerance: float,
        max_sweeps: int,
        report: Callable[[float, float], None],
    ) -> None:
        self.operator, self.criterion, self.values = operator, criterion, values
        self.tolerance, self.max_sweeps, self.report = tolerance, max_sweeps, report
        self.residual: Array = np.empty(operator.n_states)
        self.weights = criterion.weight(operator.durations)
        self.shortest = float(self.weights.min())
        self.bracket = self.bounds = Bracket(-np.inf, np.inf)  # of the residual; of the optimum
        self.sweeps = 0
        self.offset = 0.0  # a constant part of the optimum, which must not loosen the tolerance
        self.ignored: Array | None = None
        self._greedy_weights: Array | None = None
        self._decisions: Array | None = None
        self._proposed: Array | None = None
        self._is_proposal_closed = False

    def run(self) -> None:
        """Close the bounds, or raise a `ConvergenceError` or a `MultichainError`."""
        operator, spare = self.operator, self.max_sweeps - 1
        self.sweeps += warm_start(operator, self.criterion, self.values, self.tolerance, spare)
        if self._iterate_roughly():
            return
        if (operator.fills_in or not operator.sparse) and self._iterate_values(patient=False):
            return
        if operator.sparse and self.iterate_policies():
            return
        reached = operator.reachable(None)
        if not reached.all():
            self.ignored = ~reached
        if self._solve_precisely(np.flatnonzero(reached)):
            return
        if self.ignored is not None or self.bracket.is_all_rounding:
            self.values[:] = 0
        if (operator.sparse or operator.n_states < DIRECT_BELOW) and self.iterate_policies():
            return
        if self._iterate_values(patient=True) or self._is_zero(np.flatnonzero(reached)):
            return
        self._refuse_if_multichain()
        raise ConvergenceError(
            "rounding error keeps the bounds at "
            f"[{self.bounds.lower:.9g}, {self.bounds.upper:.9g}], wider than "
            f"tolerance={self.tolerance:g}. Some costs or durations lie too many orders of "
            "magnitude from the optimum: bring them closer, or raise tolerance"
        )

    def is_promising(self) -> bool:
        """Whether the values are on the scale of this model's costs, as stale ones may not be."""
        self.operator.backup(np.zeros(self.operator.n_states), Criterion(), self.residual)
        largest = max(self.residual.max(), -self.residual.min()) * self.operator.durations.max()
        return bool(max(self.values.max(), -self.values.min()) <= 1e5 * largest)

    def best_decisions(self) -> Array:
        """Each state's decision in a policy that costs no more than the upper bound."""
        if self._decisions is not None:
            return self._decisions
        return self._greedy(self.values, self.criterion)

    def _greedy(self, values: Array, criterion: Criterion) -> Array:
        decisions = self.operator.empty_decisions()
        self.operator.backup(values, criterion, self.residual, decisions)
        return decisions

    def _count(self) -> None:
        if self.sweeps >= self.max_sweeps:
            raise ConvergenceError(
                f"after max_sweeps={self.max_sweeps} the optimum is only known to lie in "
                f"[{self.bounds.lower:.9g}, {self.bounds.upper:.9g}]. Raise max_sweeps or tolerance"
            )
        self.sweeps += 1

    def _sweep(self, values: Array, decisions: Array | None = None) -> Bracket:
        operator, residual = self.operator, self.residual
        self._greedy_weights = operator.backup(values, self.criterion, residual, decisions)
        if self.ignored is not None:  # they copy the start, and so stay out of every bound
            residual[self.ignored] = residual[operator.start]
            if self._greedy_weights is not None:
                self._greedy_weights[self.ignored] = self._greedy_weights[operator.start]
        return Bracket.of(residual, values, self.shortest, operator.rounding)

    def _check(self, decisions: Array | None = None) -> bool:
        """Update the bounds by one plain backup, and say whether they meet the tolerance.

        The greedy `decisions`, if it is given room for them, are then the result's.
        """
        self._count()
        self.bracket = self.bounds = self._sweep(self.values, decisions)
        if not abs(self.bracket.mean) + self.bracket.slack < np.inf:
            raise ConvergenceError("the values overflowed: scale the costs down")
        self.bounds = self._on_optimum(self.bracket, self.values)
        self.report(self.bounds.lower, self.bounds.upper)
        closed = self.bounds.is_closed(self.tolerance, self.offset)
        self._decisions = decisions if closed else None
        return closed

    def _iterate_values(self, patient: bool) -> bool:
        """Relative value iteration. Returns whether the bounds closed.

        It gives up once rounding error dominates and, unless `patient`, when it stalls.
        """
        accelerator = None if patient else self._propose()
        # A precise proposal usually passes at once, and the backup then serves for the policy too.
        decisions = self.operator.empty_decisions() if self._is_proposal_closed else None
        goal, patience, deadline = np.inf, STALL, 0
        while not self._check(decisions):
            bracket, decisions = self.bracket, None
            if bracket.is_all_rounding:
                return False
            if bracket.width < goal:
                goal, deadline = bracket.width / 2, self.sweeps + patience
            elif self.sweeps > deadline:
                if not patient or bracket.width < 100 * bracket.slack:
                    return False
                self._refuse_if_multichain()
                patience *= 4
                deadline = self.sweeps + patience
                continue
            if accelerator is None:
                accelerator = Accelerator(len(self.values), self.weights, self.operator.low_memory)
            accelerator.step(self.values, self.residual, bracket, self._greedy_weights)
        return True

    def _propose(self) -> Accelerator | None:
        """Iterate with the operator's approximation, if it has one, for as long as that helps.

        Returns the accelerator, whose history the exact sweeps go on with.
        """
        quick, n = self.operator.approximation(), len(self.values)
        if quick is None or self.values.any():  # values from the cache may be better than its own
            return None
        accelerator = Accelerator(n, self.weights, self.operator.low_memory)
        values, residual = self.values, self.residual
        if quick.precision is np.float32:  # both fit in the memory of the residual
            values, residual = self.residual.view(np.float32).reshape(2, n)
            values[:] = 0
        self._proposed = values
        goal, deadline = np.inf, STALL
        try:
            while self.sweeps < min(deadline, self.max_sweeps - 1):
                self.sweeps += 1
                weights = quick.backup(values, self.criterion, residual)
                bracket = Bracket.of(residual, values, self.shortest, quick.rounding)
                if not abs(bracket.mean) + bracket.slack < np.inf:
                    values[:] = 0
                    return None
                bounds = self._on_optimum(bracket, values)
                self.report(bounds.lower, bounds.upper)
                self._is_proposal_closed = bounds.is_closed(self.tolerance, self.offset)
                if bracket.is_all_rounding or self._is_proposal_closed:
                    break
                if bracket.width < goal:
                    near_rounding = bracket.width < 100 * bracket.slack
                    goal = bracket.width / 2
                    deadline = self.sweeps + (STALL_NEAR_ROUNDING if near_rounding else STALL)
                accelerator.step(values, residual, bracket, weights)
        finally:
            self.values, self._proposed = self.latest_values(), None
        return accelerator

    def latest_values(self) -> Array:
        """`values`, brought up to date if an approximation is at work on a copy."""
        if self._proposed is not None:
            self.values[:] = self._proposed
        return self.values

    def _on_optimum(self, bracket: Bracket, values: Array) -> Bracket:
        return (
            bracket if self.criterion.per_time else bracket.shifted(self.operator.at_start(values))
        )

    def _iterate_roughly(self) -> bool:
        """Inexact policy iteration, for a large stencil operator. Returns whether bounds closed."""
        operator = self.operator
        if type(operator) is not StencilOperator or len(operator.modes) > 1:
            return False
        if not ROUGHLY_FROM <= operator.n_states < 2**31:
            return False
        steps, decisions = None, operator.empty_decisions()
        for _ in range(MOST_ROUGH_STEPS):
            if self._check(decisions):
                return True
            if self.bracket.is_all_rounding:
                break
            steps = steps or NewtonSteps(operator, self.criterion)
            steps.step(self.values, self.residual, self.bracket, decisions)
            if not abs(self.values).max() < 1e100:
                break
        self.values[:] = 0
        return False

    def iterate_policies(self) -> bool:
        """Howard's policy iteration. Returns whether the bounds closed.

        For the average cost it begins with discount factors just below 1, under which multichain
        policies on the way can be evaluated too.
        """
        decisions = self.operator.empty_decisions()
        if self._check(decisions):
            return True
        stages = [self.criterion]
        if self.criterion.per_time:
            typical = float(np.median(self.operator.durations))
            stages[:0] = [Criterion(1 - gap / typical) for gap in (1e-9, 1e-12) if gap < typical]
        if any(self._improve(decisions, stage) for stage in stages):
            return True
        self.values[:] = 0  # the last policy's values may be enormous
        return False

    def _improve(self, decisions: Array, stage: Criterion) -> bool:
        """Improve `decisions` in place under one criterion, until they repeat or bounds close."""
        operator, seen, guess = self.operator, set(), None
        every = np.arange(operator.n_states)
        states = every if self.ignored is None else every[~self.ignored]
        start = int(states.searchsorted(operator.start))
        while (key := hash(decisions.tobytes())) not in seen:
            seen.add(key)
            post_states, costs, durations = operator.follow(states, decisions[states])
            factors, weight = stage.discount_factor(durations), stage.weight(durations)
            matrix = operator.rows(post_states)
            if self.ignored is not None:
                matrix = matrix[:, states]
            if stage == Criterion() and len(closed_classes(matrix)) > 1:
                return False
            guess = policy_values(matrix, costs, factors, weight, start, guess)
            if guess is None or abs(guess).max() > 1e200:
                return False
            self.values[states] = guess
            if self._check():
                return True
            own = (costs + factors * (matrix @ guess) - guess) / weight
            better = self._greedy(self.values, stage)
            # An action changes only for a gain beyond rounding error, so ties cannot cycle.
            changed = states[self.residual[states] < own - self.bracket.slack / 16]
            decisions[changed] = better[changed]
        return False

    def _solve_precisely(self, states: Array) -> bool:
        """Solve in high precision on the reachable `states`, unless they are too many."""
        listed = list_choices(self.operator, states, self.criterion)
        if listed is None:
            return False
        model, listed_decisions = listed
        found = high_precision.optimum(model, self.tolerance, self._count)
        self.values[:] = 0
        decisions = self.best_decisions()
        self.values[states], decisions[states] = found.values, listed_decisions[found.choices]
        self.bracket = self.bounds = found.bounds
        self._decisions = decisions
        return True

    def _is_zero(self, states: Array) -> bool:
        _, costs, durations = self.operator.follow(states, self.best_decisions()[states])
        return self.bounds.is_zero(costs / self.criterion.weight(durations))

    def _refuse_if_multichain(self) -> None:
        """Raise if the optimal average cost is provably higher from one state than from another.

        Under plain value iteration, each state's residual tends to its own optimal average cost.
        """
        if not self.criterion.per_time:
            return
        operator, values = self.operator, np.zeros(self.operator.n_states)
        for _ in range(max(STALL, self.sweeps)):
            plain_step(values, self.residual, self._sweep(values).mean, self.shortest)
        decisions = self._greedy(values, self.criterion)
        slack = self._sweep(values).slack
        counted = np.ma.array(self.residual, mask=False if self.ignored is None else self.ignored)

        def greedy(states: Array) -> Array:
            return operator.follow(states, decisions[states])[0]

        most = self.residual[operator.reachable(int(counted.argmax()))].min() - slack
        least = self.residual[operator.reachable(int(counted.argmin()), greedy)].max() + slack
        if most - least > self.tolerance * min(abs(most), abs(least)):
            raise multichain(least, most)
