"""From a file or arrays of ratings to a fitted chain."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cbm_envs.parameters import is_list
from cbm_envs.runtime.model_files import FilePath
from cbm_experiments.fit.layout import Wanted
from cbm_experiments.fit.markov.checks import findings
from cbm_experiments.fit.markov.estimation import Estimate
from cbm_experiments.fit.markov.histories import find_histories
from cbm_experiments.fit.markov.levels import coded, with_levels
from cbm_experiments.fit.markov.result import MarkovFit
from cbm_experiments.fit.records import Spelling, explained
from cbm_experiments.fit.sources import records_from
from cbm_experiments.fit.wear.fitting import PoorFitWarning
from cbm_experiments.fit.wear.paths import split_restarts


def fit_markov(
    path: FilePath | None = None,
    *,
    unit: Any = None,
    time: Any = None,
    value: Any = None,
    levels: Sequence[Any] | None = None,
    columns: Sequence[str] | None = None,
    encoding: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    missing: str | None = None,
) -> MarkovFit:
    """Fit a Markov chain of deterioration to condition ratings, by maximum likelihood.

    The intervals between ratings may be unequal. Those that hold an improvement are left out and
    counted. The chain is in discrete time if all are whole numbers, and otherwise, or for dates,
    in continuous time.

    Args:
        path: A CSV file, with a row per rating or a column per unit. None to give arrays.
        unit: As in `fit_wear`.
        time: As in `fit_wear`.
        value: The ratings, as numbers or words: a column's name, or an array `[rating]` or
            `[time, unit]` in which None and NaN are missing.
        levels: The ratings from best to worst, where "3|2" joins two into one level. By default
            their order is found from the data.
        columns: As in `fit_wear`.
        encoding: As in `fit_wear`.
        date_order: As in `fit_wear`.
        decimal: As in `fit_wear`.
        missing: As in `fit_wear`.

    Returns:
        The fitted chain, with confidence intervals and notes on what was assumed.

    Raises:
        ValueError: If an argument is invalid, the file is ambiguous or malformed, the order of the
            levels is in doubt, or no rating gets worse.

    Warns:
        PoorFitWarning: If the chain fits the ratings badly, or a level is never seen to be left.

    Example:
        >>> from cbm_experiments.fit import fit_markov
        >>> fit = fit_markov(time=range(6), value=["good"] * 4 + ["poor"] * 2)
        >>> fit.model.transition.round(3).tolist()
        [[0.75, 0.25], [0.0, 1.0]]
    """
    if levels is not None and not is_list(levels):
        raise ValueError(f"levels must be a list of ratings, from best to worst; got {levels!r}")
    ratings: tuple[str, ...] = ()
    if path is None and value is not None:
        ratings, value = coded(value)
    spelling = Spelling(encoding, date_order, decimal, missing)
    records = records_from(path, Wanted(unit, time, value, columns), spelling, rated=True)
    if ratings:
        records = replace(records, labels=replace(records.labels, ratings=ratings))
    with explained(path, records.notes):
        histories = find_histories(*with_levels(split_restarts(records), levels))
        found = Estimate(histories)
        times = found.sojourn_times()
        fit = MarkovFit(
            model=found.model,
            sojourn_time=times[:, 0],
            intervals={
                "transition": found.transition_intervals(times),
                "sojourn_time": times[:, 1:],
            },
            log_likelihood=found.log_likelihood,
            counts=histories.counts,
            n_units=len(np.unique(histories.records.unit[histories.ends])),
            n_intervals=len(histories.ends),
            n_improvements=len(histories.improved),
            notes=records.notes,
            warnings=findings(found),
            _estimate=found,
        )
    for text in fit.warnings:
        warnings.warn(f"the Markov chain fits badly: {text}", PoorFitWarning, 2)
    return fit
