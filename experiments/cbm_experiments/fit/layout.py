"""Which columns of a table hold the units (the items under test), the times and the readings.

A column is chosen only if no other is plausible. Otherwise the error lists the candidates.
"""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from cbm_envs.interface import Array
from cbm_envs.parameters import unknown
from cbm_experiments.fit import cells, names
from cbm_experiments.fit.cells import Column
from cbm_experiments.fit.measures import TIMES, find_measure, words
from cbm_experiments.fit.table import Table

IN_HEADER = "header"  # as the choice of `time`, for a table with a row per unit
DATE_PARTS = ["years", "months", "days", "hours", "minutes", "seconds"]
YEAR = re.compile(r"\d{4}(\.0)?")


class Wanted(NamedTuple):
    """The user's choice of columns, by name or number. `columns` are the units to keep."""

    unit: str | None = None
    time: str | None = None
    value: str | None = None
    columns: Sequence[str] | None = None


class Layout(NamedTuple):
    """A long table has a `unit` column and one of `values`. A wide one has `values` per unit."""

    unit: Column | None
    time: Column
    values: list[Column]


def find_layout(table: Table, wanted: Wanted, ratings: bool, notes: list[str]) -> Layout:
    if turned := _times_in_header(table, wanted, notes):
        return turned
    units, times, values = (_named(table, name) if name else [] for name in wanted[:3])
    given = units + times + values
    if len(set(map(id, given))) < len(given) or len(values) > 1:
        raise ValueError("--unit, --time and --value must name different columns, --value just one")
    chosen = [*map(_fold, wanted.columns or ())]
    if not (units or values) and any(_fold(x.name) in chosen for x in table.columns):
        values = [x for name in wanted.columns or () for x in _named(table, name)]
    free = [x for x in _without(table.columns, *given, *values) if x.name or any(x.texts)]
    times = times or _times(free)
    time, free = _one_time(times), _without(free, *times)
    if not units and (wanted.value or not values):
        units = _units(free, time, bool(values))
    free = _without(free, *units)
    values = values or _values(free, units, ratings)
    if len({_fold(x.name) for x in values}) < len(values):
        raise ValueError(f"two columns of readings have one name, among {_list(values)}")
    which = "one unit" if len(values) == 1 else "a unit per column"
    which = f"units from {_list(units)}" if units else which
    notes.append(f"took {which}, times from {_list(times)}, readings from {_list(values)}")
    if left := [x for x in _without(free, *values) if x.name]:
        notes.append(f"left out {_list(left)}. {'--value' if units else '--columns'} chooses")
    return Layout(_one_unit(units) if units else None, time, values)


def numbered(texts: Sequence[str]) -> tuple[list[str], Array]:
    """The distinct names in their natural order, and each row's place among them."""
    labels = {text: re.sub(r"^(\d+)[.,]0+$", r"\1", text) for text in dict.fromkeys(texts)}
    spelt = {label.casefold(): label for label in reversed(labels.values())}
    order = sorted(spelt, key=lambda x: (re.sub(r"\d+", lambda m: m[0].zfill(20), x), x))
    places = {key: place for place, key in enumerate(order)}
    numbers = {text: places[label.casefold()] for text, label in labels.items()}
    return [spelt[key] for key in order], np.array([numbers[text] for text in texts])


def place_of(kind: str, name: str, known: list[str]) -> int:
    """Where the user's `name` is among those `known`, whatever its case and spacing."""
    folded = [each.casefold() for each in known]
    if _fold(name) not in folded:
        raise ValueError(unknown(kind, name, known[:50]))
    if folded.count(_fold(name)) > 1:
        raise ValueError(f"two {kind}s are named {name!r}")
    return folded.index(_fold(name))


def _fold(name: str) -> str:
    return cells.tidy(name).casefold()


def _named(table: Table, name: str) -> list[Column]:
    """The column of that name or else that number, or several that are separated by commas."""
    if all(_fold(name) != _fold(x.name) for x in table.columns):
        if "," in name:
            return [x for part in name.split(",") for x in _named(table, part)]
        if name.strip().isdecimal() and 1 <= int(name) <= len(table.columns):
            return [table.columns[int(name) - 1]]
    return [table.columns[place_of("column", name, [column.name for column in table.columns])]]


