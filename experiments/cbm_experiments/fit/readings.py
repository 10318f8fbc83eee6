"""A CSV file of readings: a row per day, a column of dates and a column per tube."""

import csv
import io
import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cbm_envs.interface import Array
from cbm_envs.parameters import unknown
from cbm_experiments.fit import cells
from cbm_experiments.fit.cells import Cell
from cbm_experiments.reading import read_text

MAX_BYTES, MAX_TUBES, MAX_PREAMBLE = 50 * 10**6, 100, 200
TIME_NAMES = re.compile(r"\b(date|datetime|days?|time|timestamp|datum|fecha|tag|jour)\b", re.I)

Row = tuple[int, list[str]]


class Readings(NamedTuple):
    """`pressures[row, tube]` on increasing `days`, NaN where missing; and what was assumed."""

    names: list[str]
    days: Array
    pressures: Array
    notes: list[str]


def read_readings(
    path: Path,
    *,
    columns: list[str] | None = None,
    encoding: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
) -> Readings:
    text, assumed = read_text(path, MAX_BYTES, encoding)
    try:
        delimiter, header, rows = _table(text)
        notes = []
        if assumed:
            notes.append("read as Windows-1252. If names look wrong, give --encoding")
        time = next((j for j, name in enumerate(header) if TIME_NAMES.search(name)), None)
        time = next(j for j, name in enumerate(header) if name) if time is None else time
        chosen = _tubes(header, rows, time, columns, notes)
        values = [Cell(line, row[j]) for line, row in rows for j in chosen]
        mark = decimal or cells.decimal_mark(values, delimiter)
        days = np.array(cells.days([Cell(line, row[time]) for line, row in rows], date_order, mark))
        pressures = np.array([cells.number(cell, mark) for cell in values]).reshape(len(rows), -1)
        if (pressures < 0).any():
            raise cells.BadCell(values[int((pressures < 0).argmax())], "is a negative pressure")
        order = np.argsort(days, kind="stable")
        again = np.flatnonzero(np.diff(days[order]) == 0)
        for first, second in zip(order[again], order[again + 1], strict=True):
            if not np.array_equal(pressures[first], pressures[second], equal_nan=True):
                raise ValueError(
                    f"lines {rows[first][0]} and {rows[second][0]} give different readings for "
                    "the same day. Keep one row per day, with a column per tube"
                )
        order = np.delete(order, again)
        return Readings([header[j] for j in chosen], days[order], pressures[order], notes)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _rows(text: str, delimiter: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for row in reader:
            tidied = [cells.tidy(cell) for cell in row]
            if any(tidied):
                yield line, tidied
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"line {line}: {error}. Is a quotation mark left open?") from None


def _is_data(row: list[str]) -> bool:
    filled = [cell for cell in row if cell]
    readable = sum(cells.is_time(cell) or cell.lower() in cells.MISSING for cell in filled)
    return readable >= 2 and any(map(cells.is_time, filled))


def _table(text: str) -> tuple[str, list[str], list[Row]]:
    """The delimiter, the header, and the rows below it, all of one width."""

    def score(delimiter: str) -> int:
        try:
            return sum(_is_data(row) for _, row in islice(_rows(text, delimiter), 2 * MAX_PREAMBLE))
        except ValueError:
            return 0

    # Commas also split numbers, so they must do clearly better than the others to be chosen.
    delimiter = max(";\t|,", key=lambda each: score(each) * (0.5 if each == "," else 1))
    rows = list(_rows(text, delimiter))
    first = next((i for i, (_, row) in enumerate(rows[:MAX_PREAMBLE]) if _is_data(row)), None)
    if first is None:
        raise ValueError("found no rows with a date or day and at least one reading")
    # The header is the nearest row above that is not data, nor a row of units under the names.
    above = [i for i in range(first) if not cells.is_time(next(filter(None, rows[i][1])))]
    if not above:
        raise ValueError(f"line {rows[first][0]}: readings start without a header above them")
    start = above[-1] + 1
    units = all(cell.lower().strip("[]()") in ("", "-", "pa") for cell in rows[start - 1][1][1:])
    header = rows[above[-2] if units and len(above) > 1 else above[-1]][1]
    body = []
    for line, row in rows[start:]:
        if any(row[len(header) :]):
            raise ValueError(
                f"line {line} has more cells than the header. Are decimal commas unquoted?"
            )
        if row != header and not row[0].startswith("#"):
            body.append((line, row + [""] * (len(header) - len(row))))
    return delimiter, header, body


def _tubes(
    header: list[str], rows: list[Row], time: int, wanted: list[str] | None, notes: list[str]
) -> list[int]:
    folded = [name.casefold() for name in header]
    chosen = []
    for name in wanted or ():
        if cells.tidy(name).casefold() not in folded:
            raise ValueError(unknown("column", name, header))
        chosen.append(folded.index(cells.tidy(name).casefold()))
    for j, name in enumerate(header if not wanted else ()):
        if j != time and name and not TIME_NAMES.fullmatch(name) and _numeric(rows, j):
            chosen.append(j)
        elif j != time and (name or any(row[j] for _, row in rows)):
            notes.append(f"left out column {j + 1} {name!r}, which is no tube's readings")
    if not 1 <= len(chosen) <= MAX_TUBES:
        raise ValueError(f"found {len(chosen)} columns of readings; 1 to {MAX_TUBES} are possible")
    for j in chosen:
        if [folded[i] for i in chosen].count(folded[j]) > 1:
            raise ValueError(f"two columns are named {header[j]!r}")
    return chosen


def _numeric(rows: list[Row], column: int) -> bool:
    return any(re.match(r"\W*\d", row[column]) for _, row in rows)
