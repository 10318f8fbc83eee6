"""From readings to degradation paths: finding their direction, replacements and outliers."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from cbm_envs.interface import Array
from cbm_envs.processes.process import DIRECTIONS
from cbm_experiments.fit.records import Records
from cbm_experiments.fit.wear.visits import average_visits, averaged, with_starts

MIN_INCREMENTS = 3


@dataclass(frozen=True)
class Paths:
    """Readings in order, with their sign turned so that wear rises.

    A life runs from a unit's first reading, or the first after a replacement, and `begins` marks
    those. For each two consecutive readings of a life, `gaps` is the time between them,
    `increments` the change, and `ends` the index of the later one.
    """

    records: Records
    begins: Array
    resolution: float
    direction: str
    n_copies: int = 0  # readings left out, as copies of the one before

    @cached_property
    def ends(self) -> Array:
        return np.flatnonzero(~self.begins)

    @cached_property
    def gaps(self) -> Array:
        return np.asarray(np.diff(self.records.time)[self.ends - 1])

    @cached_property
    def increments(self) -> Array:
        increments = np.diff(self.records.value)[self.ends - 1]
        return np.where(abs(increments) < self.resolution / 2, 0, increments)

    @cached_property
    def life(self) -> Array:
        return np.asarray(np.cumsum(self.begins) - 1)

    def since_begin(self, values: Array) -> Array:
        """Each reading's entry in `values`, less that of the first of its life."""
        return np.asarray(values - values[self.begins][self.life])

    def take(self, which: Array) -> Self:
        return replace(self, records=self.records.take(which), begins=self.begins[which])

    @property
    def replaced(self) -> Array:
        """The readings that are the first after a replacement."""
        return np.flatnonzero(self.begins[1:] & (np.diff(self.records.unit) == 0)) + 1


def find_paths(records: Records, direction: str | None, start: float | None = None) -> Paths:
    """The paths in `records`. Whatever had to be assumed is added to the records' notes."""
    given = average_visits(split_restarts(records))
    destructive = len(np.unique(given.unit)) == len(given.unit) > 1
    if destructive:
        given = with_starts(given, start)
    records = given.take(np.lexsort((given.time, given.unit)))
    _require_increments(int((np.diff(records.unit) == 0).sum()))
    if direction is None:
        direction = _direction(records)
        if direction == "falling":
            records.notes.append("readings fall as the units wear. If not, give --direction rising")
    records = replace(given, value=DIRECTIONS[direction] * given.value).in_order()
    resolution = find_resolution(records.value)
    if destructive:
        paths = Paths(records, records.time == 0, resolution, direction)
    else:
        paths = _lives(records, resolution, direction)
    if paths.increments.sum() <= 0:
        raise ValueError(f"{records.labels.value!r} is not {direction} over time, so shows no wear")
    if np.ptp(paths.increments / paths.gaps) < 1e-6 * paths.increments.sum() / paths.gaps.sum():
        raise ValueError(
            f"{records.labels.value!r} changes as evenly as a clock, so has no randomness to fit"
        )
    return paths


def _lives(records: Records, resolution: float, direction: str) -> Paths:
    """The readings without outliers, split at replacements."""
    if (outliers := _outliers(records, resolution)).any():
        records.notes.append(f"{records.where(outliers)}: left out, as far from both neighbours")
        records = records.take(~outliers)
    fell = _replacements(records, resolution)
    if (repeats := records.simultaneous() & ~fell).any():
        records, fell = averaged(records, repeats), fell[~repeats]
        resolution = find_resolution(records.value)
    begins = np.append(True, fell | (np.diff(records.unit) != 0))
    paths = Paths(records, begins, resolution, direction)
    if fell.any():
        records.notes.append(
            f"{records.where(paths.replaced)}: taken to follow a replacement or repair. "
            "The change up to each is left out"
        )
    paths = _without_copies(paths)
    if (alone := np.bincount(records.unit)[records.unit] == 1).any():
        records.notes.append(f"{records.where(alone)}: left out, as the only reading of its unit")
    _require_increments(len(paths.increments))
    if len(paths.increments) < 3 * fell.sum():
        records.notes.append(
            "lives have few readings, so a replacement may leave no fall and go unseen, which "
            "lowers the rate. To be sure, give each life a unit's name of its own"
        )
    return paths