def _without(columns: list[Column], *taken: Column) -> list[Column]:
    gone = set(map(id, taken))
    return [column for column in columns if id(column) not in gone]


def _list(columns: list[Column]) -> str:
    more = f" and {len(columns) - 12:,} more" * (len(columns) > 12)
    return ", ".join(repr(column.name) for column in columns[:12]) + more


def _n_distinct(*columns: Column) -> int:
    return len(set(zip(*(column.texts for column in columns), strict=True)))


def _one_unit(columns: list[Column]) -> Column:
    """Several columns as one. A name that stands once, as in merged cells, holds below it too."""
    parts = [list(column.texts) for column in columns]
    for texts in parts:
        if len(set(texts) - {""}) == len(texts) - texts.count(""):
            for row in range(1, len(texts)):
                texts[row] = texts[row] or texts[row - 1]
    texts = [" ".join(x) if all(x) else "" for x in zip(*parts, strict=True)]
    return columns[0]._replace(name=", ".join(x.name for x in columns), texts=texts)


def _times(columns: list[Column]) -> list[Column]:
    """The column of times, or the parts of a date."""
    found = [x for x in columns if names.is_time(x.name) or cells.is_date(x.first())]
    found += [x for x in _without(columns, *found) if cells.is_clock(x.first())]
    if _date_parts(found):
        return found
    found = [x for x in found if _n_distinct(x) > 1] or found
    if len(found) == 1 and not _in_doubt(found[0], _without(columns, *found)):
        return found
    raise ValueError(
        "which column holds the times? Give --time, by name or number: "
        + _list(found if found[1:] else columns)
        + f". If the first row has the times, give --time {IN_HEADER}" * (not found)
    )


def _in_doubt(time: Column, others: list[Column]) -> bool:
    """Whether it may be only the month of a date, or a duration that was measured."""
    if _fold(time.name) == "month" and re.fullmatch(r"\d\d?", time.first()):
        return any(YEAR.fullmatch(x.first()) and x.repeats() for x in others)
    # A clock runs forward. Unless the units share it, it is alone in doing so.
    values = [float(x.replace(",", ".")) for x in time.texts if re.fullmatch(r"\d+[.,]?\d*", x)]
    rival = bool(values) and not time.repeats() and any(map(Column.is_counter, others))
    falls = (np.diff(values) < 0).sum() > len(values) / 3
    return names.may_be_duration(time.name) and (rival or falls)


def _date_parts(columns: list[Column]) -> list[Column]:
    """The columns in order, if they are a year, a month and so on, or a date and a time of day."""
    clocks = [x for x in columns if cells.is_clock(x.first())]
    parts = _without(columns, *clocks)
    spans = {getattr(find_measure(x.name, TIMES), "name", ""): x for x in parts}
    in_order = [spans[x] for x in DATE_PARTS[: len(parts)] if x in spans]
    if len(in_order) == len(parts) > 1 and YEAR.fullmatch(in_order[0].first()):
        return in_order + clocks
    return parts + clocks if len(parts) == 1 and cells.is_date(parts[0].first()) else []


def _one_time(columns: list[Column]) -> Column:
    if len(columns) == 1:
        return columns[0]
    parts = _date_parts(columns) or columns * (not any(names.is_time(x.name) for x in columns))
    if not parts:  # columns without such names are in the user's order
        raise ValueError(f"--time: {_list(columns)} are not the year, month and day of a date")
    n, texts = min(3, sum(not cells.is_clock(x.first()) for x in parts)), []
    for row in zip(*([text.removesuffix(".0") for text in x.texts] for x in parts), strict=True):
        clock = ":".join(x.zfill(2) for x in row[n:] if x)
        texts.append(f"{'-'.join(row[:n])} {clock}{':00' * clock.isdecimal()}".strip())
    return Column("date", "", texts, columns[0].lines)


