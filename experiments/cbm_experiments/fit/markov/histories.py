"""From a unit's ratings to the intervals between them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cbm_envs.interface import Array
from cbm_experiments.fit.measures import words
from cbm_experiments.fit.records import Records


@dataclass(frozen=True)
class Histories:
    """Ratings in order of unit and time, as places among `levels`.

    An interval lies between consecutive ratings of a unit, and is known by the index of its end.
    `ends` are the intervals that are fitted, and `improved` those that hold an improvement.
    """

    records: Records
    levels: list[str]
    ends: Array
    improved: Array

    @cached_property
    def gaps(self) -> Array:
        return np.asarray(self.records.time[self.ends] - self.records.time[self.ends - 1])

    @property
    def sources(self) -> Array:
        return np.asarray(self.records.value[self.ends - 1])

    @property
    def targets(self) -> Array:
        return np.asarray(self.records.value[self.ends])

    @cached_property
    def counts(self) -> Array:
        """`[x, y]`: the number of fitted intervals from level `x` to `y`."""
        n = len(self.levels)
        return np.bincount(self.sources * n + self.targets, minlength=n * n).reshape(n, n)

    @cached_property
    def run_starts(self) -> Array:
        """For each rating, the index of the first in its unbroken run of fitted intervals."""
        starts = np.arange(len(self.records.time))
        starts[self.ends] = 0
        return np.maximum.accumulate(starts)

    @property
    def times_are_ages(self) -> bool:
        return "age" in words(self.records.labels.time).split()

    @property
    def ages(self) -> Array:
        """The times if they are ages, and otherwise the time since the start of each run."""
        time = self.records.time
        return time if self.times_are_ages else np.asarray(time - time[self.run_starts])


def find_histories(records: Records, levels: list[str]) -> Histories:
    """The intervals of ordered records. Whatever is left out is added to the records' notes."""
    # A visit's ratings keep the file's order, and each counts once.
    visit = np.cumsum(np.append(False, ~records.simultaneous()))
    firsts = np.unique(visit * len(levels) + records.value, return_index=True)[1]
    records = records.take(np.sort(firsts))
    tied, change = records.simultaneous(), np.diff(records.value)
    if (tied & (change > 0)).sum() > max(2, (visit[-1] + 1) / 20):
        raise ValueError(
            f"{records.where((tied & (change > 0)).argmax() + np.arange(2))}, among others, give "
            "different ratings of one unit at one time. Name all the columns that tell the units "
            "apart with --unit, or keep one rating per visit"
        )
    if tied.any():
        records.notes.append(
            f"{records.where(np.flatnonzero(tied) + 1)}: another rating at the same time. The "
            "first was taken to end an interval and the last to begin the next, as around a repair"
        )
    same = np.diff(records.unit) == 0
    ends, improved = (
        np.flatnonzero(x) + 1 for x in (same & ~tied & (change >= 0), same & (change < 0))
    )
    if len(improved):
        records.notes.append(
            f"{records.where(improved)}: left out {len(improved):,} interval(s) that hold an "
            "improvement"
        )
    if (alone := np.bincount(records.unit)[records.unit] == 1).any():
        records.notes.append(f"{records.where(alone)}: left out, as the only rating of its unit")
    if not same.any():
        raise ValueError("no unit was rated twice. Are --unit and --time the right columns?")
    if not (change[ends - 1] > 0).any():
        raise ValueError(f"no rating ever gets worse, from {levels[0]!r} towards {levels[-1]!r}")
    return Histories(records, levels, ends, improved)
