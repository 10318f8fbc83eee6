"""A suite, and its file in the format `cbm-suite`: TOML, or JSON in a folder of runs."""

import contextlib
import itertools
import json
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from cbm_envs.parameters import unknown
from cbm_envs.runtime.files import locked, write_text
from cbm_experiments.parameters import label, printable
from cbm_experiments.plans import check_system, id_table, only, plan_file, read_seeds, read_steps
from cbm_experiments.reading import model_digest, read_model_files, read_text

FORMAT, VERSION = "cbm-suite", 1
DATA = Path(__file__).parent / "data"
SCORING_STEPS, FEWEST_SCORING_STEPS = 256_000, 2_560
NAME_BYTES = 240  # of the 255 that a file's name may have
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
    """`model` is a digest of its model files, if it has any."""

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


def built_in() -> dict[str, Path]:
    """Each one's folder, by its name. A name without a version stands for the latest."""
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
    """Keep it with its runs, so that a report knows which are missing.

    If another suite is stored under its name, as an earlier trial is, it becomes `NAME-2`.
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
    """Their ids are not looked up, since a user's own systems need not be here."""
    for path in sorted((folder / "suites").glob("*.json"), key=lambda path: path.stem):
        try:
            yield _stored(path)
        except ValueError as error:
            warnings.warn(f"{error}. It is left out", DamagedSuiteWarning, stacklevel=2)


def _stored(path: Path) -> Suite:
    text = read_text(path, 10**7)[0]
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
    with plan_file(path) as document:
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
    only(document, ("format", "version", "steps", "seeds", "scoring_steps", "tasks"))
    if "steps" not in document:
        raise ValueError("it needs steps, the budget of each run")
    steps = read_steps("steps", document["steps"])
    listed = document.get("tasks")
    if not isinstance(listed, list) or not listed:
        raise ValueError("it needs tasks, a list of ids or tables")
    common = {"scoring_steps": document.get("scoring_steps", SCORING_STEPS)}
    tasks = tuple(_task(common | id_table("task", x, ("scoring_steps",))) for x in listed)
    for i, task in enumerate(tasks):
        if any((x.env_id, x.parameters) == (task.env_id, task.parameters) for x in tasks[:i]):
            raise ValueError(f"task {i + 1}, {task.title}, is listed twice")
    seeds = read_seeds(document.get("seeds", 5))
    if not seeds or len(set(seeds)) < len(seeds):
        raise ValueError(f"seeds must be one or more different seeds, got {list(seeds)}")
    return Suite(name, steps, seeds, tasks)


def _task(table: dict[str, Any]) -> Task:
    steps = read_steps("scoring_steps", table["scoring_steps"], FEWEST_SCORING_STEPS)
    return Task(table["id"], table["parameters"], steps)
