"""Tables and numbers as text, and parameters from it."""

import ast
import csv
import io
import math
import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple


class Output(NamedTuple):
    """What a subcommand shows: `text`, or with `--json` its `data`."""

    text: str
    data: Any
    status: int = 0


def parse_settings(words: Iterable[str]) -> dict[str, Any]:
    """`name=value` words. Values are numbers, fractions such as 1/3, lists, or plain text."""
    settings = {}
    for word in words:
        name, equals, text = word.partition("=")
        if not (equals and name and text):
            raise ValueError(f"expected name=value, got {word!r}")
        if name in settings:
            raise ValueError(f"{name} is given twice")
        try:
            settings[name] = _value(ast.parse(text.strip(), mode="eval").body)
        except (SyntaxError, ValueError, TypeError, ZeroDivisionError):
            settings[name] = text
    return settings


def _value(node: ast.expr) -> Any:
    match node:
        case ast.List(items) | ast.Tuple(items):
            return [_value(item) for item in items]
        case ast.BinOp(left, ast.Div(), right):
            return _value(left) / _value(right)
        case ast.Name(name) if name != "None":
            return float(name)  # nan and inf
    return ast.literal_eval(node)


def label(env_id: str, settings: dict[str, Any]) -> str:
    words = [f"{name}={value}".replace(" ", "") for name, value in settings.items()]
    return " ".join([env_id, *words])


def percent(fraction: float | None) -> str:
    return "n/a" if fraction is None else f"{100 * fraction:,.2f}%"


def finite(number: float) -> float | None:
    """JSON has no infinity."""
    return number if math.isfinite(number) else None


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """Aligned columns; those that start with a number are set to the right."""
    lines = [list(header), *([str(cell) for cell in row] for row in rows)]
    columns = list(zip(*lines, strict=True))
    numeric = [all(re.match(r"-?\d|n/a|$", cell) for cell in column[1:]) for column in columns]
    widths = [max(map(len, column)) for column in columns]
    return "\n".join(
        "  ".join(
            cell.rjust(width) if right else cell.ljust(width)
            for cell, width, right in zip(line, widths, numeric, strict=True)
        ).rstrip()
        for line in lines
    )


def escape_markdown(text: str) -> str:
    return re.sub(r"([\\|<>\[\]*`&$]|\b_|_\b)", r"\\\1", " ".join(text.split()))


def markdown(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    def line(cells: Sequence[Any]) -> str:
        return f"| {' | '.join(escape_markdown(str(cell)) for cell in cells)} |"

    return "\n".join([line(header), "|" + "---|" * len(header), *map(line, rows)])


def spreadsheet(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """CSV in which no text can be taken for a formula."""

    def safe(cell: Any) -> Any:
        risky = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{cell}" if risky else cell

    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(safe, row) for row in [header, *rows])
    return text.getvalue()
