"""Each tube's own fouling rate, and what the other tubes add to it.

The daily rise in a tube's pressure is modelled as

    rate + age_slope * age + f(mean pressure of the other tubes) + noise,   f(0) = 0.

The slope is estimated by least squares within bins of the others' pressure, and f by Gaussian
process regression on the bins' means. See sections 4.1 and 4.2 of Rasmekomen and Parlikad (2016).
"""

import warnings
from typing import Any, NamedTuple

import numpy as np

from cbm_envs.interface import Array
from cbm_experiments.fit.readings import NO_TUBE, Readings

N_BINS, N_KNOTS, MIN_PAIRS = 40, 41, 30


class History(NamedTuple):
    """Per row of readings: the tube's age in days, and whether it was replaced since the last."""

    ages: Array
    replaced: Array


class TubeFit(NamedTuple):
    """`record` goes into the model file. `bins` are pressure, extra rate and standard error."""

    record: dict[str, Any]
    bins: Array
    ages: Array
    own_rates: Array


def find_replacements(name: str, days: Array, pressures: Array) -> History:
    """A replacement is a reading far below what the last one and the usual rate lead to expect."""
    seen = np.flatnonzero(~np.isnan(pressures))
    if len(seen) <= MIN_PAIRS:
        raise ValueError(
            f"{name} has {len(seen)} readings; more than {MIN_PAIRS} are needed. {NO_TUBE}"
        )
    gaps, rises = np.diff(days[seen]), np.diff(pressures[seen])
    rate = float(np.median(rises / gaps))
    ups, downs = (rises > 0).sum(), (rises < 0).sum()
    if rate <= 0 or (ups < 2 * downs and ups - downs < 4 * np.sqrt(ups + downs)):
        raise ValueError(
            f"{name} does not rise from day to day, so it is no measure of fouling. {NO_TUBE}"
        )
    if np.ptp(rises / gaps) < 1e-6 * rate:
        raise ValueError(f"{name} rises as evenly as a clock, and is never cleaned. {NO_TUBE}")
    noise = 1.4826 * np.median(abs(rises - rate * gaps) / np.sqrt(gaps))
    shortfall = rate * gaps - rises
    day = min(1.0, float(np.median(gaps)))
    fell = shortfall > np.maximum(
        8 * noise * np.sqrt(np.maximum(gaps, day)),
        rate * np.where(gaps > 9, gaps / 2, gaps + day),
    )
    # Where a life began is known only up to the gap, and not at all for the first.
    starts = np.append(0, np.flatnonzero(fell) + 1)
    begun = np.minimum(pressures[seen][starts] / rate, np.append(np.inf, gaps[fell]))
    ages, replaced = np.full(len(days), np.nan), np.zeros(len(days), bool)
    ages[seen] = days[seen] - (days[seen][starts] - begun)[np.append(0, fell.cumsum())]
    replaced[seen[1:]] = fell
    return History(ages, replaced)


def fit(readings: Readings) -> list[TubeFit]:
    """Fit each tube, from pairs of readings at the usual interval with none missing or replaced."""
    names, days, pressures = readings.names, readings.days, readings.pressures
    histories = [
        find_replacements(*x) for x in zip(names, [days] * len(names), pressures.T, strict=True)
    ]
    gaps = np.diff(days).round(8)
    rises = np.diff(pressures, axis=0) / np.diff(days)[:, None]
    calm = ~np.any([history.replaced[1:] for history in histories], axis=0)
    usable = calm & ~readings.jumps[1:].any(axis=1) & ~np.isnan(rises).any(axis=1)
    at = _at_usual_interval(gaps, usable)
    # The env's rate is that of a whole day, at the pressure and age with which the day begins.
    ahead = (gaps[at] - 1) / 2
    during = np.maximum(pressures[at] + rises[at] * ahead[:, None], 0)
    total = during.sum(axis=1)
    gap = float(1 / np.mean(1 / gaps[at]))  # a rate's variance is inverse to its interval
    fits = []
    for i, (name, history) in enumerate(zip(names, histories, strict=True)):
        others = (total - during[:, i]) / max(1, len(names) - 1)
        found = _fit_tube(name, rises[at, i], history.ages[at] + ahead, others, gap)
        found.record.update(replacements=int(history.replaced.sum()), pairs=len(at))
        fits.append(found)
    return fits


