"""Rows of the table of references, as text and as JSON.

A bracket is a lower bound on the optimal cost, and the cost of the best known policy above it.
"""

import math
from typing import Any

from cbm_baselines.dp.objective import Objective
from cbm_baselines.references.recomputing import Recipe
from cbm_baselines.references.table import Row
from cbm_experiments.tables import percent, to_json

HEADER = ["id", "lower", "upper", "±", "width", "method"]


def fields(row: Row) -> dict[str, Any]:
    """A row as JSON. Its `width` is a fraction of the upper end, less any constant benefit."""
    offset = Recipe.of_row(row).build().offset * Objective(row.discount).length
    lower, upper = row.lower.value, row.upper.value
    found = {
        "id": row.name,
        "discount": row.discount,
        "lower": lower,
        "upper": upper,
        "upper_error": row.upper.error,
        "width": (upper - lower) / abs(upper - offset) if upper != offset else None,
        "exact": row.exact,
        "method": row.method,
    }
    return dict(to_json(found, null=True))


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
