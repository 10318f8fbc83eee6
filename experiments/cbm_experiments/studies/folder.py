"""The folder in which runs are stored: a line each in `runs.jsonl`, sorted by name.

A run has its job's name. If that is taken by a run that it may not replace, it gets `NAME~2`.

A folder may also hold runs of format 1, a file each. Those are read and never changed. A line takes
the place of a file of the same name.
"""

import contextlib
import itertools
import json
import os
import re
import warnings
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from cbm_envs.runtime.files import atomic_file, locked, require_writable, write_text
from cbm_experiments.reading import read_utf8
from cbm_experiments.studies.encoding import FORMAT, LaterVersionError, decode, encode
from cbm_experiments.studies.jobs import Entry
from cbm_experiments.studies.runs import Run

RUNS, LOCK, BENCH, STUDIES = "runs.jsonl", ".runs.lock", "bench.json", ".studies"
MAX_BYTES = 2 * 10**9
# A crash may leave zeros, and a damaged newline joins two runs.
BETWEEN_RUNS = re.compile(rf'\0+|(?=\{{"format": "{FORMAT}")')


class DamagedRunWarning(UserWarning):
    """Something among the stored runs is not a whole run."""


def require_folder(folder: Path, *files: str) -> None:
    """Raise a `ValueError` now if runs, or these other files, could not be stored later."""
    require_writable(folder, folder=True)
    for name in (RUNS, LOCK, *files):
        require_writable(folder / name)
    _lines(folder)


def read_runs(folder: Path) -> dict[str, Run]:
    """Every stored run that can be read, by name. It is an error if all are of a later release."""
    runs: dict[str, Run] = {}
    problems: list[tuple[str, ValueError]] = []

    def read(where: str, text: str | bytes, name: str | None = None) -> None:
        try:
            run = _parse(text, name)
            runs[run.name] = run
        except ValueError as error:
            problems.append((where, error))

    for number, line in _lines(folder):
        read(f"{folder / RUNS}, line {number},", line)
    for path in _single_files(folder):
        if path.stem not in runs:
            read(str(path), path.read_bytes(), path.stem)
    for where, error in problems:
        if isinstance(error, LaterVersionError) and not runs:
            raise LaterVersionError(f"{where} has format {error}")
        message = f"{where} is not a whole run, and is left out: {error}"
        warnings.warn(message, DamagedRunWarning, stacklevel=2)
    return runs


def store_runs(folder: Path, runs: Iterable[Run]) -> None:
    """Add runs. One replaces a stored run only if no scaling series or suite loses a result.

    The file is replaced atomically, so a kill loses nothing. Several processes may share it.
    """
    if not (runs := list(runs)):
        return
    folder.mkdir(parents=True, exist_ok=True)
    with locked(folder / LOCK):
        lines = [line for _, line in _lines(folder)]
        for run in runs:
            for n in itertools.count(1):
                name = run.name + f"~{n}" * (n > 1)
                if (stored := _find(folder, lines, name)) is None or _replaces(run, stored):
                    break
            lines = _with(lines, [replace(run, name=name)])
        _write(folder, lines)


def resume(folder: Path, entries: Sequence[Entry], former: Collection[str] = ()) -> list[Entry]:
    """The entries still to do: those with no stored run, or none scored as their suite says.

    The stored runs of the other entries are added to those entries' scaling series. They are
    removed only from `former` series, which this study had before it was edited.
    """
    if not folder.is_dir():
        return list(entries)
    with locked(folder / LOCK):
        runs = read_runs(folder)
        pairs = list(zip(entries, _runs_of(entries, runs, folder), strict=True))
        taken = {run.name for _, run in pairs if run}
        # A series that the study no longer has was renamed, unless some of its runs stay behind.
        behind = {x for run in runs.values() if run.name not in taken for x in run.series_names}
        leaving = {*former} - behind.difference(*(entry.series_names for entry in entries))
        moved = []
        for entry, run in pairs:
            if run and (now := {*run.series_names} - leaving | {*entry.series_names}) != {
                *run.series_names
            }:
                order = dict.fromkeys(x for x in run.series_names + entry.series_names if x in now)
                moved.append(replace(run, series_names=tuple(order)))
        if moved:
            _write(folder, _with([line for _, line in _lines(folder)], moved))
    return [entry for entry, run in pairs if run is None]


