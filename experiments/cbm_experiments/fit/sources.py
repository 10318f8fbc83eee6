"""What the fitting functions share: a file or arrays as their input, and errors that name it."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from cbm_envs.runtime.model_files import FilePath
from cbm_experiments.fit.layout import Wanted
from cbm_experiments.fit.records import Records, Spelling, read_records, records_of


def records_from(
    path: FilePath | None,
    unit: Any,
    time: Any,
    value: Any,
    columns: Sequence[str] | None,
    spelling: Spelling,
    ratings: bool = False,
) -> Records:
    if path is None:
        if time is None or value is None or columns:
            raise ValueError("give a path, or the arrays time and value (columns is for a path)")
        return records_of(time, value, unit)
    if isinstance(path, str | os.PathLike) and all(
        isinstance(name, str | None) for name in (unit, time, value)
    ):
        wanted = Wanted(unit, time, value, [columns] if isinstance(columns, str) else columns)
        return read_records(Path(path), wanted, spelling, ratings)
    raise ValueError(
        "give a path, with unit, time and value as names of columns; or no path, and arrays "
        "as time=..., value=..., unit=..."
    )


@contextmanager
def explained(path: FilePath | None, records: Records) -> Iterator[None]:
    """Add to an error the file, and which columns were taken: often they are its cause."""
    try:
        yield
    except ValueError as error:
        taken = next((f"\nThe fit {x}" for x in records.notes if x.startswith("took")), "")
        raise ValueError(f"{path}: {error}{taken}" if path else str(error)) from None
