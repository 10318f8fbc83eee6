"""The benchmark's stored rows."""

from typing import Any

Measured = dict[str, Any]  # a row as the benchmark stored it


def rows_under(prefix: str, rows: dict[str, Measured]) -> dict[str, Measured]:
    """The rows whose names start with `prefix`, by the rest of their names."""
    return {name.removeprefix(prefix): x for name, x in rows.items() if name.startswith(prefix)}