def _runs_of(entries: Iterable[Entry], runs: dict[str, Run], folder: Path) -> Iterator[Run | None]:
    """For each entry, the stored run in its scaling series, or else the latest, or else None."""
    by_name: dict[str, list[Run]] = {}
    for run in runs.values():
        by_name.setdefault(run.job_name, []).append(run)
    # Format 1 gave users' own systems other default settings, and so their jobs other names.
    format_1 = [runs[path.stem] for path in _single_files(folder) if path.stem in runs]
    by_job = {(run.job.title, run.job.steps): [run] for run in format_1}
    for job, series_names in entries:
        found = by_name.get(job.name()) or by_job.get((job.title, job.steps), [])
        found = [run for run in found if job.scoring_steps in (None, run.job.scoring_steps)]
        yield max(
            found,
            key=lambda x: (len({*series_names} & {*x.series_names}), x.finished),
            default=None,
        )


def former_series(folder: Path, study: Path) -> set[str]:
    """The scaling series that this study file, and no other, had when it last ran here."""
    studies = _studies(folder)
    return set(studies.pop(_key(folder, study), [])).difference(*studies.values())


def record_series(folder: Path, study: Path, entries: Iterable[Entry]) -> None:
    """Record the study's scaling series, so that runs can follow one that is later renamed."""
    if folder.is_dir():
        series_names = sorted({series for entry in entries for series in entry.series_names})
        with locked(folder / LOCK):
            studies = _studies(folder) | {_key(folder, study): series_names}
            write_text(folder / STUDIES, json.dumps(studies, indent=1) + "\n")


def _key(folder: Path, study: Path) -> str:
    return os.path.relpath(study.resolve(), folder.resolve())


def _studies(folder: Path) -> dict[str, list[str]]:
    with contextlib.suppress(OSError, ValueError):  # without it, runs only stay in more series
        return dict(json.loads((folder / STUDIES).read_bytes()))
    return {}


def _replaces(new: Run, old: Run) -> bool:
    """Whether `new` serves every suite and scaling series that `old` does, with the same code."""
    return (
        old.job.scoring_steps in (None, new.job.scoring_steps)
        and old.source == new.source
        and {*old.series_names} <= {*new.series_names}
    )


def _lines(folder: Path) -> list[tuple[int, str]]:
    """The numbered lines of `runs.jsonl`. Invalid bytes are escaped; `_write` restores them."""
    if not (folder / RUNS).exists():
        return []
    text = read_utf8(folder / RUNS, MAX_BYTES, errors="surrogateescape")
    lines = enumerate(re.split("\r\n?|\n", text.rstrip("\x1a")), 1)
    parts = ((n, x.strip("\ufeff \t")) for n, line in lines for x in BETWEEN_RUNS.split(line))
    return [(number, part) for number, part in parts if part]


def _write(folder: Path, lines: list[str]) -> None:
    with atomic_file(folder / RUNS) as file:
        file.writelines(f"{line}\n".encode(errors="surrogateescape") for line in sorted(lines))


def _with(lines: list[str], runs: list[Run]) -> list[str]:
    """The lines with `runs` added, replacing any of the same name. The others are unchanged."""
    new = {run.name: json.dumps(encode(run), allow_nan=False) for run in runs}
    return [*(line for line in lines if not _one_of(line, new)), *new.values()]


def _find(folder: Path, lines: list[str], name: str) -> Run | None:
    if run := next(filter(None, (_one_of(line, [name]) for line in reversed(lines))), None):
        return run
    with contextlib.suppress(OSError, ValueError):
        return _parse((folder / f"{name}.json").read_bytes(), name)
    return None


def _one_of(line: str, names: Collection[str]) -> Run | None:
    """The run on this line, if it is whole and has one of the `names`."""
    with contextlib.suppress(ValueError):  # searching is far quicker than parsing
        if any(name in line for name in names) and (run := _parse(line)).name in names:
            return run
    return None


def _single_files(folder: Path) -> Iterator[Path]:
    return (path for path in sorted(folder.glob("*.json")) if path.is_file() and path.name != BENCH)


def _parse(text: str | bytes, name: str | None = None) -> Run:
    if isinstance(text, str) and re.search("[\udc80-\udcff]", text):
        raise ValueError("it has bytes that are not UTF-8")
    return decode(json.loads(text), name)
