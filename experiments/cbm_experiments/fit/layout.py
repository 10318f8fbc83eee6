"""Which columns of a table hold the units (the items under test), the times and the readings."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cbm_envs.interface import Array
from cbm_envs.parameters import unknown
from cbm_experiments.fit import cells, names
from cbm_experiments.fit.cells import BadCell, Column
from cbm_experiments.fit.table import Table

SAMPLE = 5_000  # rows from which a column's role is judged


class Wanted(NamedTuple):
    """The user's choice of columns. `columns` are the units to keep."""

    unit: str | None = None
    time: str | None = None
    value: str | None = None
    columns: Sequence[str] | None = None


class Layout(NamedTuple):
    """A long table has a `unit` column and one of `values`. A wide one has `values` per unit."""

    unit: Column | None
    time: Column
    values: list[Column]


def find_layout(table: Table, wanted: Wanted, notes: list[str]) -> Layout:
    if not (wanted.time or wanted.value) and (turned := _times_in_header(table, wanted)):
        notes.append(f"line {table.header_line}: read as times, with a row per unit below")
        return turned
    unit, time, value = (_named(table, name) if name else None for name in wanted[:3])
    given = [column for column in (unit, time, value) if column]
    if len(set(map(id, given))) < len(given):
        raise ValueError("--unit, --time and --value must name different columns")
    free = [x for x in _without(table.columns, *given) if x.name or any(x.texts)]
    time = time or _time(free, notes)
    free = _without(free, time)
    clock = next((x for x in free if cells.is_clock(x.texts[0])), None)
    if clock and cells.is_date(time.texts[0]) and ":" not in time.texts[0]:
        joined = [f"{a} {b}".strip() for a, b in zip(time.texts, clock.texts, strict=True)]
        time, free = time._replace(texts=joined), _without(free, clock)
    in_header = {x.name.casefold() for x in free} & {_fold(x) for x in wanted.columns or ()}
    unit = unit or (None if in_header else _unit(free, time, value))
    free = _without(free, unit)
    if unit and not value:
        value = _value(free, unit)
    if value:
        values = [value]
        which = f"units from {unit.name!r}" if unit else "one unit"
        if len(given) < 3:
            notes.append(f"took {which}, times from {time.name!r}, readings from {value.name!r}")
    elif wanted.columns:
        return Layout(None, time, _distinct([_named(table, name) for name in wanted.columns]))
    else:
        numeric = list(filter(_holds_readings, free))
        values = _distinct([x for x in numeric if not _is_counter(x)] or numeric)
    option = "--value" if value else "--columns"
    for column in _without(free, *values):
        number = next(j for j, x in enumerate(table.columns, 1) if x is column)
        notes.append(f"left out column {number} {column.name!r}. {option} chooses what is read")
    return Layout(unit, time, values)


def unit_numbers(column: Column) -> tuple[list[str], Array]:
    """The units' names in their natural order, and each row's place among them."""
    texts = list(column.texts)
    filled = [text for text in texts if text]
    if texts[0] and len(set(filled)) == len(filled):  # merged cells: each is named only once
        for row in range(1, len(texts)):
            texts[row] = texts[row] or texts[row - 1]
    if "" in texts:
        raise BadCell(column.cell(texts.index("")), f"in column {column.name!r} names no unit")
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


def _named(table: Table, name: str) -> Column:
    return table.columns[place_of("column", name, [column.name for column in table.columns])]


def _without(columns: list[Column], *taken: Column | None) -> list[Column]:
    gone = set(map(id, taken))
    return [column for column in columns if id(column) not in gone]


def _distinct(columns: list[Column]) -> list[Column]:
    if not columns:
        raise ValueError("found 0 columns of readings. Name them with --columns or --value")
    seen = set()
    for column in columns:
        if column.name.casefold() in seen:
            raise ValueError(f"two columns are named {column.name!r}")
        seen.add(column.name.casefold())
    return columns


def _is_numeric(column: Column) -> bool:
    return any(re.match(r"\W*\d", text) for text in column.texts)


def _holds_readings(column: Column) -> bool:
    name, first = column.name, column.texts[0]
    is_time = names.time_rank(name) and not (names.is_value(name) or re.search(r"\d", name))
    is_label = names.is_unit(name) and len(set(column.texts)) == 1
    other = (
        is_time
        or is_label
        or names.is_surroundings(f"{name} {column.measure}")
        or cells.is_date(first)
    )
    return bool(name) and not other and _is_numeric(column)


def _is_counter(column: Column) -> bool:
    """Whether it merely numbers the rows."""
    texts = column.texts[:SAMPLE]
    counts = any(list(texts) == [str(i + first) for i in range(len(texts))] for first in (0, 1))
    return counts and len(texts) > 4


