"""The input of the fitting functions: a file, or arrays."""

from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from cbm_envs.interface import Array
from cbm_envs.runtime.model_files import FilePath
from cbm_experiments.fit.layout import Wanted
from cbm_experiments.fit.records import Labels, Records, Spelling, present, read_records


def records_from(path: FilePath | None, given: Wanted, spelling: Spelling, rated: bool) -> Records:
    """Without a path, `given` holds the arrays themselves."""
    unit, time, value, columns = given
    if path is None and not (time is None or value is None or columns):
        return records_of(time, value, unit)
    if isinstance(path, str | PathLike) and all(isinstance(x, str | int | None) for x in given[:3]):
        unit, time, value = (None if x is None else str(x) for x in given[:3])
        wanted = Wanted(unit, time, value, [columns] if isinstance(columns, str) else columns)
        return read_records(Path(path), wanted, spelling, rated)
    raise ValueError(
        "give a path, with unit, time and value as names or numbers of columns; or no path, and "
        "arrays as time=..., value=..., unit=... (columns is for a path)"
    )


def records_of(time: Any, value: Any, unit: Any = None) -> Records:
    """From arrays: all of one length, or `value[time, unit]`. NaN is a missing reading."""
    times = np.asarray(time)
    if times.dtype.kind == "O" and times.size and hasattr(times.flat[0], "toordinal"):
        times = times.astype("datetime64[us]")
    labels = Labels(place="row", dated=times.dtype.kind == "M")
    if times.dtype.kind in "mM":
        since = times if times.dtype.kind == "m" else times - np.datetime64("1970-01-01")
        times, labels = since / np.timedelta64(1, "D"), replace(labels, time_unit="days")
    times, values = _floats("time", times), _floats("value", value)
    if values.ndim not in (1, 2) or times.shape not in (values.shape, values.shape[:1]):
        raise ValueError(
            "value must be [reading] or [time, unit], and time must match it or its first axis; "
            f"got value {values.shape} and time {times.shape}"
        )
    if unit is None:
        n_units = values.shape[1] if values.ndim == 2 else 1
        names, units = np.arange(n_units), np.tile(np.arange(n_units), len(values))
    elif values.ndim == 1 and np.shape(unit) == values.shape:
        names, units = np.unique(np.asarray(unit).astype(str), return_inverse=True)
    else:
        raise ValueError("unit needs an entry per reading, and goes only with a value of one axis")
    times, rows = (np.broadcast_to(x.T, values.T.shape).T for x in (times, np.arange(len(values))))
    if (bad := np.isinf(values) | (~np.isfinite(times) & ~np.isnan(values))).any():
        name = "value" if np.isinf(values[bad][0]) else "time"
        raise ValueError(f"{name} must be finite, and is not in row {rows[bad][0]}")
    arrays = units, times.ravel(), values.ravel(), rows.ravel()
    return present(Records(list(map(str, names)), *arrays, labels))


def _floats(name: str, given: Any) -> Array:
    try:
        return np.asarray(np.ma.filled(np.ma.asarray(given, float), np.nan))
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of numbers: {error}") from None
