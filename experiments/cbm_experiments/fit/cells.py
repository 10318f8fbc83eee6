"""Numbers and dates as spreadsheets spell them. What could be read two ways is an error."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from contextlib import suppress
from datetime import datetime
from functools import cache
from itertools import compress, pairwise
from statistics import mode
from typing import NamedTuple

import numpy as np

from cbm_envs.interface import Array
from cbm_experiments.fit import measures

MISSING = {"", "-", "--", "?", "na", "n/a", "#n/a", "nan", "null", "none"}
NAMED = ["%d %b %Y", "%b %d %Y", "%d %b %y", "%b %d %y", "%Y %b %d"]
DATES = ["%Y %m %d", *NAMED, *(spelling.replace("b", "B") for spelling in NAMED)]
CLOCK = re.compile(
    r"(?:^|[t ,]+)([01]?\d|2[0-4])(:[0-5]\d(?::[0-5]\d(?:[.,]\d+)?)?) ?([ap]m)?"
    r" ?(?:z|utc|gmt|([+-][01]\d(?::?[0-5]\d)?))?$"
)
MONTH = re.compile(r"^((?:19|20)\d\d)[-/](\w+)$|^(\w+)[-/ ]((?:19|20)\d\d)$")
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
        return ValueError(f"line {self.lines[int(row)]}: {self.texts[int(row)][:60]!r} {problem}")

    def take(self, kept: list[bool]) -> "Column":
        return Column(*self[:2], [*compress(self.texts, kept)], [*compress(self.lines, kept)])

    def first(self) -> str:
        return next((text for text in self.texts if not is_missing(text)), "")

    def repeats(self) -> bool:
        return 1 < len(set(self.texts) - {""}) <= 0.75 * len(self.texts)

    def is_numeric(self) -> bool:
        return any(map(is_time, [*dict.fromkeys(self.texts)][:100]))

    def has_fractions(self) -> bool:
        return any(re.fullmatch(r"[+-]?\d*[.,]\d*[1-9]\d*", text) for text in set(self.texts))

    def is_counter(self) -> bool:
        """Whether it merely numbers the rows, or each unit's."""
        steps = [a.isdecimal() and b == str(int(a) + 1) for a, b in pairwise(self.texts[:1000])]
        return sum(steps) > max(3, 0.75 * len(steps))


def tidy(text: str) -> str:
    """Without padding, invisible marks or typographic variants."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text)
        text = re.sub("[\u200b-\u200f\ufeff]", "", re.sub("[\u2010-\u2015\u2212]", "-", text))
    return " ".join(text.replace("\0", "").replace("\x1a", "").split())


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
    """Which are a logger's marks for no reading, such as -999, and far beyond the others."""
    nines = [round(10**n - last, 2) for n in range(2, 10) for last in (1, 0.1, 0.01)]
    marks = [-9.99, -999.25, -6999, -7999, -32768, 32767, 65535]
    suspect = np.isin(abs(values), nines) | np.isin(values, marks) | (abs(values) > 1e29)
    others = values[~suspect & ~np.isnan(values)]
    low, high = (others.min(), others.max()) if len(others) else (0, 0)
    return np.asarray(suspect & np.where(values > 0, values > 2 * high, values < 2 * low))


def _date(text: str, order: str) -> int | None:
    """The day's number, or None. `order` matters only where the year comes last, all in digits."""
    text = re.sub(r"^((?:19|2\d)\d\d)(\d\d)(\d\d)$", r"\1-\2-\3", WEEKDAY.sub("", text))
    text = MONTH.sub(r"\1\4-\2\3-1", text)
    parts = re.findall(r"\d+|[a-z]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b|(?<=sep)t\b", "", text))
    if len(parts) == 3 and re.search(r"[-/.].*[-/.]|[a-z]", text):
        for spelling in [*DATES, *(f"%{order[0]} %{order[1]} %{year}" for year in "Yy")]:
            with suppress(ValueError):
                return datetime.strptime(" ".join(parts), spelling).toordinal()
    return None


def _split_clock(text: str) -> tuple[str, float]:
    """The text before a time of day, and that time in days. A stated zone is taken off."""
    if not (clock := ":" in text and CLOCK.search(text.lower())):
        return text.lower(), 0.0
    hour, rest, half, zone = clock.groups("")
    hours = int(hour) % 12 + 12 * (half == "pm") if half else int(hour)
    seconds = datetime.fromisoformat(f"1970-01-01T00{rest}{zone or 'Z'}").timestamp()
    return text[: clock.start()].lower(), (3600 * hours + seconds) / 86_400


def is_clock(text: str) -> bool:
    return bool(text) and not _split_clock(text)[0]


def is_date(text: str) -> bool:
    return any(_date(_split_clock(text)[0], order) for order in ("dmy", "mdy"))


def is_time(text: str) -> bool:
    return NUMBER.fullmatch(_digits(text)) is not None or is_date(text)


def days(column: Column, order: str | None) -> Array:
    """A column of dates as days, with the time of day as a fraction."""
    dates, clocks = zip(*map(cache(_split_clock), column.texts), strict=True)
    day, orders = cache(_date), [order] if order else ["dmy", "mdy"]
    readings = [np.array([day(text, each) or 0 for text in dates]) for each in orders]
    if not (whole := [found for found in readings if found.all()]):
        raise column.error(max(x.argmin() for x in readings), "is not a date like those before it")
    if (differ := whole[0] != whole[-1]).any():
        raise column.error(differ.argmax(), "could be day or month first. Give --date-order")
    return np.asarray(whole[0] + np.array(clocks))
