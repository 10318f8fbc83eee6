"""From a file or arrays to a fitted process."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from cbm_envs import WearProcess
from cbm_envs.parameters import check_number
from cbm_envs.processes.distributions import DISTRIBUTIONS
from cbm_envs.processes.process import DIRECTIONS
from cbm_envs.runtime.model_files import FilePath
from cbm_experiments.fit.layout import Wanted
from cbm_experiments.fit.records import Records, Spelling, explained
from cbm_experiments.fit.sources import records_from
from cbm_experiments.fit.wear.checks import Residuals, findings
from cbm_experiments.fit.wear.estimation import estimate
from cbm_experiments.fit.wear.intervals import intervals
from cbm_experiments.fit.wear.paths import find_paths, find_start
from cbm_experiments.fit.wear.result import WearFit


class PoorFitWarning(UserWarning):
    """The readings depart from the fitted process enough to mislead a policy built on it.

    Example:
        >>> import warnings
        >>> from cbm_experiments.fit import PoorFitWarning, fit_wear
        >>> times = range(20)
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     fit = fit_wear(time=times, value=[t**2 / 7 for t in times], noise=0)
        >>> caught[0].category is PoorFitWarning
        True
        >>> fit.warnings[0].partition(":")[0]
        'wear speeds up with age'
    """


def fit_wear(
    path: FilePath | None = None,
    process: str = "auto",
    *,
    unit: Any = None,
    time: Any = None,
    value: Any = None,
    columns: Sequence[str] | None = None,
    direction: str | None = None,
    start: float | None = None,
    noise: float | None = None,
    encoding: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    missing: str | None = None,
) -> WearFit:
    """Fit a gamma or inverse Gaussian degradation process to readings, by maximum likelihood.

    The readings come from a CSV file or from arrays. They may be taken at uneven times, be rounded
    or noisy, and span replacements.

    Args:
        path: A CSV file, with a row per reading or a column per unit. None to give arrays.
        process: "gamma", "inverse-gaussian", or "auto" for the one with the lower AIC.
        unit: Which unit each reading is of: a column's name, its number from 1, or an array.
            Several columns are separated by commas, here and for a date.
        time: The times of the readings: a column's name, or an array of numbers or dates.
        value: The readings: a column's name, or an array `[reading]` or `[time, unit]` in which
            NaN is missing. A column that is not named is chosen if only one is plausible.
        columns: The names of the units to fit from a file. By default all.
        direction: "rising" or "falling", as a unit wears. By default found from the readings.
        start: A new unit's reading. By default estimated from the first readings. Destructive
            tests, with one reading per unit, need it.
        noise: The standard deviation of a reading's error. By default estimated.
        encoding: The file's encoding, if it is neither Unicode nor Windows-1252.
        date_order: "dmy" or "mdy", for dates that can be read either way.
        decimal: "." or ",", for numbers that can be read either way.
        missing: The file's own marks for a missed reading, separated by commas.

    Returns:
        The fitted process, with confidence intervals and notes on what was assumed.

    Raises:
        ValueError: If an argument is invalid, the file is ambiguous or malformed, or the readings
            show no random wear. The message names the argument, or the file and line.

    Warns:
        PoorFitWarning: If the process fits the readings badly.

    Example:
        >>> from cbm_experiments.fit import fit_wear
        >>> wear = [0.0, 0.83, 2.11, 2.57, 4.02, 4.96, 6.0]
        >>> fit = fit_wear(process="gamma", time=[0, 2, 4, 6, 8, 10, 12], value=wear, noise=0)
        >>> round(fit.model.rate, 3), fit.n_increments
        (0.5, 6)
    """
    if process not in [*DISTRIBUTIONS, "auto"]:
        raise ValueError(f"process must be one of {[*DISTRIBUTIONS, 'auto']}, got {process!r}")
    if direction not in [None, *DIRECTIONS]:
        raise ValueError(f"direction must be one of {list(DIRECTIONS)}, got {direction!r}")
    if start is not None:
        start = check_number("start", start, at_least=None)
    if noise is not None:
        noise = check_number("noise", noise)
    spelling = Spelling(encoding, date_order, decimal, missing)
    records = records_from(path, Wanted(unit, time, value, columns), spelling, rated=False)
    processes = list(DISTRIBUTIONS) if process == "auto" else [process]
    with explained(path, records.notes):
        fit = _fit(records, processes, direction, start, noise)
    for text in fit.warnings:
        warnings.warn(f"the {fit.model.process} process fits badly: {text}", PoorFitWarning, 2)
    return fit


def _fit(
    records: Records,
    processes: list[str],
    direction: str | None,
    start: float | None,
    noise: float | None,
) -> WearFit:
    paths = find_paths(records, direction, start)
    estimates = estimate(paths, processes, noise)
    aic = {each.process: each.aic for each in estimates}
    found = min(estimates, key=lambda each: aic[each.process])
    best, notes = found.best, paths.records.notes
    bounds = intervals(found, ["shape", "scale", "rate"] + ["lambda"] * (found.process != "gamma"))
    if start is None:
        start, reason = find_start(paths, best.rate)
        notes.append(f"took a new unit to read {start:g}, {reason}. If not, give --start")
    residuals = Residuals(paths, found)
    departures = findings(residuals)
    problems = [each.text for each in departures if each.serious]
    if math.isinf(bounds["shape"][1]):
        problems.append(
            "the readings' errors could explain all their scatter, so nothing bounds the shape "
            "from above. Only the rate is known"
        )
    return WearFit(
        model=WearProcess(
            process=found.process,
            shape=best.shape,
            scale=best.scale,
            start=start,
            direction=paths.direction,
            time_unit=records.labels.time_unit,
        ),
        intervals=bounds,
        log_likelihood=found.log_likelihood,
        aic=aic,
        noise=best.noise,
        resolution=residuals.step,
        n_units=len(np.unique(paths.records.unit[paths.ends])),
        n_increments=len(paths.increments) + paths.n_copies,
        n_zero=int((paths.increments == 0).sum()) + paths.n_copies,
        n_negative=int((paths.increments < 0).sum()),
        n_replacements=len(paths.replaced),
        notes=notes + [each.text for each in departures if not each.serious],
        warnings=problems,
        _residuals=residuals,
    )
