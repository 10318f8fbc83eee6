"""Rows of the table of references, as text and as JSON."""

import math
from typing import Any

from cbm_baselines.dp.objective import Objective
from cbm_baselines.references.recomputing import Recipe
from cbm_baselines.references.table import Row, class_name, read_rows
from cbm_envs.systems.k_out_of_n import KOutOfN
from cbm_experiments.tables import markdown, percent

HEADER = ["id", "lower", "upper", "±", "width", "method"]


def finite(number: float) -> float | None:
    """JSON has no infinity."""
    return number if math.isfinite(number) else None


def width(lower: float, upper: float, offset: float) -> float | None:
    """As a share of the upper end without any constant benefit."""
    return finite((upper - lower) / abs(upper - offset)) if upper != offset else None


def fields(row: Row) -> dict[str, Any]:
    offset = Recipe.of_row(row).build().offset * Objective(row.discount).length
    return {
        "id": row.name,
        "discount": row.discount,
        "lower": finite(row.lower.value),
        "upper": row.upper.value,
        "upper_error": row.upper.error,
        "width": width(row.lower.value, row.upper.value, offset),
        "exact": row.exact,
        "method": row.method,
    }


def cells(row: Row) -> list[str]:
    name = row.name if row.discount is None else f"{row.name} --discount {row.discount}"
    lower = f"{row.lower.value:.7g}" if math.isfinite(row.lower.value) else "n/a"
    error = f"{row.upper.error:g}" if row.upper.error else ""
    return [name, lower, f"{row.upper.value:.7g}", error, percent(fields(row)["width"]), row.method]


def bracket_lines(row: Row) -> list[str]:
    _, lower, upper, error, wide, method = cells(row)
    title = "cost rate" if row.discount is None else "value"
    return [
        f"{title:11}{lower} to {upper}{f' ± {error}' * bool(error)}, {wide} apart",
        f"method     {method}",
    ]


def sections() -> dict[str, str]:
    """The manual's tables. The rows of the k-out-of-n system are on its own page."""
    rows = [row for row in read_rows() if row.system != class_name(KOutOfN)]
    optima = [[cells(x)[0], f"{(x.lower.value + x.upper.value) / 2:.6g}"] for x in rows if x.exact]
    brackets = [[*cells(x)[:-1], x.lower.method, x.upper.method] for x in rows if not x.exact]
    return {
        "brackets": markdown([*HEADER[:-1], "bound", "policy"], brackets),
        "optima": markdown(["id", "optimum"], optima),
    }
