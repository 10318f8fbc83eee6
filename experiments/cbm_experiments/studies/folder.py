"""The folder in which runs are stored: a line each in `runs.jsonl`, sorted by name.

A folder may also hold runs of format 1, a file each. Those are read and never changed. A line takes
the place of a file of the same name.
"""

import json
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

from filelock import FileLock

from cbm_envs.machine.files import write_text
from cbm_experiments.reading import read_text
from cbm_experiments.studies.encoding import LaterVersionError, decode, encode
from cbm_experiments.studies.jobs import Entry
from cbm_experiments.studies.runs import Run

RUNS, LOCK, BENCH = "runs.jsonl", ".runs.lock", "bench.json"
MAX_BYTES = 2 * 10**9


class DamagedRunWarning(UserWarning):
    """Something among the stored runs is not a whole run."""


def read_runs(folder: Path) -> dict[str, Run]:
    """Every stored run, by name. One from a later release is an error."""
    runs: dict[str, Run] = {}
    for number, line in enumerate(_lines(folder), 1):
        if line and (run := _parse(line, f"{folder / RUNS}, line {number},")):
            runs[run.name] = run
    for path in _single_files(folder):
        if path.stem not in runs and (run := _parse(path.read_bytes(), str(path), path.stem)):
            runs[run.name] = run
    return runs


def store_runs(folder: Path, runs: Iterable[Run]) -> None:
    """Add runs, in place of any of the same names. All other lines stay as they are.

    The file is replaced in one step, so a kill loses nothing. Several processes may share it.
    """
    new = {run.name: json.dumps(encode(run), allow_nan=False) for run in runs}
    if not new:
        return
    folder.mkdir(parents=True, exist_ok=True)
    with FileLock(folder / LOCK):
        kept = [line for line in _lines(folder) if line and not _is_one_of(line, new)]
        write_text(folder / RUNS, "".join(f"{line}\n" for line in sorted([*kept, *new.values()])))


def resume(folder: Path, entries: Iterable[Entry]) -> list[Entry]:
    """The entries that have no run yet, or none that was scored as their suite says.

    The runs of the others are moved to their ladders.
    """
    runs = read_runs(folder)
    # Format 1 gave users' own systems other default settings, and so their jobs other names.
    singles = [runs[path.stem] for path in _single_files(folder) if path.stem in runs]
    by_job = {(run.job.title, run.job.steps): run for run in singles}
    todo, moved = [], []
    for entry in entries:
        run = runs.get(entry.job.name()) or by_job.get((entry.job.title, entry.job.steps))
        if run is None or entry.job.scoring_steps not in (None, run.job.scoring_steps):
            todo.append(entry._replace(ladders=entry.ladders or (run.ladders if run else ())))
        elif entry.ladders and run.ladders != entry.ladders:
            moved.append(replace(run, ladders=entry.ladders))
    store_runs(folder, moved)
    return todo


def _lines(folder: Path) -> list[str]:
    if not (folder / RUNS).exists():
        return []
    text, assumed = read_text(folder / RUNS, MAX_BYTES)
    if assumed:  # a wrong guess would be written back
        raise ValueError(f"{folder / RUNS} is not Unicode. Save it as UTF-8")
    return [line.strip("\ufeff \t") for line in text.replace("\0", "").split("\n")]


def _single_files(folder: Path) -> Iterator[Path]:
    return (path for path in sorted(folder.glob("*.json")) if path.is_file() and path.name != BENCH)


def _parse(text: str | bytes, where: str, name: str | None = None) -> Run | None:
    try:
        return decode(json.loads(text), name)
    except LaterVersionError as error:
        raise LaterVersionError(f"{where} has format {error}") from None
    except ValueError as error:
        message = f"{where} is not a whole run, and is left out: {error}"
        warnings.warn(message, DamagedRunWarning, stacklevel=3)
        return None


def _is_one_of(line: str, names: dict[str, str]) -> bool:
    try:  # searching is far quicker than parsing
        return any(name in line for name in names) and json.loads(line)["name"] in names
    except (ValueError, KeyError, TypeError):
        return False
