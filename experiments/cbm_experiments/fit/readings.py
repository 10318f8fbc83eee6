"""The tubes' readings, in days and Pa, with a row per time and a column per tube."""

import re
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cbm_envs.interface import Array
from cbm_experiments.fit.layout import Wanted
from cbm_experiments.fit.measures import PRESSURES, TIMES, find_measure
from cbm_experiments.fit.records import Records, Spelling, explained, listed, read_records

MAX_TUBES = 100
NO_TUBE = "If it is no tube, name the tubes with --columns"


class Readings(NamedTuple):
    """`pressures[row, tube]` on increasing `days`, NaN where missing. `notes` are assumptions.

    `jumps[row, tube]` marks a reading that is not to be compared with the one before it.
    """

    names: list[str]
    days: Array
    pressures: Array
    jumps: Array
    notes: list[str]


def read_readings(path: Path, wanted: Wanted | None = None, **spelling: str | None) -> Readings:
    records = read_records(path, wanted or Wanted(), Spelling(**spelling))
    with explained(path, records.notes):
        if len(records.names) > MAX_TUBES:
            raise ValueError(
                f"found {len(records.names)} tubes; 1 to {MAX_TUBES} are possible. "
                "Choose some with --columns"
            )
        records = records.in_order()
        _check(records)
        in_days, in_pa = _in_days(records), _in_pascals(records)
        outliers, jumps = _outliers(records)
        records = replace(records, time=in_days, value=np.where(outliers, np.nan, in_pa))
        days, rows = _rounds(records)
    pressures = np.full((len(days), len(records.names)), np.nan)
    jumped = np.zeros(pressures.shape, bool)
    pressures[rows, records.unit], jumped[rows, records.unit] = records.value, jumps
    return Readings(records.names, days, pressures, jumped, records.notes)


def _check(records: Records) -> None:
    if (negative := records.value < 0).any():
        at = np.flatnonzero(negative)[records.line[negative].argmin()]
        raise ValueError(
            f"{records.where(at)}: '{records.value[at]:g}' is a negative pressure, of "
            f"{records.names[records.unit[at]]!r}. {NO_TUBE}"
        )
    if (clash := records.simultaneous()).any():
        raise ValueError(
            f"{records.where(clash.argmax() + np.arange(2))} give different readings for the same "
            "time. Keep one row per time with a column per tube, or name the tubes' column "
            "with --unit"
        )


def _in_days(records: Records) -> Array:
    labels = records.labels
    size = next((x.size for x in TIMES if x.name == labels.time_unit), 1)
    where = f"line {labels.header_line}: {labels.time!r}"
    if size != 1:
        records.notes.append(f"{where} is in {labels.time_unit}, and was converted to days")
    elif labels.time_unit != "days":
        records.notes.append(f"{where} was taken to be in days. Name another unit as in 'time (h)'")
    if (far := abs(records.time * size) >= 1e7).any():
        raise ValueError(f"{records.where(far.argmax())} has neither a date nor a number of days")
    return records.time * size


def _in_pascals(records: Records) -> Array:
    """A tube's unit is named in its column, or else by the title, or else by the other tubes."""
    labels = records.labels
    own = [find_measure(text, PRESSURES) for text in labels.measures[: len(records.names)]]
    in_title = re.findall(r"(?:\bin |\bunits?\W+|[(\[])(\w+)", labels.title, re.I)
    titled = {find_measure(word, PRESSURES) for word in in_title} - {None}
    shared = titled or set(own) - {None}
    default = shared.pop() if len(shared) == 1 else None
    measures = [measure or default for measure in own]
    for measure in dict.fromkeys(measures):
        names = [repr(x) for x, its in zip(records.names, measures, strict=True) if its is measure]
        which = f"line {labels.header_line}: {listed(names)}"
        if measure is None:
            records.notes.append(f"{which}: taken to be in Pa. Name another unit as in 'a (kPa)'")
        elif measure.size != 1:
            records.notes.append(f"{which}: converted from {measure.name} to Pa")
    return np.asarray(
        records.value * np.array([x.size if x else 1 for x in measures])[records.unit]
    )


def _outliers(records: Records) -> tuple[Array, Array]:
    """Mark isolated outliers, and readings that jump to a new level and stay there."""
    outliers, jumps = np.zeros((2, len(records.unit)), bool)
    for tube, name in enumerate(records.names):
        own = np.flatnonzero(records.unit == tube)
        if len(own) < 10:
            continue
        high, low = _surprises(records.time[own], records.value[own])
        # A cleaning is one fall. An outlier has a fall beside a leap or a fall, or ends a record.
        into_high, into_low = np.append(False, high), np.append(True, low)
        out_high, out_low = np.append(high, False), np.append(low, True)
        peak, twice = into_high & out_low, np.append(False, low) & np.append(low, False)
        dip = into_low & out_high & ~np.append(peak[1:], False)
        outliers[own] = lone = peak | dip | twice
        jumps[own] = into_high & ~lone & ~np.append(False, lone[:-1])
        for found, what in ((outliers, "reading, far from its neighbours"), (jumps, "sudden rise")):
            if (at := own[found[own]]).size:
                records.notes.append(f"{records.where(at)}: left out of {name!r}: a {what}")
    return outliers, jumps


def _surprises(times: Array, pressures: Array) -> tuple[Array, Array]:
    """Which increments are far above, and which far below, the local median rate."""
    from scipy.ndimage import median_filter

    gaps, rises = np.diff(times), np.diff(pressures)
    usual = np.median(rises / gaps)
    expected = median_filter(rises / gaps, 15, mode="mirror") * gaps
    noise = 1.4826 * np.median(abs(rises - usual * gaps) / np.sqrt(gaps))
    # The second term keeps rounded readings, most of whose rises are equal, from seeming exact.
    limit = np.maximum(
        8 * noise * np.sqrt(np.maximum(gaps, np.median(gaps))),
        1.01 * np.maximum(expected, usual * np.median(gaps)),
    )
    if usual <= 0:  # no tube, as the fit will say
        limit[:] = np.inf
    return rises - expected > limit, rises - expected < -limit


def _rounds(records: Records) -> tuple[Array, Array]:
    """The times of the rounds of inspection, and the round of each reading."""
    days, rows = np.unique(records.time, return_inverse=True)
    gaps = np.diff(records.time)[np.diff(records.unit) == 0]
    if len(gaps) and len(days) > 1.5 * np.bincount(records.unit).max():
        # Someone went from tube to tube, and noted the time at each.
        rounds = np.append(0, np.cumsum(np.diff(days) > np.median(gaps) / 4))[rows]
        if ((np.diff(rounds) == 0) & (np.diff(records.unit) == 0)).any():
            raise ValueError("the tubes are not read at the same times, which their fit needs")
        records.notes.append("took readings within a quarter of the usual interval as simultaneous")
        return np.bincount(rounds, records.time) / np.bincount(rounds), rounds
    return days, rows
