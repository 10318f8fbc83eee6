"""Readings of any layout as one list: which unit read what, and when. Every fit starts here."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from cbm_envs.interface import Array
from cbm_experiments.fit import cells
from cbm_experiments.fit.cells import Column
from cbm_experiments.fit.layout import IN_HEADER, Layout, Wanted, find_layout, numbered, place_of
from cbm_experiments.fit.measures import TIMES, find_measure, words
from cbm_experiments.fit.table import Table, read_table, read_text

MONTH = re.compile(r"((?:19|20)\d\d)\.?(0[1-9]|1[0-2])|(0[1-9]|1[0-2])\.((?:19|20)\d\d)")


@dataclass(frozen=True)
class Spelling:
    """The user's choices where a file is ambiguous."""

    encoding: str | None = None
    date_order: str | None = None
    decimal: str | None = None
    missing: str | None = None

    def __post_init__(self) -> None:
        for name, choices in (("date_order", ["dmy", "mdy"]), ("decimal", [".", ","])):
            if getattr(self, name) not in [None, *choices]:
                raise ValueError(f"{name} must be one of {choices}, got {getattr(self, name)!r}")


@dataclass(frozen=True)
class Labels:
    """The source's own names. `measures` has, per item, text that may name its physical unit."""

    time: str = "time"
    time_unit: str = ""
    value: str = "reading"
    measures: tuple[str, ...] = ()
    title: str = ""
    header_line: int = 0
    place: str = "line"
    dated: bool = False
    ratings: tuple[str, ...] = ()  # if the values are not numbers, they count into these


@dataclass(frozen=True)
class Records:
    """Arrays with an entry per reading. `unit` counts into `names`; `notes` are assumptions."""

    names: list[str]
    unit: Array
    time: Array
    value: Array
    line: Array
    labels: Labels
    notes: list[str] = field(default_factory=list)

    def take(self, which: Array) -> Self:
        arrays = {name: getattr(self, name)[which] for name in ("unit", "time", "value", "line")}
        return replace(self, **arrays)

    def in_order(self) -> Self:
        """By unit, time and falling value, without exact repeats."""
        ordered = self.take(np.lexsort((-self.value, self.time, self.unit)))
        repeated = ordered.simultaneous() & (np.diff(ordered.value) == 0)
        return ordered.take(np.append(True, ~repeated))

    def simultaneous(self) -> Array:
        """For each two neighbours, whether they are of one unit and one time."""
        return np.asarray((np.diff(self.unit) == 0) & (np.diff(self.time) == 0))

    def where(self, which: Any) -> str:
        """The places of some readings, for a message: "lines 4 and 17"."""
        lines = np.unique(self.line[which])
        place = self.labels.place + "s" * (len(lines) > 1)
        return f"{place} {listed(lines.tolist())}"


def listed(items: Sequence[object], most: int = 8) -> str:
    *first, last = [*map(str, items[:most]), *[f"{len(items) - most:,} more"] * (len(items) > most)]
    return f"{', '.join(first)} and {last}" if first else last


@contextmanager
def explained(path: object, notes: list[str]) -> Iterator[None]:
    """Add to an error the file, and which columns were taken: often they are its cause."""
    try:
        yield
    except ValueError as error:
        taken = next((f"\nThe fit {x}" for x in notes if x.startswith("took")), "")
        raise ValueError(f"{path}: {error}{taken}" if path else str(error)) from None


def read_records(path: Path, wanted: Wanted, spelling: Spelling, ratings: bool = False) -> Records:
    """The readings of a long or a wide file, in the file's order within each unit."""
    text, encoding = read_text(path, spelling.encoding)
    assumed = encoding == "Windows-1252" and not spelling.encoding
    notes = [f"read as {encoding}. If names look wrong, give --encoding"] * assumed
    with explained(path, notes):
        table = read_table(text, wanted.time == IN_HEADER)
        layout = _without_empty_rows(find_layout(table, wanted, ratings, notes))
        records = _parse(table, layout, spelling, ratings, notes)
        return present(_only(records, wanted) if layout.unit and wanted.columns else records)


