"""Splitting a policy's cost rate into the parts that a step reports in `info`.

A score is more precise than the plain sum of simulated parts, as it is exact or has a control
variate. So the total cost serves as a control variate of each part, with the score as its mean:

    part + covariance(part, total) / variance(total) * (score - total).

These coefficients sum to 1, so the parts sum to the score.
"""

from typing import NamedTuple

import numpy as np

from cbm_baselines.dp.operators.base import chunks
from cbm_baselines.evaluation.occupancy import Visits
from cbm_baselines.evaluation.score import Score
from cbm_baselines.simulation.estimators import half_width_of
from cbm_baselines.simulation.rollouts import Schedule
from cbm_envs.interface import Array, Simulator

N_GROUPS = 64  # of independent draws from an exact occupancy measure
ROUNDING = 1e-9  # relative to the size of a step's parts


class Parts(NamedTuple):
    """The rate of each part. `error` is the largest 95% half-width, or None if none was sampled."""

    rates: dict[str, float]
    error: float | None


def parts_of_chain(
    simulator: Simulator, visits: Visits, score: Score, steps: int, seed: int
) -> Parts:
    """From an exact occupancy measure, with one step from each of its state-action pairs.

    That is exact if each step costs just what the model expects. Otherwise `steps` more are drawn
    from the measure, and their differences from the first ones correct the parts that are random.
    """
    rng, n = np.random.default_rng([seed, 2]), len(visits.weights)
    first = np.hstack([_step(simulator, visits.where(part), rng)[0] for part in chunks(n)])
    rates = first @ visits.weights
    if (abs(first.sum(axis=0) - visits.costs) <= ROUNDING * abs(first).sum(axis=0)).all():
        return Parts(_named(simulator, _with_total(rates, score.cost_rate)), None)
    total, samples = visits.weights.sum(), []
    for _ in range(N_GROUPS):
        drawn = rng.choice(n, steps // N_GROUPS, p=visits.weights / total)
        again = _step(simulator, visits.where(drawn), rng)[0]
        samples.append(rates + total * (again - first[:, drawn]).mean(axis=1))
    return _controlled(simulator, np.column_stack(samples), score)


class PartSums:
    """The weighted sums of simulated runs. Steps are made again, which keeps the parts' means."""

    def __init__(self, simulator: Simulator, schedule: Schedule, seed: int) -> None:
        self._simulator, self._tied = simulator, schedule.tied
        self._times = np.zeros(schedule.n_runs // schedule.tied)
        self._sums = np.zeros((len(simulator.parts) + 1, len(self._times)))
        self._rng = np.random.default_rng([seed, 2])

    def add(self, visits: Visits) -> None:
        parts, durations = _step(self._simulator, visits, self._rng)
        for sums, row in zip([*self._sums, self._times], [*parts, durations], strict=True):
            sums += np.bincount(visits.runs // self._tied, visits.weights * row, len(sums))

    def parts(self, score: Score, is_long_run: bool) -> Parts:
        samples = self._sums * len(self._times)
        if is_long_run:  # a ratio, linearised by the delta method
            rates = self._sums.sum(axis=1, keepdims=True) / self._times.sum()
            samples = rates + (self._sums - rates * self._times) / self._times.mean()
        return _controlled(self._simulator, samples, score)


def _step(simulator: Simulator, visits: Visits, rng: np.random.Generator) -> tuple[Array, Array]:
    """The parts `[part, n]`, of which the last is the cost that has no name, and the durations."""
    actions = np.ascontiguousarray(visits.actions, float)
    outcome = simulator.step(visits.states.copy(), actions, rng)
    named = outcome[2 : 2 + len(simulator.parts)]
    rest = outcome[0] - named.sum(axis=0)
    rest[abs(rest) <= ROUNDING * abs(named).sum(axis=0)] = 0
    return np.vstack([named, rest]), outcome[1]


def _controlled(simulator: Simulator, samples: Array, score: Score) -> Parts:
    """From independent estimates `[part, sample]`."""
    rates = samples.mean(axis=1)
    noise = samples - rates[:, None]
    total_noise = noise.sum(axis=0)
    coefficients = np.zeros(len(rates))
    if abs(total_noise).max() > ROUNDING * abs(rates).sum():
        coefficients = noise @ total_noise / (total_noise @ total_noise)
    rates += coefficients * (score.cost_rate - rates.sum())
    error = max(map(half_width_of, noise - coefficients[:, None] * total_noise))
    of_score = max(abs(end - score.cost_rate) for end in score.interval)
    error += of_score * (abs(coefficients).max() or 1) + abs(score.cost_rate - rates.sum())
    return Parts(_named(simulator, _with_total(rates, score.cost_rate)), float(error))


def _with_total(rates: Array, total: float) -> Array:
    """Share out the little that is left, such as the score's tolerance, by the parts' sizes."""
    sizes = abs(rates) if rates.any() else np.arange(len(rates)) == len(rates) - 1
    return np.asarray(rates + sizes / sizes.sum() * (total - rates.sum()))


def _named(simulator: Simulator, rates: Array) -> dict[str, float]:
    *named, rest = rates.tolist()
    if not named:
        return {"cost": rest}
    return dict(zip(simulator.parts, named, strict=True)) | ({"unnamed": rest} if rest else {})
