"""The references that ship with the package, so that everyone cites the same numbers."""

import json
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from cbm_baselines.solving.cache import fingerprint
from cbm_envs.interface import System

FORMAT, VERSION = "cbm-references", 1
FOLDER = Path(__file__).parent / "data"


class Row(NamedTuple):
    """The reference of `system(**parameters)` under `discount`; the rest is as in `Reference`."""

    name: str
    system: str
    parameters: dict[str, Any]
    discount: float | None
    lower: float
    upper: float
    upper_error: float
    exact: bool
    method: str


def class_name(kind: type[System]) -> str:
    return f"{kind.__module__}:{kind.__qualname__}"


def read_rows(folder: Path = FOLDER) -> list[Row]:
    document = json.loads((folder / "table.json").read_text("utf-8"))
    return [Row(**row) for row in document["rows"]]


def shipped(system: System, discount: float | None = None) -> Row | None:
    """The row of exactly this class and these parameters, whatever its horizon. It is quick."""
    return _rows_of(type(system)).get((fingerprint(system), discount))


@cache
def _rows_of(kind: type[System]) -> dict[tuple[str, float | None], Row]:
    rows = [row for row in read_rows() if row.system == class_name(kind)]
    return {(fingerprint(kind.create(**row.parameters)), row.discount): row for row in rows}