def _parse(
    table: Table, layout: Layout, spelling: Spelling, ratings: bool, notes: list[str]
) -> Records:
    unit, time, columns = layout
    marks = (spelling.missing or "").casefold().split(",")
    gone = {mark.strip() + end for mark in marks for end in ("", ".0", ",0", ".00", ",00")}
    columns = [x._replace(texts=[y * (y.casefold() not in gone) for y in x.texts]) for x in columns]
    if all(map(MONTH.fullmatch, time.texts)):  # such as 201003 or 03.2010, which are no numbers
        time = time._replace(texts=[MONTH.sub(r"\1\4-\2\3", text) for text in time.texts])
    dated = cells.is_date(time.texts[0])
    mark = spelling.decimal or cells.decimal_mark(columns + [time] * (not dated), table.delimiter)
    if dated:
        times, time_unit = cells.days(time, spelling.date_order), "days"
    else:
        times, time_unit = _clock(time, mark, notes)
    values, measures, kinds = [], [], list[str]()
    if ratings:
        kinds, places = numbered([text for column in columns for text in column.texts])
        values = [places.astype(float)]
    for column in () if ratings else columns:
        try:
            numbers, suffix = cells.numbers(column, mark)
        except ValueError as error:
            raise ValueError(
                f"{error}. If it marks a missed reading, give --missing; if {column.name!r} holds "
                f"ratings, --process markov; if no readings, {'--value' if unit else '--columns'}"
            ) from None
        values.append(numbers)
        measures.append(f"({suffix}) ({column.measure}) {column.name}")
    if unit and "" in unit.texts:
        raise unit.error(unit.texts.index(""), f"in column {unit.name!r} names no unit")
    names, units = [x.name for x in columns], np.arange(len(columns)).repeat(len(times))
    if unit:
        names, units = numbered(unit.texts)
        measures *= len(names)
    value_name = columns[0].name if len(columns) == 1 else "reading"
    labels = Labels(time.name, time_unit, value_name, (*measures,), table.title, table.header_line)
    labels = replace(labels, dated=dated, ratings=(*kinds,))
    times, lines = (np.tile(x, len(columns)) for x in (times, np.array(columns[0].lines)))
    return Records(names, units, times, np.concatenate(values), lines, labels, notes)


def _without_empty_rows(layout: Layout) -> Layout:
    """Without the rows that hold no reading, such as a remark or a footer."""
    unit, time, values = layout
    rows = zip(time.texts, *(column.texts for column in values), strict=True)
    if not any(kept := [any(row[1:]) and not all(map(cells.is_missing, row)) for row in rows]):
        raise ValueError(f"found no readings: {values[0].name!r} is empty")
    return Layout(unit and unit.take(kept), time.take(kept), [x.take(kept) for x in values])


def _clock(column: Column, mark: str, notes: list[str]) -> tuple[Array, str]:
    """A column of times that are numbers, and their unit if it is known."""
    times, suffix = cells.numbers(column, mark)
    if np.isnan(times).any():
        raise column.error(int(np.isnan(times).argmax()), "is neither a date nor a time")
    if measure := find_measure(header := f"({suffix}) ({column.measure}) {column.name}", TIMES):
        return times, measure.name
    for name, size in (("seconds", 1), ("milliseconds", 1000)):
        if 1e9 * size < times.min() <= times.max() < 4e9 * size and "cycle" not in column.name:
            notes.append(f"took {column.name!r} for Unix time, in {name}")
            return times, name
    counted = re.search(r"\b((kilo|mega)?cycles?|km|miles)\b", words(header))
    return times, re.sub("cycle$", "cycles", counted[0]) if counted else ""


def _only(records: Records, wanted: Wanted) -> Records:
    """The units of a long file that the user chose, in that order."""
    places = list(dict.fromkeys(place_of("unit", x, records.names) for x in wanted.columns or ()))
    numbers = np.full(len(records.names), -1)
    numbers[places] = np.arange(len(places))
    chosen = replace(records, names=[records.names[i] for i in places], unit=numbers[records.unit])
    return chosen.take(chosen.unit >= 0)


def present(records: Records) -> Records:
    if (filled := cells.fillers(records.value)).any():
        marks = ", ".join(f"{x:g}" for x in np.unique(records.value[filled]))
        records.notes.append(f"{records.where(filled)}: left out {marks}, as marking no reading")
    if not (read := ~np.isnan(records.value) & ~filled).any():
        raise ValueError(f"found no readings: {records.labels.value!r} is empty")
    return records.take(read)
