"""Numbers and dates as spreadsheets spell them. What could be read two ways is an error."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from contextlib import suppress
from datetime import datetime
from functools import cache
from statistics import mode
from typing import NamedTuple

import numpy as np

from cbm_envs.interface import Array
from cbm_experiments.fit import measures

MISSING = {"", "-", "--", "?", "na", "n/a", "#n/a", "nan", "null", "none"}
NAMED = ["%d %b %Y", "%b %d %Y", "%d %b %y", "%b %d %y", "%Y %b %d"]
DATES = ["%Y %m %d", *NAMED, *(spelling.replace("b", "B") for spelling in NAMED)]
CLOCK = re.compile(
    r"(?:^|[t ,]+)(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?"
    r" ?(?P<half>[ap]m)? ?(?:z|utc|gmt|(?P<sign>[+-])(?P<ahead>\d\d):?(?P<ahead_minutes>\d\d)?)?$"
)
WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
NUMBER = re.compile(r"[+-]?(\d[\d.,]*|[.,]\d+)(e[+-]?\d+)?")
SUFFIX = re.compile(rf"(?<=\d) ?({measures.ANY.pattern})$", re.I)
PLAIN = {mark: re.compile(rf"-?[0-9]{{1,30}}([{mark}][0-9]*)?") for mark in ".,"}


class Column(NamedTuple):
    """A column's cells as text. `measure` is its entry in a row of physical units, if any."""

    name: str
    measure: str
    texts: Sequence[str]
    lines: Sequence[int]

    def error(self, row: int | np.intp, problem: str) -> ValueError:
        return ValueError(f"line {self.lines[row]}: {self.texts[row][:60]!r} {problem}")


def tidy(text: str) -> str:
    """Without padding, invisible marks or typographic variants."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text)
        text = re.sub("[\u200b-\u200f\ufeff]", "", re.sub("[\u2010-\u2015\u2212]", "-", text))
    return " ".join(text.split())


def is_missing(text: str) -> bool:
    return text.lower() in MISSING


def _digits(text: str) -> str:
    text = SUFFIX.sub("", text).lower().removeprefix("'")
    return re.sub(r"(?<=\d)[ '\u2019](?=\d{3}(\D|$))", "", text)


def decimal_mark(columns: Iterable[Column], delimiter: str) -> str:
    """The mark that the numbers themselves reveal."""
    doubt = None
    for column in columns:
        for row, cell in enumerate(column.texts):
            if not (("." in cell or "," in cell) and NUMBER.fullmatch(text := _digits(cell))):
                continue
            if len(marks := re.findall("[.,]", text)) > 1:
                return str(marks[-1]) if marks[0] != marks[-1] else ".,"[marks[0] == "."]
            if not re.fullmatch(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", text):
                return str(marks[0])
            if not doubt and (delimiter != "," or "," in text):
                doubt = column.error(row, "has a decimal or a thousands mark. Give --decimal")
    if doubt:
        raise doubt
    return "."


def _number(column: Column, row: int, mark: str) -> float:
    text, other = _digits(column.texts[row]), ".,"[mark == "."]
    if re.match(rf"[+-]?[1-9]\d{{0,2}}([{other}]\d{{3}})+([{mark}]\d*)?$", text):
        text = text.replace(other, "")
    valid = NUMBER.fullmatch(text) and other not in text and text.count(mark) < 2
    if valid and math.isfinite(value := float(text.replace(mark, "."))):
        return value
    raise column.error(row, f"is not a number with {mark!r} as its decimal mark")


def numbers(column: Column, mark: str) -> tuple[Array, str]:
    """A column's numbers, NaN where missing, and the unit that is written after them, if any."""
    values, plain = np.full(len(column.texts), np.nan), PLAIN[mark].fullmatch
    suffixes: dict[int, str] = {}
    for row, text in enumerate(column.texts):
        if plain(text):
            values[row] = float(text.replace(",", "."))
        elif not is_missing(text):
            values[row] = _number(column, row, mark)
            if found := SUFFIX.search(text):
                suffixes[row] = found[1]
    if not suffixes:
        return values, ""
    # A bare number is in the header's unit, or else in Pa, as the tubes' readings are.
    named = measures.words(f"{column.name} {column.measure}").split()
    bare = next((word for word in reversed(named) if measures.ANY.fullmatch(word)), "pa")
    rows = np.flatnonzero(abs(values) > 0).tolist() or list(suffixes)
    units = [suffixes.get(row, bare).lower().removesuffix("s") for row in rows]
    if len(odd := np.array(rows)[np.array(units) != mode(units)]):
        raise column.error(odd[0], "is not in the same unit as the rest of its column")
    return values, suffixes.get(rows[0], "")