def _time(columns: list[Column], notes: list[str]) -> Column:
    def rank(column: Column) -> tuple[bool, int]:
        first = next(filter(None, column.texts), "")
        by_name = names.time_rank(column.name) or 2 * cells.is_date(first)
        return bool(by_name) and cells.is_time(first), by_name

    if not any(column.name for column in columns):
        raise ValueError("found no column of times. Name it with --time")
    if rank(best := max(columns, key=rank))[1]:
        return best
    named = [column for column in columns if column.name]
    is_long = any(names.is_unit(x.name) and _is_labels(x) for x in named)
    if (is_long and not _is_counter(named[0])) or not _is_numeric(named[0]):
        raise ValueError(f"which column holds the times? Give --time, as one of {_list(named)}")
    notes.append(f"took the times from the first column, {named[0].name!r}. --time names another")
    return named[0]


def _list(columns: list[Column]) -> str:
    return ", ".join(repr(column.name) for column in columns[:30])


def _is_labels(column: Column) -> bool:
    """Whether its cells repeat, and are words or whole numbers."""
    distinct = set(column.texts) - {""}
    if not 0 < len(distinct) <= 0.75 * len(column.texts):
        return False
    fractions = (re.fullmatch(r"[+-]?\d*[.,]\d*[1-9]\d*", text) for text in distinct)
    return not any(fractions)


def _unit(columns: list[Column], time: Column, value: Column | None) -> Column | None:
    """The column that tells the units of a long table apart, if there is one."""
    readings = [value] if value else [x for x in columns if _holds_readings(x)]
    labels = [x for x in columns if _without(readings, x) and _is_labels(x)]

    def n_distinct(*some: Column) -> int:
        return len(set(zip(*(column.texts for column in some), strict=True)))

    named = [x for x in labels if names.is_unit(x.name)]
    if several := [x for x in named if n_distinct(x) > 1]:
        return max(several, key=lambda x: n_distinct(x, time))
    if not labels:
        return None
    n_rows = n_distinct(time, *labels, *readings)
    if n_distinct(time) < 0.75 * n_rows:  # times repeat, so something must tell the rows apart
        keys = [x for x in labels if n_distinct(x, time) > 0.95 * n_rows]
        return min(keys, key=n_distinct, default=None)
    for column in labels:  # units may be read at times of their own
        if len(_without(readings, column)) == 1 and _untangles(column, time, readings):
            return column
    return None


def _untangles(labels: Column, time: Column, readings: list[Column]) -> bool:
    """Whether the readings are far smoother in time when taken label by label."""
    (value,) = _without(readings, labels)
    rows = slice(SAMPLE)
    time, value = (x._replace(texts=x.texts[rows], lines=x.lines[rows]) for x in (time, value))
    try:
        mark = cells.decimal_mark([value], ",")
        dated = cells.is_date(time.texts[0])
        times = cells.days(time, None) if dated else cells.numbers(time, mark)[0]
        values = cells.numbers(value, mark)[0]
    except BadCell:  # reported when the columns are read in earnest
        return False
    groups = np.unique(labels.texts[rows], return_inverse=True)[1]
    order = np.lexsort((times, groups))
    apart = np.diff(values[order])[np.diff(groups[order]) == 0]
    mixed = np.diff(values[np.argsort(times)])
    # One unit's readings go one way, and those of several that are mixed go up and down.
    one_way = [abs(np.nansum(np.sign(x))) / max(1, len(x)) for x in (apart, mixed)]
    return bool(one_way[0] > one_way[1] + 0.3)


def _value(columns: list[Column], unit: Column) -> Column:
    """The one column of a long table that can be its readings."""

    def varies(column: Column) -> bool:
        return len(set(zip(unit.texts, column.texts, strict=True))) > len(set(unit.texts))

    found = [x for x in columns if x.name and _is_numeric(x) and not _is_counter(x)]
    for test in (varies, _holds_readings, lambda x: names.is_value(x.name)):
        found = list(filter(test, found)) or found
    if len(found) != 1:
        choices = _list(found or columns) or "none is left"
        raise ValueError(f"which column holds the readings? Give --value: {choices}")
    return found[0]


def _times_in_header(table: Table, wanted: Wanted) -> Layout | None:
    """A table with a row per unit and a column per time, as a long one."""
    unit = _named(table, wanted.unit) if wanted.unit else table.columns[0]
    if names.time_rank(unit.name) or cells.is_date(unit.texts[0]):
        return None
    times: list[str] = []
    texts: list[str] = []
    around = set()
    for column in _without(table.columns, unit):
        # Such as "250", "250 h", "t=250" or "week 3".
        parts = re.fullmatch(r"(\D*?)[ _=]*(\d[\d.,]*) ?(\D*)", column.name)
        if cells.is_date(column.name):
            times.append(column.name)
        elif parts and (not parts[1] or names.time_rank(parts[1])):
            times.append(parts[2])
            around.add(f"{parts[1]} {parts[3]}".strip())
        else:
            continue
        texts += column.texts
    named = wanted.unit or names.is_unit(unit.name) or not cells.is_number(unit.texts[0])
    if len(times) < 2 or len(around) > 1 or not named:
        return None
    lines = list(unit.lines) * len(times)
    each = [time for time in times for _ in unit.texts]
    return Layout(
        Column(unit.name, "", list(unit.texts) * len(times), lines),
        Column("time", "".join(around), each, [table.header_line] * len(each)),
        [Column("reading", "", texts, lines)],
    )
