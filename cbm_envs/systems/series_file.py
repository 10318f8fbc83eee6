"""The parameters of a series system whose wear comes from `cbm fit --process`."""

import os
import warnings
from typing import Any

import numpy as np

from cbm_envs.arrays import Array
from cbm_envs.parameters import check_list, check_number, is_list
from cbm_envs.processes.distributions import DISTRIBUTIONS
from cbm_envs.processes.process import WearProcess

LEVELS = (12, 22, 32, 42, 52, 72, 102)
TARGET_ERROR, TOLERATED_ERROR = 0.02, 0.05  # relative errors in the mean wear rate of the grid
LONGEST_INTERVAL, EPISODE = 1.25, 200  # in mean lives


class CoarseGridWarning(UserWarning):
    """The levels are too coarse for a fitted process: on the grid it wears at another rate.

    Example:
        To refuse such a grid, turn the warning into an error:

        >>> import warnings
        >>> from cbm_envs import CoarseGridWarning
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", CoarseGridWarning)
    """


def with_model(
    files: Any, given: dict[str, Any], n_components: int, n_intervals: int
) -> dict[str, Any]:
    """The parameters `given`, with those that the files set.

    `n_components` and `n_intervals` are the defaults. The paper's intervals, levels and horizon
    mean nothing in a file's units, so their defaults are derived from the mean life.
    """
    if isinstance(files, str) and "," in files and not os.path.exists(files):
        files = files.split(",")
    models = [WearProcess.load(file) for file in (files if is_list(files) else [files])]
    if clash := [name for name in ("process", "shape", "scale") if name in given]:
        raise ValueError(f"model_file sets {' and '.join(clash)}: give one or the other")
    if len(units := {model.time_unit for model in models} - {""}) > 1:
        raise ValueError(f"model_file: the files' units of time differ: {', '.join(sorted(units))}")
    if "failure_threshold" not in given:
        raise ValueError("model_file needs a failure_threshold: the reading at which a unit fails")
    n = given.get("n_components", len(models) if len(models) > 1 else n_components)
    n = check_number("n_components", n, at_least=1, at_most=100_000, whole=True)
    readings = check_list("failure_threshold", given["failure_threshold"], at_least=None)
    models = _each("model_file", models, n)
    margins = list(map(WearProcess.margin, models, _each("failure_threshold", readings, n)))
    life = min(margin / model.rate for model, margin in zip(models, margins, strict=True))
    n_intervals = given.get("n_intervals", n_intervals)
    n_intervals = check_number("n_intervals", n_intervals, at_least=1, at_most=10_000, whole=True)
    step = given.get("interval_step", float(f"{LONGEST_INTERVAL * life / n_intervals:.2g}"))
    intervals = check_number("interval_step", step, above=0) * np.arange(1, n_intervals + 1)
    kinds = list(zip(models, margins, strict=True))
    enough = {kind: _enough_levels(*kind, intervals) for kind in set(kinds)}
    levels = given.get("n_levels", [enough[kind] for kind in kinds])
    levels = check_list("n_levels", levels, at_least=3, at_most=100_000, whole=True)
    grids = set(zip(kinds, _each("n_levels", levels, n), strict=True))
    error = max(_rate_error(*kind, count, intervals) for kind, count in grids)
    if error > TOLERATED_ERROR:
        warnings.warn(
            f"on this grid the fitted process wears at a rate that is up to {error:.0%} off, which "
            "an optimal policy will exploit. Raise n_levels or interval_step",
            CoarseGridWarning,
            stacklevel=2,
        )
    horizon = float(f"{EPISODE * life:.2g}")
    defaults = {"n_levels": levels, "interval_step": step, "horizon": horizon}
    fitted = {name: [getattr(x, name) for x in models] for name in ("process", "shape", "scale")}
    return defaults | given | fitted | {"n_components": n, "failure_threshold": margins}


def _each(name: str, values: Any, n: int) -> list[Any]:
    if len(values) not in (1, n):
        raise ValueError(f"{name} takes one value or {n} (n_components={n}), got {len(values)}")
    return list(values) * (n // len(values))


def _enough_levels(model: WearProcess, margin: float, intervals: Array) -> int:
    """The fewest that preserve the mean rate, with three bins per deviation of a life's wear."""
    deviation = np.sqrt(margin * model.scale)
    fine = (n for n in LEVELS if margin / (n - 2) <= deviation / 3)
    accurate = (n for n in fine if _rate_error(model, margin, n, intervals) <= TARGET_ERROR)
    return next(accurate, LEVELS[-1])


def _rate_error(model: WearProcess, margin: float, n_levels: int, intervals: Array) -> float:
    """The largest relative error in a mean increment, if wear is rounded to the middle of its bin.

    An increment below half a bin is lost, so under short intervals a unit may hardly age at all.
    """
    increment, k = DISTRIBUTIONS[model.process], model.shape * intervals[:20]
    threshold = np.array(margin / model.scale)
    width = threshold / (n_levels - 2)
    on_grid = width * increment.above(k[:, None], width * (np.arange(n_levels - 2) + 0.5)).sum(1)
    return float(abs(on_grid / (threshold - increment.shortfall(k, threshold)) - 1).max())
