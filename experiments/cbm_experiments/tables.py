"""Tables for a terminal, for Markdown and for a spreadsheet, and values for strict JSON."""

import csv
import dataclasses
import io
import math
import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

# A number, or what stands in for one.
NUMERIC = re.compile(r"-?\d|n/a|$|not applicable|infinite|no result|not run|not counted|not ranked")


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


def percent(fraction: float | None, digits: int = 2) -> str:
    if fraction is None or not math.isfinite(fraction):
        return "n/a"
    return f"{100 * fraction:z,.{digits}f}%"


def number(value: float, digits: int) -> str:
    return "n/a" if math.isnan(value) else f"{value:.{digits}g}"


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """Aligned columns. Those whose cells all start with a number are aligned to the right."""
    from tabulate import tabulate

    cells = [list(map(str, row)) for row in rows]
    sides = ["right" if all(map(NUMERIC.match, x)) else "left" for x in zip(*cells, strict=True)]
    return tabulate(cells, header, "plain", disable_numparse=True, colalign=sides)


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


def to_json(value: Any, *, null: bool = False) -> Any:
    """`value` in the types of strict JSON. Infinity and NaN become text, or None if `null`."""
    if dataclasses.is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    elif hasattr(value, "tolist"):  # NumPy's
        value = value.tolist()
    if isinstance(value, dict):
        return {key: to_json(item, null=null) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_json(item, null=null) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if null else str(value)
    return value