def fillers(values: Array) -> Array:
    """Which are a loggers' marks for no reading, such as -999, and far beyond the others."""
    nines = [sign * (10**n - last) for sign in (1, -1) for n in range(2, 10) for last in (1, 0.1)]
    suspect = np.isin(values, [*nines, 999.99, -999.99, -999.25, 32767, -32768])
    others = values[~suspect & ~np.isnan(values)]
    low, high = (others.min(), others.max()) if len(others) else (0, 0)
    return np.asarray(suspect & np.where(values > 0, values > 2 * high, values < 2 * low))


def _date(text: str, order: str) -> int | None:
    """The day's number, or None. `order` matters only where the year comes last, all in digits."""
    text = re.sub(r"^((?:19|2\d)\d\d)(\d\d)(\d\d)$", r"\1-\2-\3", WEEKDAY.sub("", text))
    text = re.sub(r"^(19|20)\d\d[-/]\d\d$", r"\g<0>-01", text)  # a month
    parts = re.findall(r"\d+|[a-z]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b|(?<=sep)t\b", "", text))
    if len(parts) == 3 and re.search(r"[-/.].*[-/.]|[a-z]", text):
        for spelling in [*DATES, *(f"%{order[0]} %{order[1]} %{year}" for year in "Yy")]:
            with suppress(ValueError):
                return datetime.strptime(" ".join(parts), spelling).toordinal()
    return None


def _split_clock(text: str) -> tuple[str, float]:
    """The text before a time of day, and that time in days. A stated zone is taken off."""
    text = text.lower()
    if ":" not in text or not (clock := CLOCK.search(text)):
        return text, 0.0
    hour, minute = int(clock["hour"]), int(clock["minute"])
    if hour > 24 or minute > 59:
        return text, 0.0
    if clock["half"]:
        hour = hour % 12 + 12 * (clock["half"] == "pm")
    if clock["sign"]:
        ahead = 60 * int(clock["ahead"]) + int(clock["ahead_minutes"] or 0)
        minute -= ahead if clock["sign"] == "+" else -ahead
    second = float((clock["second"] or "0").replace(",", "."))
    return text[: clock.start()], (3600 * hour + 60 * minute + second) / 86_400


def is_clock(text: str) -> bool:
    return bool(text) and not _split_clock(text)[0]


def is_date(text: str) -> bool:
    return any(_date(_split_clock(text)[0], order) for order in ("dmy", "mdy"))


def is_time(text: str) -> bool:
    return NUMBER.fullmatch(_digits(text)) is not None or is_date(text)


def days(column: Column, order: str | None) -> Array:
    """A column of dates as days, with the time of day as a fraction."""
    dates, clocks = zip(*map(cache(_split_clock), column.texts), strict=True)
    day = cache(_date)
    orders = [order] if order else ["dmy", "mdy"]
    readings = [np.array([day(text, each) or 0 for text in dates]) for each in orders]
    whole = [found for found in readings if found.all()]
    if not whole:
        at = max(int(found.argmin()) for found in readings)
        raise column.error(at, "is not a date like those before it")
    if (differ := whole[0] != whole[-1]).any():
        raise column.error(differ.argmax(), "could be day or month first. Give --date-order")
    return np.asarray(whole[0] + np.array(clocks))
