"""Numbers and dates as spreadsheets spell them. What could be read two ways is an error."""

import math
import re
import unicodedata
from collections.abc import Sequence
from datetime import date
from typing import NamedTuple

MISSING = {"", "-", "--", "?", "na", "n/a", "#n/a", "nan", "null", "none"}
MONTHS = "january february march april may june july august september october november december"
CLOCK = re.compile(r"[t ,]+\d{1,2}:\d\d(:\d\d([.,]\d+)?)? ?([ap]m)? ?(z|utc|gmt|[+-]\d\d:?\d\d)?$")
WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
NUMBER = re.compile(r"[+-]?(\d[\d.,]*|[.,]\d+)(e[+-]?\d+)?")


class Cell(NamedTuple):
    line: int
    text: str


class BadCell(ValueError):
    def __init__(self, cell: Cell, problem: str) -> None:
        super().__init__(f"line {cell.line}: {cell.text[:60]!r} {problem}")


def tidy(text: str) -> str:
    """Without padding, invisible marks or typographic variants."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text)
        text = re.sub("[\u200b-\u200f\ufeff]", "", re.sub("[\u2010-\u2015\u2212]", "-", text))
    return " ".join(text.split())


def _digits(text: str) -> str:
    text = text.lower().removesuffix("pa").strip().removeprefix("'")
    return re.sub(r"(?<=\d)[ '\u2019](?=\d{3}(\D|$))", "", text)


def is_number(text: str) -> bool:
    return NUMBER.fullmatch(_digits(text)) is not None


def decimal_mark(cells: Sequence[Cell], delimiter: str) -> str:
    """The mark that the numbers themselves reveal."""
    doubtful = None
    for cell in cells:
        text = _digits(cell.text)
        if not (marks := re.findall("[.,]", text)) or not NUMBER.fullmatch(text):
            continue
        if len(marks) > 1:
            return str(marks[-1]) if marks[0] != marks[-1] else ".,"[marks[0] == "."]
        if not re.fullmatch(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", text):
            return str(marks[0])
        doubtful = doubtful or cell
    if doubtful is None or (delimiter == "," and "." in doubtful.text):
        return "."
    raise BadCell(doubtful, "could have a decimal mark or a thousands mark. Give --decimal")


def number(cell: Cell, mark: str) -> float:
    """NaN stands for a missing reading."""
    if cell.text.lower() in MISSING:
        return math.nan
    text, other = _digits(cell.text), ".,"[mark == "."]
    if re.match(rf"[+-]?[1-9]\d{{0,2}}([{other}]\d{{3}})+([{mark}]\d*)?$", text):
        text = text.replace(other, "")
    if NUMBER.fullmatch(text) and other not in text and text.count(mark) < 2:
        value = float(text.replace(mark, "."))
        if math.isfinite(value):
            return value
    raise BadCell(cell, f"is not a number with {mark!r} as its decimal mark")


def _date(text: str, order: str) -> int | None:
    """The day's number, or None. `order` matters only where the year comes last, all in digits."""
    text = WEEKDAY.sub("", CLOCK.sub("", text.lower()))
    if re.fullmatch(r"(19|2\d)\d{6}", text):
        text = f"{text[:4]}-{text[4:6]}-{text[6:]}"
    parts = re.findall(r"\d+|[a-z]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text))
    names = [part for part in parts if part.isalpha()]
    if len(parts) != 3 or len(names) > 1 or not re.search(r"[-/.].*[-/.]|[a-z]", text):
        return None
    if names:
        months = [i for i, name in enumerate(MONTHS.split(), 1) if name.startswith(names[0])]
        if len(months) != 1:
            return None
        order = "mdy" if parts[0] == names[0] else "dmy"
        parts[parts.index(names[0])] = str(months[0])
    fields = dict(zip("ymd" if len(parts[0]) == 4 else order, parts, strict=True))
    try:
        year = int(fields["y"])
        if len(fields["y"]) <= 2:
            year += 2000 if year < 69 else 1900
        return date(year, int(fields["m"]), int(fields["d"])).toordinal()
    except (ValueError, OverflowError):
        return None


def is_time(text: str) -> bool:
    return is_number(text) or any(_date(text, order) for order in ("dmy", "mdy"))


def days(cells: Sequence[Cell], order: str | None, mark: str) -> list[int]:
    """A column of dates, or of numbers of days, as whole days."""
    if not any(_date(cells[0].text, each) for each in ("dmy", "mdy")):
        values = [number(cell, mark) for cell in cells]
        for cell, value in zip(cells, values, strict=True):
            if not abs(value) < 1e7:
                raise BadCell(cell, "is neither a date nor a number of days")
        return list(map(math.floor, values))
    orders = [order] if order else ["dmy", "mdy"]
    readings = [[_date(cell.text, each) or 0 for cell in cells] for each in orders]
    whole = [found for found in readings if all(found)]
    if not whole:
        at = max(found.index(0) for found in readings)
        raise BadCell(cells[at], "is not a date like those before it")
    for cell, first, second in zip(cells, whole[0], whole[-1], strict=True):
        if first != second:
            raise BadCell(cell, "could have its day or its month first. Give --date-order")
    return whole[0]
