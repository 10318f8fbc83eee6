"""The references that ship with the package, so that everyone cites the same numbers."""

import json
import math
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from cbm_baselines.bounds.ordering import require_ordered
from cbm_baselines.dp.cache import fingerprint
from cbm_baselines.dp.objective import Objective
from cbm_envs.interface import System
from cbm_envs.runtime.files import write_text

FORMAT, VERSION = "cbm-references", 1
FOLDER = Path(__file__).parent / "data"
SOLVED = "solved"


class End(NamedTuple):
    """One end of a bracket. An exact one has no `effort`; a simulated one has an `error`."""

    value: float
    method: str
    effort: float | None = None
    error: float = 0.0
    file: str | None = None  # that holds the policy, within the table's folder
    agent_steps: int | None = None  # for which an agent was trained, to compete for the upper end
    shortfall: float = 0.0  # by which the simulated mean lay below `value`, the lower end


def upper_end(lower: End, measured: End) -> End:
    """`measured`, but no less than `lower`. A shortfall beyond noise is a `CrossedBoundsError`.

    The policy's true cost is no lower than the bound. So a simulated mean that fell slightly short
    is replaced by the bound. It keeps its error, and records the shortfall.
    """
    require_ordered(lower.value, measured.value, measured.error)
    if measured.value >= lower.value:
        return measured
    shortfall = measured.shortfall + lower.value - measured.value
    return measured._replace(value=lower.value, shortfall=shortfall)


class Row(NamedTuple):
    """The reference of `system(**parameters)` under `discount`. `name` is for people."""

    name: str
    system: str
    parameters: dict[str, Any]
    discount: float | None
    lower: End
    upper: End
    horizon: int | None = None

    @property
    def exact(self) -> bool:
        return self.lower.method == self.upper.method == SOLVED

    @property
    def method(self) -> str:
        return SOLVED if self.exact else describe(self.lower, self.upper)


def describe(lower: End, upper: End) -> str:
    note = f", measured {upper.shortfall:.2g} below the bound" if upper.shortfall else ""
    return f"bound: {lower.method}; policy: {upper.method}{note}"


def class_name(kind: type[System]) -> str:
    return f"{kind.__module__}:{kind.__qualname__}"


def shipped(
    system: System, discount: float | None = None, horizon: int | None = None
) -> Row | None:
    """Look a system up in the shipped table of references.

    Args:
        system: Its class and parameters must be exactly a row's, but for the length of episodes.
        discount: The discount factor per unit of time, or None for no discounting.
        horizon: The horizon of a total cost, or None for an infinite one.

    Returns:
        The row, with its `lower` and `upper` ends, or None if there is none.

    Example:
        >>> from cbm_baselines.references import shipped
        >>> from cbm_envs.registry import make_system
        >>> round(shipped(make_system("cbm/Fleet4-v0")).lower.value, 4)
        3.386
        >>> shipped(make_system("cbm/Fleet4-v0", {"penalty": 299})) is None
        True
    """
    if not (rows := _rows_of(type(system))):
        return None
    if (
        system.parameters().get("observe") == "readings"
    ):  # they hold the same information as beliefs
        system = system.create(**system.parameters() | {"observe": "belief"})
    return rows.get((fingerprint(system), Objective(discount, horizon)))


@cache
def _rows_of(kind: type[System]) -> dict[tuple[str, Objective], Row]:
    rows = [row for row in read_rows() if row.system == class_name(kind)]
    return {
        (fingerprint(kind.create(**row.parameters)), Objective(row.discount, row.horizon)): row
        for row in rows
    }


def read_rows(folder: Path = FOLDER) -> list[Row]:
    """The rows of the folder's table; an empty list if it has none yet."""
    path = folder / "table.json"
    if not path.exists():
        return []
    try:
        document = json.loads(path.read_text("utf-8"))
        if (document["format"], document["version"]) == (FORMAT, VERSION):
            return [_row(**row) for row in document["rows"]]
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(f"{path} is no table of references: {error!r}") from None
    raise ValueError(f"{path} is not version {VERSION} of the format {FORMAT}")


def _row(lower: dict[str, Any], upper: dict[str, Any], **rest: Any) -> Row:
    def end(value: float | str, error: float | str = 0.0, **others: Any) -> End:
        return End(float(value), error=float(error), **others)

    return Row(lower=end(**lower), upper=end(**upper), **rest)


def write_rows(rows: list[Row], folder: Path) -> None:
    """Write a line per row, so that changes to different rows merge."""

    def fields(end: End) -> dict[str, Any]:
        given = {name: x for name, x in end._asdict().items() if x or name == "value"}
        return {name: str(x) if x in (math.inf, -math.inf) else x for name, x in given.items()}

    def line(row: Row) -> str:
        given = {name: x for name, x in row._asdict().items() if x or name != "horizon"}
        return json.dumps(given | {"lower": fields(row.lower), "upper": fields(row.upper)})

    lines = list(map(line, rows))
    head = f'{{"format": "{FORMAT}", "version": {VERSION}, "rows": [\n'
    write_text(folder / "table.json", head + ",\n".join(lines) + "\n]}\n")