def _at_usual_interval(gaps: Array, usable: Array) -> Array:
    """The pairs at the commonest interval or, where the clock is uneven, at about the median."""
    lengths, counts = np.unique(gaps, return_counts=True)
    gap = lengths[counts.argmax()]
    at = np.flatnonzero(usable & (gaps == gap))
    if len(at) < MIN_PAIRS or (gaps % 1).any():
        gap = np.quantile(gaps, 0.5, method="lower")
        at = np.flatnonzero(usable & (abs(gaps - gap) < gap / 2))
    if len(at) < MIN_PAIRS:
        raise ValueError(
            f"only {len(at)} pairs of complete readings lie {gap:g} day(s) apart without a "
            f"replacement between them; {MIN_PAIRS} are needed"
        )
    return at


def _fit_tube(name: str, rises: Array, ages: Array, others: Array, gap: float) -> TubeFit:
    # Binning first keeps the Gaussian process, whose cost is cubic, to a fixed size.
    n_bins = min(N_BINS, len(rises) // 6)
    cell = np.minimum(others / (others.max() or 1) * n_bins, n_bins - 1).astype(int)
    _, which, counts = np.unique(cell, return_inverse=True, return_counts=True)
    x, mean_age, mean_rise = (np.bincount(which, v) / counts for v in (others, ages, rises))
    # Within a bin the others hardly vary, so there the slope on age is the tube's own.
    within = ages - mean_age[which]
    if (within @ within) < 0.02 * ages.var() * len(ages):
        raise ValueError(
            f"{name} always ages in step with the other tubes, so its own ageing cannot be told "
            "from their influence. Readings are needed in which they were replaced apart. "
            "If a column is no tube, name the tubes with --columns"
        )
    slope = float(within @ rises / (within @ within))
    left = rises - mean_rise[which] - slope * within
    variance = max(float(left @ left) / (len(rises) - len(x) - 1), 1e-12 * rises.mean() ** 2)
    level = mean_rise - slope * mean_age
    knots = np.linspace(0, others.max(), N_KNOTS if len(x) > 1 else 1)
    mean, covariance = _gaussian_process(x, level, variance / counts, knots)
    curve = mean - mean[0]
    curve_variance = np.diag(covariance) + covariance[0, 0] - 2 * covariance[0]
    slope_variance = variance / (within @ within)
    # The slope's error tilts the curve as far as age varies from bin to bin.
    age_at = np.interp(knots, x, mean_age)
    curve_variance += slope_variance * (age_at - age_at[0]) ** 2
    if mean[0] <= 0:
        raise ValueError(
            f"{name} has no positive rate of its own when the other tubes are clean. {NO_TUBE}"
        )
    record = {
        "name": name,
        "rate": mean[0],
        "spread": np.sqrt(variance * gap),
        "rate_growth": slope / rises.mean(),  # the env knows a tube's pressure, not its age
        "interaction": [knots, curve],
        "interaction_error": np.sqrt(curve_variance.clip(0)),
        "rate_error": np.sqrt(covariance[0, 0] + slope_variance * age_at[0] ** 2),
        "age_slope": slope,
        "age_slope_error": np.sqrt(slope_variance),
    }
    rounded = np.vectorize(lambda value: float(f"{value:.6g}"))
    record = {k: v if k == "name" else rounded(v).tolist() for k, v in record.items()}
    bins = np.array([x, level - mean[0], np.sqrt(variance / counts)])
    return TubeFit(record, bins, ages, rises - np.interp(others, knots, curve))


def _gaussian_process(x: Array, y: Array, noise: Array, knots: Array) -> tuple[Array, Array]:
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    if len(x) == 1:
        return y, noise[:, None]
    reach, centre, unit = knots[-1], y.mean(), max(y.std(), np.sqrt(noise.mean()))
    kernel = kernels.ConstantKernel(1, (1e-2, 1e3)) * kernels.RBF(0.5, (0.08, 5))
    process = GaussianProcessRegressor(kernel, alpha=noise / unit**2 + 1e-9)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # a flat curve ends on a bound
        process.fit(x[:, None] / reach, (y - centre) / unit)
    mean, covariance = process.predict(knots[:, None] / reach, return_cov=True)
    return centre + unit * mean, unit**2 * covariance
