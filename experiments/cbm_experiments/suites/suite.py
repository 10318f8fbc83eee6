"""A suite, and its file in the format `cbm-suite`: TOML, or JSON in a folder of runs."""

import contextlib
import itertools
import json
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field

from cbm_envs.parameters import unknown
from cbm_envs.runtime.files import locked, write_text
from cbm_experiments.config_files import (
    ObjectiveTable,
    ProblemTable,
    Schema,
    Seeds,
    Steps,
    toml_file,
    whole_number,
)
from cbm_experiments.parameters import printable
from cbm_experiments.problems import Problem, training_system
from cbm_experiments.reading import model_digest, read_model_files, read_utf8

FORMAT, VERSION = "cbm-suite", 2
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
# And those that `core-v2` added.
SELECTED_LATER = (
    "cbm/Series-v0 n_components=4 instance=4",
    "cbm/LoadSharing-v0 n_components=6 capacity=2 instance=2",
    "cbm/LoadSharing-v0 n_components=5 repair_cost=2 instance=4",
)


class DamagedSuiteWarning(UserWarning):
    """A file among the stored suites is not a whole suite."""


@dataclass(frozen=True)
class Task(Problem):
    """A problem, and the steps for which policies are scored on it.

    Attributes:
        model: A hash of its model files.
        steps: Its own budget, if that is not the suite's.
    """

    scoring_steps: int = SCORING_STEPS
    model: str | None = None
    steps: int | None = None

    @property
    def title(self) -> str:
        return self.system + f",{self.training}" * bool(self.training)


@dataclass(frozen=True)
class Suite:
    """An agent trains on each task with each seed, for `steps` steps of the env.

    Attributes:
        version: Of its file, which also fixes its rules. In 1, agents are ranked by their gaps to
            the best known policies. In 2, gaps are to the proven lower bounds, only agents that run
            every task are ranked, and checkpoints are spaced logarithmically.
    """

    name: str
    steps: int
    seeds: tuple[int, ...]
    tasks: tuple[Task, ...]
    version: int = 1

    @property
    def size(self) -> int:
        """An agent's number of runs."""
        return len(self.tasks) * len(self.seeds)

    @property
    def trainings(self) -> list[int]:
        """For each task, the first one that scores the same trained agents."""
        keys = [
            (
                x.env_id,
                x.parameters if x.trained_on is None else x.trained_on,
                x.context,
                x.objective,
                self.budget(x),
            )
            for x in self.tasks
        ]
        return [keys.index(key) for key in keys]

    def budget(self, task: Task) -> int:
        return task.steps or self.steps


class _TaskTable(ProblemTable):
    """As a user writes it. It stands for a task for each entry of `scored_on`."""

    scoring_steps: ScoringSteps | None = None
    steps: Steps | None = None

    def tasks(self, suite: "_SuiteFile") -> list[Task]:
        omitted = ObjectiveTable.model_fields.keys() - self.model_fields_set
        whole = self.model_copy(update={key: getattr(suite, key) for key in omitted})
        scoring_steps = self.scoring_steps or suite.scoring_steps
        training_system(self.id, self.parameters)[0].cached_model.require("a suite's gap")
        return [
            Task(
                **problem.as_keywords(),
                scoring_steps=scoring_steps,
                model=model_digest(read_model_files(problem.parameters)),
                steps=self.steps,
            )
            for problem in whole.problems()
        ]


class _StoredTask(ObjectiveTable):
    """The fields of a `Task`, which can be read without its system."""

    id: str
    parameters: dict[str, Any] = Field(default={})
    scoring_steps: ScoringSteps = SCORING_STEPS
    steps: Steps | None = None
    instances: str | list[int] | None = None
    context: bool = False
    trained_on: dict[str, Any] | None = None


class _Terms(Schema):
    format: str = FORMAT
    version: int = 1
    steps: Steps
    seeds: Seeds = (0, 1, 2, 3, 4)

    @classmethod
    def parse(cls, document: Any) -> Self:
        kind, version = document.get("format", FORMAT), document.get("version", 1)
        if kind != FORMAT or version not in range(1, VERSION + 1):
            raise ValueError(
                f"it has format {kind!r}, version {version!r}; this release reads {FORMAT!r}, "
                f"versions 1 to {VERSION}"
            )
        return super().parse(document)

    def with_tasks(self, name: str, tasks: list[Task]) -> Suite:
        for i, task in enumerate(tasks):
            if any(x.as_keywords() == task.as_keywords() for x in tasks[:i]):
                raise ValueError(f"task {i + 1}, {task.title}, is listed twice")
        if not self.seeds or len(set(self.seeds)) < len(self.seeds):
            raise ValueError(f"seeds must be one or more different seeds, got {list(self.seeds)}")
        return Suite(name, self.steps, self.seeds, tuple(tasks), self.version)


class _SuiteFile(_Terms, ObjectiveTable):
    scoring_steps: ScoringSteps = SCORING_STEPS
    tasks: list[_TaskTable] = Field(min_length=1)


class _StoredSuite(_Terms):
    models: list[str | None] = Field(default=[])
    tasks: list[_StoredTask] = Field(min_length=1)


def built_in() -> dict[str, Path]:
    """The built-in suites' folders, by name.

    A name without a version means the latest, among those that have our results if any does.
    """
    folders = sorted(
        DATA.glob("*-v*"),
        key=lambda path: ((path / "runs.jsonl").exists(), int(path.name.rpartition("-v")[2])),
    )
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
        | ({"steps": x.steps} if x.steps else {})
        | x.extras()
        for x in suite.tasks
    ]
    document: dict[str, Any] = {"format": FORMAT, "version": suite.version}
    document |= {"steps": suite.steps, "seeds": suite.seeds}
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
        file = _StoredSuite.parse(json.loads(text))
        pairs = zip(file.tasks, file.models or [None] * len(file.tasks), strict=True)
        tasks = [Task(x.id, **x.model_dump(exclude={"id"}), model=model) for x, model in pairs]
        return file.with_tasks(printable(path.stem), tasks)
    except (ValueError, TypeError, AttributeError) as error:
        raise ValueError(f"{path} is no suite: {error}") from None


def _read(path: Path, name: str) -> Suite:
    with toml_file(path) as document:
        file, tasks = _SuiteFile.parse(document), []
        for number, table in enumerate(file.tasks, 1):
            try:
                tasks += table.tasks(file)
            except (ValueError, TypeError) as error:
                raise ValueError(f"task {number}: {error}") from None
        return file.with_tasks(name, tasks)
