"""Closing the bracket: value iteration, policy iteration, and their fallbacks."""

from collections.abc import Callable

import numpy as np

from cbm_baselines.solving import precise
from cbm_baselines.solving.acceleration import Accelerator, plain_step
from cbm_baselines.solving.bracket import Bracket, ConvergenceError, multichain
from cbm_baselines.solving.forms.base import Criterion, Form
from cbm_baselines.solving.head_start import head_start
from cbm_baselines.solving.linear import DIRECT_BELOW, closed_classes, policy_values
from cbm_baselines.solving.listing import list_choices
from cbm_envs.interface import Array

STALL = 200  # sweeps that do not halve the bracket


class Search:
    """Improves `values` in place until `bounds` on the optimum from the start meet the tolerance.

    The quick way covers all states. If that gets stuck, only the states that the start can reach
    are kept, and the others are `ignored`. A small model is then solved in more digits.
    """

    def __init__(
        self,
        form: Form,
        criterion: Criterion,
        values: Array,
        tolerance: float,
        max_sweeps: int,
        report: Callable[[float, float], None],
    ) -> None:
        self.form, self.criterion, self.values = form, criterion, values
        self.tolerance, self.max_sweeps, self.report = tolerance, max_sweeps, report
        self.residual = np.empty(form.n_states)
        self.weights = criterion.weight(form.durations)
        self.shortest = float(self.weights.min())
        self.bracket = self.bounds = Bracket(-np.inf, np.inf)  # of the residual; of the optimum
        self.sweeps = 0
        self.offset = 0.0  # a constant part of the optimum, which must not loosen the tolerance
        self.ignored: Array | None = None
        self._pace: Array | None = None
        self._posts: Array | None = None

    def run(self) -> None:
        """Raises a `ConvergenceError` or a `MultichainError` rather than stop short."""
        form, spare = self.form, self.max_sweeps - 1
        self.sweeps += head_start(form, self.criterion, self.values, self.tolerance, spare)
        if self.iterate_policies() if form.sparse else self._iterate_values(patient=False):
            return
        reached = form.reachable(None)
        if not reached.all():
            self.ignored = ~reached
        if self._solve_precisely(np.flatnonzero(reached)):
            return
        if self.ignored is not None or self.bracket.is_all_rounding:
            self.values[:] = 0
        if (form.sparse or form.n_states < DIRECT_BELOW) and self.iterate_policies():
            return
        if self._iterate_values(patient=True) or self._is_zero(np.flatnonzero(reached)):
            return
        self._refuse_if_multichain()
        raise ConvergenceError(
            "rounding error keeps the bounds at "
            f"[{self.bounds.lower:.9g}, {self.bounds.upper:.9g}], wider than "
            f"tolerance={self.tolerance:g}. Some costs or durations lie too many orders from the "
            "optimum: bring them closer, or raise tolerance"
        )

    def is_promising(self) -> bool:
        """Whether the values are on the scale of this model's costs, as stale ones may not be."""
        self.form.backup(np.zeros(self.form.n_states), Criterion(), self.residual)
        largest = max(self.residual.max(), -self.residual.min()) * self.form.durations.max()
        return bool(max(self.values.max(), -self.values.min()) <= 1e5 * largest)

    def best_posts(self) -> Array:
        """A policy that costs no more than the upper bound."""
        return self._greedy(self.values, self.criterion) if self._posts is None else self._posts

    def _greedy(self, values: Array, criterion: Criterion) -> Array:
        posts = self.form.empty_posts()
        self.form.backup(values, criterion, self.residual, posts)
        return posts

    def _count(self) -> None:
        if self.sweeps >= self.max_sweeps:
            raise ConvergenceError(
                f"after max_sweeps={self.max_sweeps} the optimum is only known to lie in "
                f"[{self.bounds.lower:.9g}, {self.bounds.upper:.9g}]. Raise max_sweeps or tolerance"
            )
        self.sweeps += 1

    def _sweep(self, values: Array) -> Bracket:
        form, residual = self.form, self.residual
        self._pace = form.backup(values, self.criterion, residual)
        if self.ignored is not None:  # they copy the start, and so stay out of every bound
            residual[self.ignored] = residual[form.start]
            if self._pace is not None:
                self._pace[self.ignored] = self._pace[form.start]
        return Bracket.of(residual, values, self.shortest, form.rounding)

    def _check(self) -> bool:
        """One plain backup, which gives the bounds; whether they are closed."""
        self._count()
        self.bracket = self.bounds = self._sweep(self.values)
        if not abs(self.bracket.mean) + self.bracket.slack < np.inf:
            raise ConvergenceError("the values overflowed: scale the costs down")
        if not self.criterion.per_time:
            self.bounds = self.bracket.shifted(self.form.at_start(self.values))
        self.report(self.bounds.lower, self.bounds.upper)
        return self.bounds.is_closed(self.tolerance, self.offset)

    def _iterate_values(self, patient: bool) -> bool:
        """Ends at rounding error and, unless `patient`, when it stalls."""
        accelerator = None
        goal, patience, deadline = np.inf, STALL, 0
        while not self._check():
            bracket = self.bracket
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
            accelerator = accelerator or Accelerator(len(self.values), self.weights, self.form.lean)
            accelerator.step(self.values, self.residual, bracket, self._pace)
        return True

    def iterate_policies(self) -> bool:
        """Howard's method. A vanishing discount lets it pass through multichain policies."""
        if self._check():
            return True
        stages = [self.criterion]
        if self.criterion.per_time:
            typical = float(np.median(self.form.durations))
            leaky = [Criterion(1 - leak / typical) for leak in (1e-9, 1e-12) if leak < typical]
            stages = leaky + stages
        posts = self.best_posts()
        if any(self._improve(posts, stage) for stage in stages):
            return True
        self.values[:] = 0  # the last policy's values may be enormous
        return False

    def _improve(self, posts: Array, stage: Criterion) -> bool:
        """Improve `posts` in place under one criterion, until the bracket closes or they repeat."""
        form, seen, guess = self.form, set(), None
        states = np.arange(form.n_states) if self.ignored is None else np.flatnonzero(~self.ignored)
        start = int(states.searchsorted(form.start))
        while (key := hash(posts.tobytes())) not in seen:
            seen.add(key)
            costs, durations = form.follow(states, posts[states])
            keep, weight = stage.keep(durations), stage.weight(durations)
            matrix = form.rows(posts[states])
            if self.ignored is not None:
                matrix = matrix[:, states]
            if stage == Criterion() and len(closed_classes(matrix)) > 1:
                return False
            guess = policy_values(matrix, costs, keep, weight, start, guess)
            if guess is None or abs(guess).max() > 1e200:
                return False
            self.values[states] = guess
            if self._check():
                return True
            own = (costs + keep * (matrix @ guess) - guess) / weight
            better = self._greedy(self.values, stage)
            # An action changes only for a gain beyond rounding error, so ties cannot cycle.
            changed = states[self.residual[states] < own - self.bracket.slack / 16]
            posts[changed] = better[changed]
        return False

    def _solve_precisely(self, states: Array) -> bool:
        listed = list_choices(self.form, states, self.criterion)
        if listed is None:
            return False
        found = precise.optimum(listed.listing, self.tolerance, self._count)
        self.values[:] = 0
        posts = self.best_posts()
        self.values[states], posts[states] = found.values, listed.posts[found.choices]
        self.bracket = self.bounds = found.bounds
        self._posts = posts
        return True

    def _is_zero(self, states: Array) -> bool:
        costs, durations = self.form.follow(states, self.best_posts()[states])
        return self.bounds.is_zero(costs / self.criterion.weight(durations))

    def _refuse_if_multichain(self) -> None:
        """Raise if some states provably cost more, whatever is done, than others need to.

        Under plain value iteration each state's residual tends to its own optimal rate.
        """
        if not self.criterion.per_time:
            return
        form, values = self.form, np.zeros(self.form.n_states)
        for _ in range(max(STALL, self.sweeps)):
            plain_step(values, self.residual, self._sweep(values).mean, self.shortest)
        posts = self._greedy(values, self.criterion)
        slack = self._sweep(values).slack
        counted = (
            self.residual if self.ignored is None else np.ma.array(self.residual, mask=self.ignored)
        )
        most = self.residual[form.reachable(int(counted.argmax()))].min() - slack
        least = (
            self.residual[form.reachable(int(counted.argmin()), posts.__getitem__)].max() + slack
        )
        if most - least > self.tolerance * min(abs(most), abs(least)):
            raise multichain(least, most)
