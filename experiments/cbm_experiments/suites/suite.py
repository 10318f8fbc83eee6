"""A suite, and its file in the format `cbm-suite`: TOML, or JSON in a folder of runs."""

import contextlib
import itertools
import json
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field

from cbm_envs.parameters import unknown
from cbm_envs.runtime.files import locked, write_text
from cbm_experiments.config_files import Schema, Seeds, Steps, check_system, toml_file, whole_number
from cbm_experiments.parameters import label, printable
from cbm_experiments.reading import model_digest, read_model_files, read_utf8

FORMAT, VERSION = "cbm-suite", 1
DATA = Path(__file__).parent / "data"
SCORING_STEPS, FEWEST_SCORING_STEPS = 256_000, 2_560
NAME_BYTES = 240  # of the 255 that a file's name may have
ScoringSteps = Annotated[int, whole_number("scoring_steps", FEWEST_SCORING_STEPS)]
# The tasks of `core-v1` that were selected because heuristics do badly on them.
SELECTED = (
    "cbm/LoadSharing5-Instance2-v0",
    "cbm/LoadSharing7-Instance2-v0",
    "cbm/Bridge2-Instance14-v1",
    "cbm/KOutOfN4-Instance2-v0",
    "cbm/KOutOfN12-Instance2-v0",
)


class DamagedSuiteWarning(UserWarning):
    """A file among the stored suites is not a whole suite."""


@dataclass(frozen=True)
class Task:
    """A system, and the steps for which policies are scored on it. `model` hashes its files."""

    env_id: str
    parameters: dict[str, Any]
    scoring_steps: int
    model: str | None = None

    @property
    def title(self) -> str:
        return label(self.env_id, self.parameters)


@dataclass(frozen=True)
class Suite:
    """An agent trains on each task with each seed, for `steps` steps of the env."""

    name: str
    steps: int
    seeds: tuple[int, ...]
    tasks: tuple[Task, ...]

    @property
    def size(self) -> int:
        """An agent's number of runs."""
        return len(self.tasks) * len(self.seeds)


class _TaskTable(Schema):
    id: str
    parameters: dict[str, Any] = Field(default={})
    scoring_steps: ScoringSteps | None = None


class _SuiteFile(Schema):
    format: str = FORMAT
    version: int = VERSION
    steps: Steps
    seeds: Seeds = (0, 1, 2, 3, 4)
    scoring_steps: ScoringSteps = SCORING_STEPS
    tasks: list[_TaskTable] = Field(min_length=1)


def built_in() -> dict[str, Path]:
    """The built-in suites' folders, by name. A name without a version means the latest."""
    folders = sorted(DATA.glob("*-v*"), key=lambda path: int(path.name.rpartition("-v")[2]))
    return {path.name.rpartition("-v")[0]: path for path in folders} | {x.name: x for x in folders}


def find_suite(name: str, beside: Path = Path()) -> Suite:
    """A built-in suite, or the one in the file `name`, with every task checked."""
    if folder := built_in().get(name):
        return _read(folder / "suite.toml", folder.name)
    path = beside / name
    if re.fullmatch(r"[\w-]*", name) and not path.is_file():
        raise ValueError(unknown("suite", name, built_in()) + " Or give the path of a TOML file.")
    if path.stem in built_in():
        raise ValueError(f"{path}: a built-in suite is called {path.stem}, so rename this file")
    return _read(path, printable(path.stem))


def store_suite(folder: Path, suite: Suite) -> None:
    """Store a suite beside its runs, so that a report knows which runs are missing.

    If a different suite is stored under its name, such as an earlier trial, it becomes `NAME-2`.
    """
    tasks = [
        {"id": x.env_id, "parameters": x.parameters, "scoring_steps": x.scoring_steps}
        for x in suite.tasks
    ]
    document = {"format": FORMAT, "version": VERSION, "steps": suite.steps, "seeds": suite.seeds}
    if any(models := [task.model for task in suite.tasks]):
        document["models"] = models
    text = json.dumps(document | {"tasks": tasks}, indent=1) + "\n"
    home, stem = folder / "suites", suite.name.encode()[:NAME_BYTES].decode(errors="ignore")
    home.mkdir(parents=True, exist_ok=True)
    with locked(home / ".lock"):
        for n in itertools.count(1):
            path = home / f"{stem}{f'-{n}' * (n > 1)}.json"
            with contextlib.suppress(ValueError):  # a damaged one is written anew
                if path.exists() and _stored(path) != replace(suite, name=path.stem):
                    continue
            return write_text(path, text)


def stored_suites(folder: Path) -> Iterator[Suite]:
    """The suites in a folder of runs. Ids are not checked: a user's system may not be here."""
    for path in sorted((folder / "suites").glob("*.json"), key=lambda path: path.stem):
        try:
            yield _stored(path)
        except ValueError as error:
            warnings.warn(f"{error}. It is left out", DamagedSuiteWarning, stacklevel=2)


def _stored(path: Path) -> Suite:
    text = read_utf8(path, 10**7)
    try:
        document = json.loads(text)
        models = document.pop("models", None)
        suite = _suite(printable(path.stem), document)
        return _with_models(suite, models) if models else suite
    except (ValueError, TypeError, AttributeError) as error:
        raise ValueError(f"{path} is no suite: {error}") from None


def _with_models(suite: Suite, models: list[str | None]) -> Suite:
    pairs = zip(suite.tasks, models, strict=True)
    return replace(suite, tasks=tuple(replace(task, model=model) for task, model in pairs))


def _read(path: Path, name: str) -> Suite:
    with toml_file(path) as document:
        suite = _suite(name, document)
        for number, task in enumerate(suite.tasks, 1):
            try:
                check_system(task.env_id, task.parameters)
            except (ValueError, TypeError) as error:
                raise ValueError(f"task {number}: {error}") from None
    return _with_models(suite, [model_digest(read_model_files(x.parameters)) for x in suite.tasks])


def _suite(name: str, document: dict[str, Any]) -> Suite:
    found = document.get("format", FORMAT), document.get("version", VERSION)
    if found != (FORMAT, VERSION):
        raise ValueError(
            f"it has format {found[0]!r}, version {found[1]!r}; this release reads {FORMAT!r}, "
            f"version {VERSION}"
        )
    file = _SuiteFile.parse(document)
    tasks = [Task(x.id, x.parameters, x.scoring_steps or file.scoring_steps) for x in file.tasks]
    for i, task in enumerate(tasks):
        if any((x.env_id, x.parameters) == (task.env_id, task.parameters) for x in tasks[:i]):
            raise ValueError(f"task {i + 1}, {task.title}, is listed twice")
    if not file.seeds or len(set(file.seeds)) < len(file.seeds):
        raise ValueError(f"seeds must be one or more different seeds, got {list(file.seeds)}")
    return Suite(name, file.steps, file.seeds, tuple(tasks))