def _without_copies(paths: Paths) -> Paths:
    """Drop repeated readings if no other increment is near zero: they were copied, not measured."""
    same, sizes = paths.increments == 0, abs(paths.increments[paths.increments != 0])
    if not same.any() or len(sizes) < 10 or np.median(sizes) < 20 * paths.resolution:
        return paths
    if (sizes < np.median(sizes) / 10).sum() > min(same.sum(), len(sizes) / 50):
        return paths
    paths.records.notes.append(
        f"{paths.records.where(paths.ends[same])}: left out, as a copy of the reading before: "
        "the other increments are nowhere near zero"
    )
    kept = np.delete(np.arange(len(paths.begins)), paths.ends[same])
    return replace(paths.take(kept), n_copies=int(same.sum()))


def _require_increments(n: int) -> None:
    if n < MIN_INCREMENTS:
        raise ValueError(
            f"found {n} increment(s) between readings of one unit; at least {MIN_INCREMENTS} are "
            "needed. Are --unit and --time the right columns?"
        )


def split_restarts(records: Records) -> Records:
    """Where a unit's clock is its age, and starts again with each life, a life is a new unit."""
    records = records.take(np.argsort(records.unit, kind="stable"))
    same = np.diff(records.unit) == 0
    restarts = np.append(False, same & (np.diff(records.time) < 0))
    firsts = restarts | np.append(True, ~same)
    run, owner = np.cumsum(firsts) - 1, records.unit[firsts]
    alike = np.diff(records.time[firsts])[np.diff(owner) == 0] == 0
    if records.labels.dated or not (restarts.any() and alike.all()):
        return records
    longest = np.zeros(len(records.names), int)
    np.maximum.at(longest, owner, np.bincount(run))
    if len(records.in_order().unit) <= longest.sum():  # the same readings, exported twice
        return records
    records.notes.append(
        f"{records.where(restarts)}: the clock starts again, as for a new unit. If these only "
        "repeat the readings of the same visits, sort the rows by time"
    )
    return replace(records, unit=run, names=[records.names[i] for i in owner])


def _direction(records: Records) -> str:
    """The direction of most changes. Noise may hide it at short lags, so longer ones are tried."""
    value, unit = records.value, records.unit
    for lag in 2 ** np.arange(int(np.log2(len(value) - 1)) + 1):
        signs = np.sign(value[lag:] - value[:-lag])[unit[lag:] == unit[:-lag]]
        lead, n = signs.sum(), np.count_nonzero(signs)
        if abs(lead) > 3 * np.sqrt(n) or (lag == 1 and abs(lead) >= n / 2 > 0):
            return "rising" if lead > 0 else "falling"
    return "rising" if np.diff(value)[np.diff(unit) == 0].sum() >= 0 else "falling"


def find_resolution(values: Array) -> float:
    """The step to which readings were rounded. It is never below what floats can hold."""
    size, levels = float(abs(values).max()) or 1.0, np.unique(values)
    resolution = 1e-12 * size
    for step in 10.0 ** (np.ceil(np.log10(size)) - np.arange(11)):
        if abs(levels / step - (whole := np.rint(levels / step))).max() < 1e-14 * size / step:
            resolution = step * max(1, np.gcd.reduce(np.diff(whole).astype(np.int64)))
            break
    # A gauge's step need not be a round number: it may have been converted, and rounded again.
    steps = np.diff(levels)
    if (steps := steps[steps > 1e-6 * size]).size and len(levels) < 0.9 * len(values):
        counts = np.rint(steps / steps.min())
        step = steps.sum() / counts.sum()
        if abs(steps / step - counts).max() < 0.05:
            resolution = max(resolution, step)
    return float(resolution)


