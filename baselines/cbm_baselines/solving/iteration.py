"""Closing the bracket on the optimum: value iteration, policy iteration and their stopping rule."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cbm_baselines.solving.acceleration import Accelerator
from cbm_baselines.solving.forms.base import Criterion, Form
from cbm_baselines.solving.linear import DIRECT_BELOW, closed_classes, policy_values
from cbm_envs.interface import Array

# A bound on the rounding error of a backup, relative to the largest value in it.
ROUNDING = 64 * float(np.finfo(float).eps)


class ConvergenceError(RuntimeError):
    """The bounds did not meet the tolerance."""


class MultichainError(ValueError):
    """The optimal cost rate differs between states that the start can reach."""


class Bracket(NamedTuple):
    """Bounds on a residual, widened by `slack` for rounding error."""

    lower: float
    upper: float
    slack: float

    @classmethod
    def of(cls, residual: Array, values: Array, shortest: float) -> "Bracket":
        lower, upper = float(residual.min()), float(residual.max())
        size = max(float(values.max()), -float(values.min()))
        slack = ROUNDING * (size / shortest + max(upper, -lower))
        return cls(lower - slack, upper + slack, slack)

    @property
    def width(self) -> float:
        return self.upper - self.lower

    def closed(self, tolerance: float, shift: float = 0.0) -> bool:
        """Whether it is tight: relatively or, around zero, up to rounding error."""
        size = min(abs(self.lower + shift), abs(self.upper + shift))
        if self.width <= tolerance * size:
            return True
        return self.width <= 8 * self.slack and size <= 1e3 * self.width


class Search:
    """Improves `values` in place until the bracket from their residual is closed."""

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
        self.shortest = float(criterion.weight(form.durations).min())
        self.bracket = Bracket(-np.inf, np.inf, 0.0)
        self.sweeps = 0
        self._pace: Array | None = None

    def run(self) -> None:
        """Raises a `ConvergenceError` or a `MultichainError` rather than stop short."""
        form = self.form
        if not form.sparse and self._iterate_values(
            2_000 if form.n_states < DIRECT_BELOW else None
        ):
            return
        if (form.sparse or form.n_states < DIRECT_BELOW) and self.iterate_policies():
            return
        self._iterate_values(None)

    def is_promising(self) -> bool:
        """Whether the values are on the scale of this model's costs, as stale ones may not be."""
        self.form.backup(np.zeros(self.form.n_states), Criterion(), self.residual)
        largest = abs(self.residual).max() * self.form.durations.max()
        return bool(abs(self.values).max() <= 1e5 * largest)

    def best_posts(self) -> Array:
        """The policy that is greedy for the values. It costs no more than the upper bound."""
        posts = np.empty(self.form.n_states, np.int64)
        self.form.backup(self.values, self.criterion, self.residual, posts)
        return posts

    def _check(self) -> bool:
        if self.sweeps >= self.max_sweeps:
            raise ConvergenceError(
                f"after max_sweeps={self.max_sweeps} the optimum is only known to lie in "
                f"[{self.bracket.lower:.9g}, {self.bracket.upper:.9g}]. Raise max_sweeps or "
                "tolerance. A multichain model never converges"
            )
        self.sweeps += 1
        self._pace = self.form.backup(self.values, self.criterion, self.residual)
        self.bracket = Bracket.of(self.residual, self.values, self.shortest)
        if not np.isfinite(self.bracket.width):
            raise ConvergenceError("the values overflowed: scale the costs down")
        shift = 0.0 if self.criterion.per_time else float(self.values[self.form.start])
        self.report(self.bracket.lower + shift, self.bracket.upper + shift)
        return self.bracket.closed(self.tolerance, shift)

    def _iterate_values(self, limit: int | None) -> bool:
        accelerator = Accelerator(self.form.n_states, self.shortest)
        while not self._check():
            if self.sweeps == limit:
                return False
            accelerator.step(self.values, self.residual, self.bracket.width, self._pace)
        return True

    def iterate_policies(self) -> bool:
        """Howard's method. A vanishing discount lets it pass through multichain policies."""
        form, criterion = self.form, self.criterion
        if self._check():
            return True
        stages = [criterion]
        if criterion.per_time:
            typical = float(np.median(form.durations))
            stages = [Criterion(1 - leak / typical) for leak in (1e-9, 1e-12) if leak < typical]
            stages.append(criterion)
        states, posts = np.arange(form.n_states), self.best_posts()
        better = np.empty_like(posts)
        guess = None
        for stage in stages:
            seen = set()
            while (key := hash(posts.tobytes())) not in seen:
                seen.add(key)
                costs, durations = form.follow(states, posts)
                matrix, keep, weight = (
                    form.rows(posts),
                    stage.keep(durations),
                    stage.weight(durations),
                )
                if stage.per_time and stage.discount == 1 and len(closed_classes(matrix)) > 1:
                    break
                guess = policy_values(matrix, costs, keep, weight, form.start, guess)
                if guess is None:
                    return False
                self.values[:] = guess
                if self._check():
                    return True
                own = (costs + keep * (matrix @ guess) - guess) / weight
                form.backup(guess, stage, self.residual, better)
                # An action changes only for a gain beyond rounding error, so ties cannot cycle.
                np.copyto(posts, better, where=self.residual < own - self.bracket.slack / 16)
        if criterion.per_time:
            self._refuse_multichain(posts)
        self.values[:] -= self.values[form.start]
        return False

    def _refuse_multichain(self, posts: Array) -> None:
        """`posts` cannot be improved, so the rates of its closed classes are all optimal."""
        matrix, rates = self.form.rows(posts), []
        costs, durations = self.form.follow(np.arange(len(posts)), posts)
        for at in closed_classes(matrix):
            if len(at) == 1:
                rates.append(costs[at[0]] / durations[at[0]])
                continue
            block = matrix[at][:, at]
            values = policy_values(block, costs[at], np.ones(len(at)), durations[at], 0)
            rates += [] if values is None else [values[0]]
        if rates and np.ptp(rates) > self.tolerance * np.abs(rates).max():
            raise MultichainError(
                "the model is multichain: the best cost rate depends on where it settles, "
                f"from {min(rates):.6g} to {max(rates):.6g}. Solve it with a discount or a "
                "horizon, or start it within one closed class"
            )
