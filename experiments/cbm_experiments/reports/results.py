"""Stored runs, gathered into ladders, rungs and a line per policy."""

import json
import math
import statistics
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from cbm_envs.registry import LADDERS
from cbm_experiments.studies.study import read_run
from cbm_experiments.text import label

Record = dict[str, Any]


@dataclass
class Line:
    """One policy on one rung: a score per seed, with the run that it came from."""

    name: str
    agent: str | None
    scores: list[Record] = field(default_factory=list)
    runs: list[Record] = field(default_factory=list)

    def values(self, key: str) -> list[float]:
        return [math.inf if score[key] is None else score[key] for score in self.scores]

    def median(self, key: str = "gap") -> float:
        return statistics.median(self.values(key))


@dataclass
class Rung:
    title: str
    n_states: int
    n_joint_states: int
    caveat: str
    baselines: Record | None = None
    lines: dict[str, Line] = field(default_factory=dict)
    declined: dict[str, str] = field(default_factory=dict)

    @property
    def size(self) -> float:
        """The decimal logarithm of the number of joint states."""
        return math.log10(self.n_joint_states)

    @property
    def reference(self) -> str:
        return next((str(line.scores[0]["reference"]) for line in self.lines.values()), "n/a")

    @property
    def agents(self) -> list[Line]:
        return [line for line in self.lines.values() if line.agent]

    @property
    def heuristics(self) -> list[Line]:
        """Without the optimum, under whichever name."""
        optimal = ("optimal", "policy iteration")
        return [x for x in self.lines.values() if not x.agent and x.name not in optimal]


def gather(folder: Path) -> dict[str, list[Rung]]:
    """Each ladder's rungs, from small to large."""
    if not folder.is_dir():
        raise ValueError(f"{folder} is not a folder")
    records = []
    for path in sorted(folder.glob("*.json")):
        if (record := read_run(path)) is not None:
            records.append(record)
        elif path.name != "bench.json":
            warnings.warn(f"{path} is not a whole run, and is left out", stacklevel=2)
    if not records:
        raise ValueError(f"{folder} holds no runs. Make some with cbm scale")
    ladders: dict[str, dict[str, Rung]] = {}
    records.sort(key=lambda record: (record["job"]["agent"] or "", record["job"]["seed"]))
    for record in records:
        job = record["job"]
        title = label(job["env_id"], job["parameters"])
        sizes = int(record["n_states"]), int(record["n_joint_states"])
        for ladder in record["ladders"]:
            rung = ladders.setdefault(ladder, {}).setdefault(
                title, Rung(title, *sizes, record["caveat"])
            )
            _add(rung, record)
    order = [name for name in ladders if name not in LADDERS] + list(LADDERS)
    return {
        name: sorted(ladders[name].values(), key=lambda rung: rung.size)
        for name in order
        if name in ladders
    }


def _add(rung: Rung, record: Record) -> None:
    agent = record["job"]["agent"]
    if agent is None:
        rung.baselines = record
    if "declined" in record:
        rung.declined[agent] = record["declined"]
    for score in record["scores"]:
        # Runs with other settings are other lines: a median never mixes budgets.
        key = score["policy"] + json.dumps(record["settings"], sort_keys=True)
        if key not in rung.lines:
            twins = sum(line.scores[0]["policy"] == score["policy"] for line in rung.lines.values())
            rung.lines[key] = Line(score["policy"] + (f" #{twins + 1}" if twins else ""), agent)
        rung.lines[key].scores.append(score)
        rung.lines[key].runs.append(record)