class _Changes:
    """The changes between neighbours, beside what is usual. Those between units count as none."""

    def __init__(self, records: Records, resolution: float) -> None:
        self.same = np.diff(records.unit) == 0
        self.gaps = np.diff(records.time) * self.same
        self.increments = np.diff(records.value) * self.same
        gaps, increments = self.gaps[self.gaps > 0], self.increments[self.gaps > 0]
        _require_increments(len(gaps))
        rate = max(0.0, float(np.median(increments / gaps)))
        self.spread = max(1.4826 * float(np.median(abs(increments - rate * gaps))), resolution / 2)
        self.typical_gap = float(np.median(gaps))
        expected = rate * np.minimum(self.gaps, self.typical_gap)
        self.plunges = (self.increments < -resolution / 2) & (
            expected - self.increments > 6 * self.spread
        )


def _outliers(records: Records, resolution: float) -> Array:
    """Single readings between a large fall and a large rise that cancel."""
    changes = _Changes(records, resolution)
    increments = changes.increments
    if not (increments > 0).any():
        return np.zeros(len(records.unit), bool)
    high = max(6 * changes.spread, 2 * np.quantile(increments[increments > 0], 0.9, method="lower"))
    leaps = increments > high * np.maximum(changes.gaps / changes.typical_gap, 1)
    cancel = increments[:-1] + increments[1:] > -3 * changes.spread
    peak = np.append(leaps[:-1] & changes.plunges[1:] & cancel, False)
    dip = np.append(changes.plunges[:-1] & leaps[1:] & cancel, False)
    return np.append(False, peak | (dip & ~np.append(False, peak[:-1])))


def _replacements(records: Records, resolution: float) -> Array:
    """Falls that noise does not explain."""
    changes = _Changes(records, resolution)
    falls, up = -changes.increments, changes.increments > 0
    lowest = np.full(len(records.names), np.inf)
    np.minimum.at(lowest, records.unit, records.value)
    worn = records.value - lowest[records.unit]
    # With few readings per life a replacement is no outlier. It is a long fall to about new.
    in_a_gap = changes.gaps * changes.increments[up].sum() / (changes.gaps[up].sum() or 1)
    to_new = worn[1:] <= np.maximum(worn[:-1] / 2, 1.5 * in_a_gap)
    long = to_new & (falls > max(np.quantile(worn, 0.9) / 4, 2.5 * resolution))
    fell = falls > resolution / 2
    others = fell & ~long & ~changes.plunges
    if long.sum() >= max(others.sum(), 3) and up.sum() >= 1.5 * fell.sum():
        # A saw's teeth. Noise would also fall early in a life, before replacements are due.
        early = worn[:-1] < np.quantile(worn[:-1][long], 0.1) - np.quantile(worn, 0.9) / 8
        return np.asarray(changes.plunges | (long if (others & early).any() else fell))
    noise = np.sqrt(np.mean(falls[others] ** 2)) if others.any() else 0
    return np.asarray(changes.plunges | (long & (falls > 5 * noise)))


def find_start(paths: Paths, rate: float) -> tuple[float, str]:
    """What a new unit reads, and why that is thought."""
    value, time = paths.records.value, paths.records.time
    firsts = np.flatnonzero(np.append(True, np.diff(paths.records.unit) != 0))
    firsts = firsts[np.bincount(paths.records.unit)[paths.records.unit[firsts]] > 1]
    start, reason = float(np.median(value[firsts])), "the median first reading"
    if len(paths.replaced) and (renewed := float(np.median(value[paths.replaced]))) < start:
        start, reason = renewed, "the median reading after a replacement"
    since_zero = rate * float(np.median(time[firsts]))
    if since_zero / 3 < start < 3 * since_zero:
        return 0.0, "as the first readings fit wear from 0 at time 0"
    return DIRECTIONS[paths.direction] * start + 0.0, reason
