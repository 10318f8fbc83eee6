"""Goodness-of-fit tests: of repairs, a trend with age, units' differences, outliers and the shape.

A departure from the fitted process is reported if it is both significant and large enough to
matter.
"""

import math
from typing import NamedTuple

import numpy as np

from cbm_envs.interface import Array
from cbm_envs.processes.distributions import DISTRIBUTIONS
from cbm_experiments.fit.wear.estimation import Estimate
from cbm_experiments.fit.wear.likelihood import NoisyLikelihood
from cbm_experiments.fit.wear.paths import Paths

LEVEL = 0.001  # of each test
MAX_SCORES = 4_000


class Finding(NamedTuple):
    text: str
    serious: bool = True


class Residuals:
    """The increments less their means, with the variance of a reading's error."""

    def __init__(self, paths: Paths, found: Estimate) -> None:
        self.paths, self.distribution, self.best = paths, DISTRIBUTIONS[found.process], found.best
        self.step = paths.resolution if isinstance(found.likelihood, NoisyLikelihood) else 0.0
        self.error = self.best.noise**2 + self.step**2 / 12
        self.values = paths.increments - self.best.rate * paths.gaps
        self.ages = paths.since_begin(paths.records.time)[paths.ends] - paths.gaps / 2

    def ranks(self) -> Array:
        """The probability integral transform of some increments: uniform if the fit holds."""
        paths, rng = self.paths, np.random.default_rng(0)
        some = slice(None, None, -(-len(paths.increments) // MAX_SCORES))
        k, increments = self.best.shape * paths.gaps[some, None], paths.increments[some, None]
        step = paths.resolution  # even where the likelihood can ignore it, as ties would mislead
        if not self.error and step**2 < 1e-4 * self.best.variance * paths.gaps.min():
            return np.asarray(self.distribution.below(k, increments / self.best.scale)[:, 0])
        from scipy.special import ndtri

        # A rounded increment stands for a range of ranks, within which one is drawn.
        evenly = (np.arange(64) + rng.random((len(k), 1))) / 64
        errors = step * rng.permuted(evenly, axis=1)
        errors += math.sqrt(2) * self.best.noise * ndtri(evenly)
        low, high = (
            self.distribution.below(k, np.maximum(x + errors, 0) / self.best.scale).mean(axis=1)
            for x in (increments - step, increments)
        )
        return np.asarray(low + (high - low) * rng.random(len(low)))


def findings(residuals: Residuals) -> list[Finding]:
    checks = _fading, _partial_repairs, _lasting_falls, _trend, _units_differ, _outliers, _shape
    return [finding for check in checks if (finding := check(residuals))]


def _fading(residuals: Residuals) -> Finding | None:
    """Whether wear is quicker just after a recovery, by enough to take much of it back."""
    from scipy.stats import t

    paths, value = residuals.paths, residuals.paths.records.value
    place = paths.since_begin(np.arange(len(value)))[paths.ends]
    life = paths.life[paths.ends]
    early = place <= np.clip(np.bincount(paths.life) // 3, 1, 5)[life]
    soon = early & np.isin(life, paths.life[paths.replaced])
    if not soon.any() or (~soon).sum() < 3:
        return None
    rate = paths.increments[~soon].sum() / paths.gaps[~soon].sum()
    excess = paths.increments - rate * paths.gaps
    spans = paths.gaps[soon].sum(), paths.gaps[~soon].sum()
    variance = np.sum(excess[~soon] ** 2) / spans[1] * spans[0] * (1 + spans[0] / spans[1])
    lost, regained = excess[soon].sum(), np.sum(value[paths.replaced - 1] - value[paths.replaced])
    if lost <= max(t.isf(LEVEL, (~soon).sum() - 1) * math.sqrt(variance), regained / 4):
        return None
    same = np.diff(paths.records.unit) == 0
    net = np.diff(value)[same].sum() / np.diff(paths.records.time)[same].sum()
    return Finding(
        f"recoveries soon fade: {min(lost / regained, 1):.0%} of what they regain is lost again "
        "within a few readings. They were taken for repairs, so that loss counts as wear and the "
        f"rate is too high. Across them it is {net:.4g}. Leave out the readings just after each"
    )


def _partial_repairs(residuals: Residuals) -> Finding | None:
    """Recoveries that leave over a third of the wear since the unit's lowest reading."""
    paths, best = residuals.paths, residuals.best
    records, after = paths.records, paths.replaced
    lowest = np.full(len(records.names), np.inf)
    np.minimum.at(lowest, records.unit, records.value)
    worn, gaps = records.value - lowest[records.unit], records.time[after] - records.time[after - 1]
    since = best.rate * gaps + 3 * np.sqrt(best.variance * gaps + 2 * residuals.error)
    partial = worn[after] - since > worn[after - 1] / 3
    if partial.sum() <= len(after) / 4:
        return None
    return Finding(
        f"{records.where(after[partial])}: partial repairs, which leave much of the wear. The "
        "process knows only replacement, and smaller repairs go unseen and lower its rate"
        + _if_ratings(paths)
    )


def _lasting_falls(residuals: Residuals) -> Finding | None:
    """Errors of reading do not last: on average, the increments beside a fall make up for it."""
    from scipy.stats import ttest_1samp

    paths, beside = residuals.paths, residuals.values
    falls = np.flatnonzero((paths.increments[1:-1] < 0) & (paths.ends[2:] - paths.ends[:-2] == 2))
    sizes = paths.increments[falls + 1]
    left = sizes + beside[falls] + beside[falls + 2]
    if len(falls) < 5 or left.mean() > sizes.mean() / 2:
        return None
    if np.ptp(left) > 1e-9 * abs(left.mean()) and ttest_1samp(left, 0).pvalue > 2 * LEVEL:
        return None
    return Finding(
        f"{paths.records.where(paths.ends[falls + 1])}: these recoveries were taken for noise, but "
        "they last, as partial repairs do. The rate is net of them, and so too low"
        + _if_ratings(paths)
    )


def _if_ratings(paths: Paths) -> str:
    few = len(np.unique(paths.records.value)) <= 20
    return ". If the readings are condition ratings, give --process markov" * few


def _trend(residuals: Residuals) -> Finding | None:
    """Regress the rate on age within lives, so that quick units that end early cannot mislead."""
    from scipy.stats import t

    paths = residuals.paths
    # A life that was cut short may have ended because of its last increment, which is then high.
    age, last = paths.since_begin(paths.records.time), np.append(paths.begins[1:], True)
    cut = last & (age < np.quantile(age[last], 0.9) * 0.999)
    cut[paths.replaced - 1] = True
    once = len(paths.ends) == paths.begins.sum()  # as in destructive tests: compare across lives
    kept = ~cut[paths.ends] | once
    gaps, ends, values, ages = (
        x[kept] for x in (paths.gaps, paths.ends, residuals.values, residuals.ages)
    )
    life = np.unique(paths.life[ends] * (not once), return_inverse=True)[1]
    spans = np.bincount(life, gaps)
    ages = ages - (np.bincount(life, ages * gaps) / spans)[life]
    dof, spread = len(gaps) - len(spans) - 1, (ages**2) @ gaps
    if dof < 2 or spread <= 1e-12 * gaps.sum() * gaps.max() ** 2:
        return None
    slope = ages @ values / spread
    left = values - gaps * ((np.bincount(life, values) / spans)[life] + slope * ages)
    wear = residuals.best.variance
    unexplained = np.sum(left**2 / (wear * gaps + 2 * residuals.error)) / dof
    if residuals.step > residuals.best.noise:  # rounding errors persist, and so seem smaller
        unexplained = max(unexplained, 1)
    on_errors = np.bincount(np.append(ends, ends - 1), np.append(ages, -ages))
    variance = unexplained * (wear * spread + residuals.error * on_errors @ on_errors) / spread**2
    # The rates at the start and end of an evenly read life, as shares of the mean.
    change = slope * math.sqrt(12 * spread / gaps.sum()) / residuals.best.rate
    if abs(slope) <= t.isf(LEVEL / 2, dof) * math.sqrt(variance) or abs(change) < 0.2:
        return None
    return Finding(
        f"wear {'speeds up' if slope > 0 else 'slows down'} with age: over a life its rate changes "
        f"by {abs(change):.0%} of the mean, and the process has one rate. Lives and policies from "
        "it will be off. Transform the readings, or the times, so that the paths are straight"
    )


def _units_differ(residuals: Residuals) -> Finding | None:
    """A chi-squared test of the units' total wear against the variance that the process allows."""
    from scipy.stats import chi2, t

    paths, best = residuals.paths, residuals.best
    unit = np.unique(paths.records.unit[paths.ends], return_inverse=True)[1]
    spans, totals = np.bincount(unit, paths.gaps), np.bincount(unit, residuals.values)
    if (n := len(spans)) < 2:
        return None
    n_lives = np.bincount(unit, paths.begins[paths.ends - 1])
    scatter = np.sum(totals**2 / (best.variance * spans + 2 * residuals.error * n_lives))
    heavy = (
        1 + np.mean(residuals.distribution.kurtosis / (best.shape * spans)) / 2
    )  # than normal tails
    if scatter / heavy <= chi2.isf(LEVEL, (n - 1) / heavy):
        return None
    spread = math.sqrt((scatter - n + 1) * best.variance / spans.sum()) / best.rate
    if spread < 0.05:
        return None
    half = t.ppf(0.975, n - 1) * math.sqrt(totals @ totals * n / (n - 1)) / spans.sum()
    return Finding(
        f"units differ in their rates by about {spread:.0%}, more than sampling noise, and the "
        "process pools them. Lives vary more than it says, and its intervals are too narrow: from "
        "unit to unit, that of the rate is "
        f"{max(best.rate - half, 0):.4g} to {best.rate + half:.4g}",
        serious=spread > 0.3,
    )


def _outliers(residuals: Residuals) -> Finding | None:
    """Increments in a far tail of the fitted distribution, with a Bonferroni correction."""
    from scipy.special import ndtri

    paths, best, distribution = residuals.paths, residuals.best, residuals.distribution
    k, level = best.shape * paths.gaps, LEVEL / 2 / len(paths.gaps)
    slack = residuals.step - math.sqrt(2) * best.noise * ndtri(level)
    least, most = (np.maximum(paths.increments + x, 0) / best.scale for x in (-slack, slack))
    probabilities = np.minimum(distribution.above(k, least), distribution.below(k, most))
    if not (odd := probabilities < level).any():
        return None
    return Finding(
        f"{paths.records.where(paths.ends[odd])}: the change up to this reading is one that the "
        "process all but rules out, and it sways the fit. Check it"
    )


def _shape(residuals: Residuals) -> Finding | None:
    """The Kolmogorov-Smirnov test. With fitted parameters, its nominal 2% level is about 0.1%."""
    from scipy.stats import kstest

    test = kstest(residuals.ranks(), "uniform")
    if test.pvalue > 0.02 or test.statistic < 0.05:
        return None
    return Finding(
        "the increments are not distributed as the process says: their distribution functions "
        f"differ by up to {test.statistic:.2f}"
    )
