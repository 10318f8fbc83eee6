"""What the TOML files of studies and of suites have in common."""

import contextlib
import os
import tomllib
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from cbm_envs.parameters import check_number, unknown
from cbm_envs.registry import make_system
from cbm_experiments.reading import read_text

MOST_SEEDS, MOST_RUNS, MOST_STEPS = 10_000, 100_000, 10**15


class AssumedEncodingWarning(UserWarning):
    """A file does not say how it is encoded."""


@contextlib.contextmanager
def plan_file(path: Path) -> Iterator[dict[str, Any]]:
    """Its content. Whatever is found wrong with that, within the block, names the file."""
    text, assumed = read_text(path, 10**6)
    if assumed:
        message = f"{path} is not Unicode, so it was read as Windows-1252"
        warnings.warn(message, AssumedEncodingWarning, stacklevel=3)
    try:
        yield tomllib.loads(text)
    except (ValueError, TypeError, ImportError, RecursionError) as error:
        hint = ". Write paths with / or in single quotes" if "\\" in str(error) else ""
        raise ValueError(f"{path}: {error}{hint}") from None


def only(table: dict[str, Any], known: tuple[str, ...]) -> None:
    for key in table.keys() - known:
        raise ValueError(unknown("key", key, known))


def id_table(what: str, given: Any, others: tuple[str, ...]) -> dict[str, Any]:
    """An id, or a table with one, as a table that has `id` and `parameters`."""
    table: dict[str, Any] = {"parameters": {}}
    table |= given if isinstance(given, dict) else {"id": given}
    only(table, (*others, "id", "parameters"))
    if not (isinstance(table.get("id"), str) and isinstance(table["parameters"], dict)):
        raise ValueError(f"a {what} is an id, or a table of id and parameters; got {given!r}")
    return table


def check_system(env_id: str, parameters: dict[str, Any]) -> None:
    with contextlib.chdir(os.getcwd()):  # the module of a user's system may change folder
        make_system(env_id, parameters)


def read_seeds(given: Any) -> tuple[int, ...]:
    """A list of seeds, or their number."""
    if not isinstance(given, list):
        given = range(check_number("seeds", given, at_least=1, at_most=MOST_SEEDS, whole=True))
    return tuple(check_number("seeds", seed, below=2**32, whole=True) for seed in given)


def read_steps(name: str, given: Any, at_least: int = 1) -> int:
    return int(check_number(name, given, at_least=at_least, at_most=MOST_STEPS, whole=True))


def check_runs(n: int) -> None:
    """Refuse a number of runs before they are listed."""
    if n > MOST_RUNS:
        raise ValueError(f"that makes over {MOST_RUNS:,} runs. Ask for fewer seeds or systems")
