"""Finding the table in a text file: its delimiter, its header and its columns."""

import csv
import io
import re
from collections.abc import Iterator
from functools import lru_cache
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

from chardet import detect

from cbm_experiments.fit import cells, measures, names
from cbm_experiments.fit.cells import Column
from cbm_experiments.reading import read_bytes

MAX_BYTES = 100 * 10**6
# Among all code pages, the few letters in a file of numbers would be too little to choose by.
ENCODINGS = ["ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
MAX_PREAMBLE = 200
MEASURE = re.compile(rf"-?|\(.*\)|\[.*\]|{measures.ANY.pattern}", re.I)
NO_COMMENT = re.compile(r"# ?\d+|#[A-Z/0]+[!?]|#N/A|##+")
NO_ROWS = "found no rows with both a time and a reading"


class Table(NamedTuple):
    """`title` is all the text above the header. Without one, columns are named by number."""

    title: str
    header_line: int
    delimiter: str
    columns: list[Column]


def read_text(path: Path, encoding: str | None) -> tuple[str, str]:
    """A file's text, and its encoding."""
    data = read_bytes(path, MAX_BYTES)
    found = encoding or detect(data, max_bytes=MAX_BYTES, include_encodings=ENCODINGS)["encoding"]
    try:
        return re.sub("\r\n?", "\n", data.decode(found or "")), found or ""
    except (UnicodeError, LookupError):
        raise ValueError(f"{path} cannot be read as {found or 'text'}. Give --encoding") from None


def read_table(text: str, first_is_header: bool = False) -> Table:
    delimiter = _delimiter(text)
    top = [row for _, row in islice(_rows(text, delimiter), MAX_PREAMBLE)]
    start, headed = _start(top)
    has_units = headed and start > 1 and _is_units(top[start - 1], top[start - 2])
    at, start = start - headed - has_units, start + (first_is_header and not headed)
    header, units = top[at], top[at + 1] if has_units else []
    if at == start:
        header = [str(j + 1) for j in range(max(map(len, top[start:])))]
    elif _has_row_names(top[start:], len(header), text, delimiter):
        header = ["", *header]
    elif header[0] == "#" and all(len(row) < len(header) for row in top[start:]):
        header = header[1:]  # as NumPy's `savetxt` writes it
    header_line = next(islice(_rows(text, delimiter), at, None))[0]
    width, lines, texts = len(header), list[int](), list[str]()
    for line, row in islice(_rows(text, delimiter), start, None):
        if any(row[width:]):
            raise ValueError(f"line {line} has more cells than the header. Unquoted commas?")
        if not ((headed and row == header) or _is_comment(row)):
            lines.append(line)
            texts += row[:width] + [""] * (width - len(row))
        if len(texts) > 4 * len(text):  # which would take memory out of all proportion
            raise ValueError(f"line {header_line}: the header is far wider than the rows below it")
    if not lines:
        raise ValueError(NO_ROWS)
    named = enumerate(zip(header, units + [""] * width, strict=False))
    columns = [Column(name, measure, texts[j::width], lines) for j, (name, measure) in named]
    return Table(" ".join(chain(*top[:at])), header_line, delimiter, columns)


def _has_row_names(rows: list[list[str]], width: int, text: str, delimiter: str) -> bool:
    """Whether each row starts with a name of its own that the header lacks, as R writes them."""
    firsts = [row[0] for row in rows if len(row) == width + 1 and row[-1]]
    counted = delimiter != "," and firsts == [str(i + 1) for i in range(len(rows))]
    return len(set(firsts)) == len(rows) > 0 and (counted or f'\n"{firsts[0]}"' in text)


def _rows(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    if delimiter == " ":
        text = re.sub(r"(?m)^ +| +$", "", text.replace("\t", " "))
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    line, tidy = 1, lru_cache(2**16)(cells.tidy)  # so that equal cells share their memory
    try:
        for row in reader:
            if any(tidied := list(map(tidy, row))):
                yield line, tidied
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"line {line}: {error}. Is a quotation mark left open?") from None


def _delimiter(text: str) -> str:
    def score(delimiter: str) -> float:
        try:
            rows = islice(_rows(text[: 10**6], delimiter), 2 * MAX_PREAMBLE)
            return sum((0, 0.3, 1)[_n_readable(row)] for _, row in rows) * weights[delimiter]
        except ValueError:
            return 0

    # Commas and spaces also split numbers, so they must do clearly better to be chosen.
    weights = {";": 1, "\t": 1, "|": 1, ",": 0.5, " ": 0.2}
    return max(weights, key=score)


def _is_comment(row: list[str]) -> bool:
    """A row that starts with "#", unless that starts a unit's number or a spreadsheet's error."""
    return row[0].startswith("#") and not (NO_COMMENT.fullmatch(row[0]) and any(row[1:]))


def _n_readable(row: list[str]) -> int:
    """How many cells, up to 2, are numbers, dates or missing. 0 if it cannot be a row of data."""
    filled = [cell for cell in row if cell][:20]
    if len(filled) < 2 or not any(map(cells.is_time, filled)) or _is_comment(row):
        return 0
    return min(2, sum(cells.is_time(cell) or cells.is_missing(cell) for cell in filled))


def _start(top: list[list[str]]) -> tuple[int, bool]:
    """The place of the first row of readings, and whether a header stands above it."""
    readable = list(map(_n_readable, top))
    if not (data := [i for i, n in enumerate(readable) if n]):
        raise ValueError(NO_ROWS)
    # Ratings in words leave a row one number, as a title may have. Then start from the middle.
    first = readable.index(2) if 2 in readable else data[len(data) // 2]
    row = top[first]
    labels = {row[0], *filter(names.is_unit, row)}.difference(*(x for x in top[first:] if x != row))
    if any(names.is_only_time(x) or names.is_unit(x) for x in labels):
        return first + 1, True  # a header of numbers: the units' names, or the times
    # Remarks, and rows with missing or bad readings, may come before the first full row.
    places = [j for j, text in enumerate(row) if cells.is_time(text)][:20]
    for i, row in reversed([*enumerate(top[:first])]):
        above = [row[j] for j in places if j < len(row)]
        like_data = any(map(cells.is_time, above)) and not any(map(names.is_only_time, above))
        if not (like_data or (_is_comment(row) and not any(row[1:]))):
            return i + 1, any(row[1:])  # a single cell is a title
    return data[0], False


def _is_units(row: list[str], above: list[str]) -> bool:
    """Whether a row gives the units of the names in the row above."""
    under_names = all(j < len(above) and above[j] for j, text in enumerate(row) if text and j)
    return under_names and all(map(MEASURE.fullmatch, row[1:]))
