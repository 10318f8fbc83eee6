"""Several readings of a unit at one visit, and units that were read only once."""

from dataclasses import replace

import numpy as np

from cbm_envs.interface import Array
from cbm_experiments.fit.records import Records


def average_visits(records: Records) -> Records:
    """One reading per visit, if most visits have several. Others are left as they are.

    Readings that lie far apart, as before and after a replacement, are not averaged.
    """
    distinct = records.in_order()
    if distinct.simultaneous().sum() <= 0.4 * (len(distinct.unit) - 1):
        return records
    same = distinct.simultaneous()
    ranges = np.bincount(np.cumsum(~same), -np.diff(distinct.value) * same)
    far = 8 * np.median(ranges[ranges > 0])
    ordered = records.take(np.lexsort((records.value, records.time, records.unit)))
    return averaged(ordered, ordered.simultaneous() & (np.diff(ordered.value) <= far))


def averaged(records: Records, joined: Array) -> Records:
    """The mean of each run of readings. `joined` says which neighbours are of one run."""
    from scipy.stats import f

    firsts = np.append(True, ~joined)
    run = np.cumsum(firsts) - 1
    counts = np.bincount(run)
    means = replace(records.take(firsts), value=np.bincount(run, records.value) / counts)
    # Errors of reading also show in the changes between the means. Units' differences do not.
    within = np.sum((records.value - means.value[run]) ** 2) / joined.sum()
    pairs = (np.diff(means.unit) == 0) & (np.diff(means.time) > 0)
    if pairs.sum() > 1:
        changes, gaps = np.diff(means.value)[pairs], np.diff(means.time)[pairs]
        seen = np.mean((changes - gaps * changes.sum() / gaps.sum()) ** 2)
        implied = within * np.mean((1 / counts[1:] + 1 / counts[:-1])[pairs])
        if implied > seen * max(1.5, f.isf(0.01, joined.sum(), pairs.sum() - 1)):
            raise ValueError(
                f"{records.where(joined.argmax() + np.arange(2))}, among others, are of one unit "
                "and one time, and differ too steadily for errors of reading. If they are of "
                "several units or spots, name all the columns that tell those apart with --unit"
            )
    records.notes.append(
        f"{records.where((counts > 1)[run])}: took the mean of a unit's readings at one time, at "
        f"{(counts > 1).sum():,} visit(s). If they are of several units, give --unit"
    )
    return means


def with_starts(records: Records, start: float | None) -> Records:
    """For destructive tests: each unit's one reading, after one of `start` at time 0."""
    if start is None or records.labels.dated or (records.time < 0).any():
        raise ValueError(
            "each unit was read only once. For destructive tests, give ages as --time and a new "
            "unit's reading as --start. Otherwise, --unit is another column"
        )
    if (new := records.time == 0).any():
        records.notes.append(f"{records.where(new)}: left out, as read at age 0")
    records.notes.append(f"took each unit, which was read once, to read {start:g} at time 0")
    twice = records.take(np.flatnonzero(~new).repeat(2))
    later = np.arange(len(twice.unit)) % 2 == 1
    return replace(twice, time=twice.time * later, value=np.where(later, twice.value, start))
