"""A study's runs, gathered into ladders, rungs and a line per policy."""

import math
import statistics
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

from cbm_envs.registry import SCALING_SERIES
from cbm_experiments.reports.rows import Row, rows_of
from cbm_experiments.studies.folder import read_runs
from cbm_experiments.studies.rescoring import Gap, room, up_to_date
from cbm_experiments.studies.runs import Run
from cbm_experiments.suites.suite import Suite


@dataclass
class Line:
    """One policy on one rung: a row per seed."""

    name: str
    rows: list[Row]

    @property
    def agent(self) -> str | None:
        return self.rows[0].agent

    @property
    def gaps(self) -> list[float]:
        """To the optimum, or else to the best known policy."""
        return [row.gap.value for row in self.rows]

    @property
    def median_gap(self) -> Gap:
        return Gap.median(row.gap for row in self.rows)

    @property
    def median_row(self) -> Row:
        """The better of the two in the middle, if their number is even."""
        return self.rows[self.gaps.index(statistics.median_low(self.gaps))]


@dataclass
class Rung:
    """One system. `declined` has the reason of each agent that cannot take it."""

    title: str
    n_states: int
    n_joint_states: int
    caveat: str
    baselines: Run | None = None
    lines: list[Line] = field(default_factory=list)
    declined: dict[str, str] = field(default_factory=dict)
    runs: list[Run] = field(default_factory=list)

    @property
    def size(self) -> float:
        """The decimal logarithm of the number of joint states."""
        return math.log10(self.n_joint_states)

    @property
    def room(self) -> float:
        """How far the optimum may lie below the best known policy; 0 if it is solved."""
        return max((room(row.run) for line in self.lines for row in line.rows), default=0.0)

    @property
    def agents(self) -> list[Line]:
        return [line for line in self.lines if line.agent]

    @property
    def best_rule(self) -> Line | None:
        rules = (line for line in self.lines if line.rows[0].is_rule)
        return min(rules, key=lambda line: line.median_gap.value, default=None)

    def add(self, run: Run) -> None:
        self.runs.append(run)
        if run.job.agent is None:
            self.baselines = run
        elif run.declined:
            self.declined[run.job.agent] = run.declined
        for row in rows_of(run):
            self._line_for(row).rows.append(row)

    def _line_for(self, row: Row) -> Line:
        """Runs with other settings are other lines: a median never mixes budgets.

        Nor does it count a seed twice, as when it was run again with an edited agent.
        """
        namesakes = [line for line in self.lines if line.rows[0].policy == row.policy]
        fitting = [
            line
            for line in namesakes
            if line.rows[0].run.settings == row.run.settings
            and all(other.seed != row.seed for other in line.rows)
        ]
        if fitting:
            return max(fitting, key=lambda line: line.rows[0].run.source == row.run.source)
        self.lines.append(Line(row.policy + (f" #{len(namesakes) + 1}" if namesakes else ""), []))
        return self.lines[-1]


Ladders = dict[str, list[Rung]]


def load(folder: Path) -> list[Run]:
    """Its runs, compared with today's references."""
    if not folder.is_dir():
        raise ValueError(f"{folder} is not a folder")
    if not (runs := read_runs(folder)):
        raise ValueError(f"{folder} holds no runs. Make some with cbm scale or cbm bench")
    return up_to_date(runs.values())


def rungs_of(runs: Iterable[Run]) -> list[Rung]:
    """From small to large. Of a job's runs with one version of its agent, the latest counts."""
    latest = {(x.job_name, x.source): x for x in sorted(runs, key=lambda run: run.finished)}
    rungs: dict[str, Rung] = {}
    for run in sorted(latest.values(), key=lambda x: (x.job.agent or "", x.job.seed, x.name)):
        empty = Rung(run.system, run.n_states, run.n_joint_states, run.caveat)
        rungs.setdefault(empty.title, empty).add(run)
    return sorted(rungs.values(), key=lambda rung: (rung.size, rung.title))


def of_models(suite: Suite, runs: list[Run]) -> list[Run]:
    """Without those that were made with another fit in the place of a task's model file."""
    models = {task.title: task.model for task in suite.tasks if task.model}
    return [x for x in runs if x.model in (None, models.get(x.job.system, x.model))]


def gather(runs: list[Run]) -> Ladders:
    """Users' own ladders first."""
    ladders = dict.fromkeys(ladder for run in runs for ladder in run.ladders)
    order = [name for name in ladders if name not in SCALING_SERIES] + list(SCALING_SERIES)
    return {
        name: rungs_of(run for run in runs if name in run.ladders)
        for name in order
        if name in ladders
    }


def every_rung(ladders: Ladders) -> list[Rung]:
    """Each system once, with its runs from all the ladders on which it stands."""
    rungs = [rung for own in ladders.values() for rung in own]
    merged = {x.title: x for x in rungs_of(run for rung in rungs for run in rung.runs)}
    return [merged[title] for title in dict.fromkeys(rung.title for rung in rungs)]
