"""The maximum-likelihood chain, and 95% profile-likelihood intervals.

The interval of a quantity q is its range over the chains whose log-likelihood is within 3.84 / 2
of the maximum. Unlike a Wald interval, it has a width where a move was never seen. Its coverage is
approximate, and above 95% where a probability is truly 0.

Searches run over z, with x[i, j] = z**2 / (4 * time spent at level i). For Poisson counts that
makes every standard error 1, and it needs no constraint to keep x from being negative.
"""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from cbm_envs import MarkovChain
from cbm_envs.interface import Array
from cbm_experiments.fit.markov.histories import Histories
from cbm_experiments.fit.markov.likelihood import Likelihood, Powers

DEVIANCE = 3.841458820694124  # the 95% quantile of chi-squared with one degree of freedom
QUICKEST = 1e4  # moves per usual interval: a rate or odds beyond this is as good as infinite
Function = Callable[[Array], tuple[float, Array]]  # gives its value and its gradient


class Estimate:
    """The chain that makes some histories likeliest. It is discrete if all intervals are whole."""

    def __init__(self, histories: Histories) -> None:
        self.histories, gaps, n = histories, histories.gaps, len(histories.levels)
        whole = abs(gaps - np.rint(gaps)) < 1e-9 * gaps
        self.discrete = bool(whole.all()) and not histories.records.labels.dated
        self.likelihood = Likelihood(gaps, histories.sources, histories.targets, n, self.discrete)
        self._over_one = Powers(np.ones(1), self.likelihood.powers.step)
        self._free = np.triu_indices(n, 1)
        usual = float(np.median(gaps))
        spent = np.bincount(histories.sources, gaps, n) + usual
        self._scales, self._quickest = 1 / (4 * spent[self._free[0]]), QUICKEST / usual
        # A move that was seen may be a jump or a series of steps. The search starts from each.
        counts = histories.counts
        passing = [counts[: i + 1, i + 1 :].sum() for i in range(n - 1)]
        starts = 2 * np.sqrt([counts[self._free] + 0.5, np.diag(passing, 1)[self._free] + 0.5])
        self._point = min(map(self._maximise, starts), key=lambda z: self._cost(z)[0])
        self._point[self._point < 1e-3] = 0  # where the maximum is on the boundary
        self.log_likelihood = -self._cost(self._point)[0]

    def _x(self, z: Array) -> Array:
        x = np.zeros((len(self.histories.levels),) * 2)
        x[self._free] = np.minimum(self._scales * z**2, self._quickest)
        return x

    def _in_z(self, function: Function, z: Array) -> tuple[float, Array]:
        x = self._x(z)
        value, gradient = function(x)
        return value, 2 * self._scales * z * (gradient * (x < self._quickest))[self._free]

    def _cost(self, z: Array) -> tuple[float, Array]:
        value, gradient = self._in_z(self.likelihood, z)
        return -value, -gradient

    def _maximise(self, start: Array) -> Array:
        from scipy.optimize import minimize

        found = minimize(self._cost, start, jac=True, method="BFGS", options={"gtol": 1e-6})
        if abs(found.jac).max() > 0.05:
            raise ValueError(
                "the search for the likeliest chain did not converge. Join rare levels"
            )
        return np.asarray(abs(found.x))

    @cached_property
    def model(self) -> MarkovChain:
        x, histories = self._x(self._point), self.histories
        return MarkovChain(
            levels=histories.levels,
            transition=self._over_one(x)[0].clip(0, 1) if self.discrete else None,
            generator=None if self.discrete else x - np.diag(x.sum(axis=1)),
            time_unit=histories.records.labels.time_unit,
        )

    @cached_property
    def matrices(self) -> Array:
        """The fitted transition matrix of each length, which `likelihood.which` indexes."""
        return self.likelihood.powers(self._x(self._point)).clip(0, 1)

    def sojourn_times(self) -> Array:
        """`[level, 3]`: the mean time at each level but the last, and the ends of its interval."""
        n, x = len(self.histories.levels), self._x(self._point)
        sums = [[x[i].sum(), *self._range(partial(_row_sum, i))[::-1]] for i in range(n - 1)]
        with np.errstate(divide="ignore"):
            return np.asarray(1 / np.array(sums) + self.discrete)

    def transition_intervals(self, sojourn_times: Array) -> Array:
        """`[i, j, 2]`: the interval of each entry of the matrix for one unit of time."""
        n = len(self.histories.levels)
        ends = np.zeros((n, n, 2))
        leaving = np.vstack([1 / sojourn_times[:, 1:], [0, 0]])
        ends[range(n), range(n)] = 1 - leaving if self.discrete else np.exp(-leaving)
        for i, j in zip(*self._free, strict=True):
            ends[i, j] = self._range(partial(self._entry, int(i), int(j)))
        fitted = self.model.transition
        return np.stack([ends[..., 0].clip(0, fitted), ends[..., 1].clip(fitted, 1)], axis=-1)

    def _entry(self, i: int, j: int, x: Array) -> tuple[float, Array]:
        matrices = self._over_one(x)
        weights = np.zeros(matrices.shape)
        weights[0, i, j] = 1
        return float(matrices[0, i, j]), self._over_one.gradient(weights)

    @cached_property
    def _axes(self) -> Array:
        """Directions in z, each about one standard error long, from the observed information."""
        point, shifts = self._point, 1e-3 * np.eye(len(self._point))
        rows = np.array([self._cost(point + x)[1] - self._cost(point - x)[1] for x in shifts])
        sizes, axes = np.linalg.eigh((rows + rows.T) / 4e-3)
        return np.asarray(axes / np.sqrt(np.maximum(sizes, 0.01)))

    def _range(self, quantity: Function) -> tuple[float, float]:
        return self._extreme(quantity, -1), self._extreme(quantity, 1)

    def _extreme(self, quantity: Function, side: int) -> float:
        """The least or greatest value of a quantity, among the chains that are likely enough."""
        from scipy.optimize import minimize

        axes, point = self._axes, self._point
        fitted = self._in_z(quantity, point)[0]
        if side < 0 and fitted == 0:
            return 0.0
        # The start is the Wald limit. Slopes are taken off the boundary, where they would vanish.
        slope = axes.T @ self._in_z(quantity, np.maximum(point, 0.5 * (side > 0)))[1]
        if not (size := float(np.linalg.norm(slope))):
            return fitted
        best, known = [fitted], dict[bytes, tuple[float, Array]]()

        def objective(w: Array) -> tuple[float, Array]:
            value, gradient = self._in_z(quantity, point + axes @ w)
            return -side * (value - fitted) / size, -side * axes.T @ gradient / size

        def room(w: Array) -> tuple[float, Array]:
            if w.tobytes() not in known:
                cost, gradient = self._cost(point + axes @ w)
                left = DEVIANCE / 2 - cost - self.log_likelihood
                known[w.tobytes()] = left, -axes.T @ gradient
                if left > -0.01:
                    best.append(self._in_z(quantity, point + axes @ w)[0])
            return known[w.tobytes()]

        minimize(
            objective,
            side * slope / size * np.sqrt(DEVIANCE),
            jac=True,
            method="SLSQP",
            constraints={"type": "ineq", "fun": lambda w: room(w)[0], "jac": lambda w: room(w)[1]},
            options={"ftol": 1e-3, "maxiter": 100},
        )
        return max(best) if side > 0 else min(best) * (min(best) > 0.01 * min(size, fitted))


def _row_sum(i: int, x: Array) -> tuple[float, Array]:
    gradient = np.zeros(x.shape)
    gradient[i] = 1
    return float(x[i].sum()), gradient