def _units(columns: list[Column], time: Column, has_value: bool) -> list[Column]:
    """The column that tells the units of a long table apart, or none if it is not long."""
    has_value |= len(columns) == 2 and not columns[-1].first()  # though it be empty
    columns = [x for x in columns if x.name and _n_distinct(x) > 1]
    named = [x for x in columns if names.is_unit(x.name) and (x.repeats() or _fold(x.name) != "id")]
    rest = [x for x in _without(columns, *named) if not names.is_surroundings(x.name)]
    labels = [x for x in rest if x.repeats() and not (x.has_fractions() or names.is_value(x.name))]
    if not (has_value or named) and len(rest) == 1 and rest[0].is_numeric():
        return []
    n_rows = _n_distinct(time, *named, *labels)
    if named or _n_distinct(time) < 0.75 * n_rows:
        keys = [x for x in named or labels if _n_distinct(x, time) > 0.99 * n_rows]
        if keys and _n_distinct(*keys) == min(map(_n_distinct, keys)):  # one, or its synonyms
            return keys[:1]
    else:  # units may be read at times of their own, but a wide table's columns are alike
        labels = [x for x in labels if all(x.texts)]
        stems = {re.sub(r"\d|\b\w\b", "", words(x.name)) for x in rest}
        alike = len({(x.is_numeric(), x.has_fractions()) for x in rest}) == 1
        if not labels or (alike and not has_value and (len(rest) > 2 or len(stems) == 1)):
            return []
    raise ValueError(
        f"which column names the units? Give --unit, as one or several of {_list(named + labels)}. "
        "If none does, name the columns of readings with --columns"
    )


def _values(columns: list[Column], units: list[Column], ratings: bool) -> list[Column]:
    """The columns of a wide table's readings, or the one that can be a long table's."""
    found = [x for x in columns if x.name and not names.is_unit(x.name)]
    n_units = _n_distinct(*units)
    tests: list[Callable[[Column], bool]] = [
        lambda x: not x.is_counter() and not names.is_surroundings(f"{x.name} {x.measure}"),
        lambda x: _n_distinct(x, *units) > n_units if units else not names.is_only_time(x.name),
        lambda x: (ratings or x.is_numeric()) and not cells.is_date(x.first()),
    ]
    for test in tests:  # a column that is named as readings stays, though it be empty or words
        found = [x for x in found if (units and names.is_value(x.name)) or test(x)] or found
    if not found:
        raise ValueError("found no column of readings: the columns hold only units and times")
    if len(found) > 1 and (units or len({names.is_value(x.name) for x in found}) > 1):
        flags = "--value" if units else "--value, or for a unit per column --columns"
        raise ValueError(f"which column holds the readings? Give {flags}: {_list(found)}")
    return found


def _times_in_header(table: Table, wanted: Wanted, notes: list[str]) -> Layout | None:
    """A table with a row per unit and a column per time, as a long one."""
    asked = wanted.time == IN_HEADER
    ids = [x for x in table.columns if names.is_unit(x.name) and _n_distinct(x) == len(x.texts)]
    units = _named(table, wanted.unit) if wanted.unit else (ids or table.columns)[:1]
    unit = _one_unit(units)
    named = wanted.unit or names.is_unit(unit.name) or not cells.is_time(unit.texts[0])
    if not asked and (wanted.time or wanted.value or not named or unit.name.isdecimal()):
        return None
    if asked and not named and cells.is_time(unit.name):  # the rows have no labels
        units, unit = [], Column("the lines", "", [f"line {x}" for x in unit.lines], unit.lines)
    times, texts, around = list[str](), list[str](), set[str]()
    for column in _without(table.columns, *units):
        parts = re.fullmatch(r"(\D*?)[ _=]*(\d[\d.,]*) ?(\D*)", column.name)  # "9 h" or "week 3"
        if cells.is_date(column.name):
            times += [column.name] * len(unit.texts)
        elif parts and (asked or not parts[1] or names.is_time(parts[1])):
            times += [parts[2]] * len(unit.texts)
            around.add(f"{parts[1]} {parts[3]}".strip())
        else:
            continue
        texts += column.texts
    n = len(times) // len(unit.texts)
    if n < 2 or len(around) > 1 or (names.is_time(unit.name) and not asked):
        return None
    notes.append(f"took units from {unit.name!r}, times from the header, readings from below it")
    time = Column("time", "".join(around), times, [table.header_line] * len(times))
    unit = Column(unit.name, "", [*unit.texts] * n, [*unit.lines] * n)
    return Layout(unit, time, [Column("reading", "", texts, unit.lines)])
