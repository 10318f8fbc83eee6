"""Tables for a terminal, for Markdown and for a spreadsheet."""

import csv
import io
import math
import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

# A number, or what stands in for one.
NUMERIC = re.compile(r"-?\d|n/a|$|declines|infinite|no result|not run|not counted")


class Table(NamedTuple):
    """The arguments of `table`, `markdown` and `spreadsheet`."""

    header: list[str]
    rows: list[list[Any]]

    @classmethod
    def of(cls, rows: Iterable[dict[str, Any]]) -> "Table":
        """From rows that each give their cells under the same headings."""
        listed = list(rows)
        header = list(listed[0]) if listed else []
        return cls(header, [[row[heading] for heading in header] for row in listed])


def percent(fraction: float | None) -> str:
    if fraction is None or not math.isfinite(fraction):
        return "n/a"
    return f"{100 * fraction:,.2f}%"


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """Aligned columns; those that start with a number are set to the right."""
    lines = [list(header), *([str(cell) for cell in row] for row in rows)]
    columns = list(zip(*lines, strict=True))
    numeric = [all(NUMERIC.match(cell) for cell in column[1:]) for column in columns]
    widths = [max(map(len, column)) for column in columns]
    return "\n".join(
        "  ".join(
            cell.rjust(width) if right else cell.ljust(width)
            for cell, width, right in zip(line, widths, numeric, strict=True)
        ).rstrip()
        for line in lines
    )


def escape_markdown(text: str) -> str:
    return re.sub(r"([\\|<>\[\]*`&$~]|\b_|_\b)", r"\\\1", " ".join(text.split()))


def markdown(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    def line(cells: Sequence[Any]) -> str:
        return f"| {' | '.join(escape_markdown(str(cell)) for cell in cells)} |"

    return "\n".join([line(header), "|" + "---|" * len(header), *map(line, rows)])


def spreadsheet(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """CSV in which no text can be taken for a formula."""

    def safe(cell: Any) -> Any:
        risky = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{cell}" if risky else cell

    def line(row: Sequence[Any]) -> str:
        text = io.StringIO()
        csv.writer(text).writerow(map(safe, row))  # it quotes only what its own line ending holds
        return text.getvalue().removesuffix("\r\n") + "\n"

    return "".join(map(line, [header, *rows]))
