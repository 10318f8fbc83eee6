"""Checking the TOML files of studies and of suites: what their schemas have in common."""

import contextlib
import tomllib
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BaseModel, BeforeValidator, Field, ValidationError, model_validator

from cbm_baselines.dp.objective import Objective
from cbm_envs.parameters import check_number, unknown
from cbm_experiments.problems import Problem, find_problems
from cbm_experiments.reading import read_utf8

MOST_SEEDS, MOST_RUNS, MOST_STEPS = 10_000, 100_000, 10**15


def read_seeds(given: Any) -> tuple[int, ...]:
    """The seeds in a list, or 0 to n - 1 for a number n."""
    if not isinstance(given, list):
        given = range(check_number("seeds", given, at_least=1, at_most=MOST_SEEDS, whole=True))
    return tuple(check_number("seeds", seed, below=2**32, whole=True) for seed in given)


def whole_number(name: str, at_least: int, at_most: int = MOST_STEPS) -> BeforeValidator:
    """A validator that accepts `2e6`, but neither text nor `true` as pydantic's own would."""
    return BeforeValidator(
        partial(check_number, name, at_least=at_least, at_most=at_most, whole=True)
    )


Seeds = Annotated[tuple[int, ...], BeforeValidator(read_seeds)]
Steps = Annotated[int, whole_number("steps", 1)]
Discount = Annotated[float, BeforeValidator(partial(check_number, "discount", at_most=1))]
Horizon = Annotated[int, whole_number("horizon", 1)]


class Schema(BaseModel, extra="forbid", populate_by_name=True, defer_build=True):
    """A table of a file, with a field for each key that it may have."""

    @model_validator(mode="before")
    @classmethod
    def _check_keys(cls, given: Any) -> Any:
        if "id" in cls.model_fields and isinstance(given, str):  # short for { id = "..." }
            return {"id": given}
        if not isinstance(given, dict):
            wanted = "an id or a table" if "id" in cls.model_fields else "a table"
            raise ValueError(f"expected {wanted}, got {given!r}")
        known = [*cls.model_fields, *(x.alias for x in cls.model_fields.values() if x.alias)]
        for key in given.keys() - known:
            raise ValueError(unknown("key", key, known))
        return given

    @classmethod
    def parse(cls, document: Any) -> Self:
        """Validate a document. A `ValueError` names the first bad key, counting lists from 1."""
        try:
            return cls.model_validate(document)
        except ValidationError as error:
            # A union reports each of its alternatives. Our own checks say the most.
            first = max(error.errors(), key=lambda x: x["type"] == "value_error")
        keys = [str(x + 1) if isinstance(x, int) else x for x in first["loc"] if "[" not in str(x)]
        parts = " ".join(keys), first["msg"].removeprefix("Value error, ")
        raise ValueError(": ".join(filter(None, parts)))


class ObjectiveTable(Schema):
    """A table that may set the objective."""

    discount: Discount | None = None
    horizon: Horizon | None = None


class ProblemTable(ObjectiveTable):
    """A size of a scaling series, or a task of a suite."""

    id: str
    parameters: dict[str, Any] = Field(default={})
    scored_on: list[dict[str, Any]] = Field(default=[], min_length=1)

    def problems(self) -> list[Problem]:
        objective = Objective(self.discount, self.horizon)
        return find_problems(self.id, self.parameters, self.scored_on, objective)


@contextlib.contextmanager
def toml_file(path: Path) -> Iterator[dict[str, Any]]:
    """The content of a file. An error that is raised within the block gets the file's name."""
    text = read_utf8(path, 10**6)
    try:
        yield tomllib.loads(text)
    except (ValueError, TypeError, ImportError, RecursionError) as error:
        hint = ". Write paths with / or in single quotes" if "\\" in str(error) else ""
        raise ValueError(f"{path}: {error}{hint}") from None


def check_runs(n: int) -> None:
    """Refuse too many runs, before listing them takes any time or memory."""
    if n > MOST_RUNS:
        raise ValueError(f"that makes over {MOST_RUNS:,} runs. Ask for fewer seeds or systems")
