"""A study's runs, grouped by scaling series, then by problem size, then by policy."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

from cbm_envs.registry import SCALING_SERIES
from cbm_experiments.reports.rows import Row, rows_of
from cbm_experiments.studies.folder import read_runs
from cbm_experiments.studies.rescoring import Gap, bracket_width, up_to_date
from cbm_experiments.studies.runs import Run
from cbm_experiments.suites.suite import Suite


@dataclass
class Line:
    """One policy's results on one system, which make a line of a table: a row per seed."""

    name: str
    rows: list[Row]

    @property
    def agent(self) -> str | None:
        return self.rows[0].agent

    @property
    def gaps(self) -> list[float]:
        """Each seed's gap to the optimum, or else to the best known policy."""
        return [row.gap.value for row in self.rows]

    @property
    def median_gap(self) -> Gap:
        return Gap.median(row.gap for row in self.rows)

    @property
    def median_row(self) -> Row:
        """The seed with the median gap, or the better of the two in the middle."""
        return sorted(self.rows, key=lambda row: row.order)[(len(self.rows) - 1) // 2]


@dataclass
class ProblemSize:
    """One system of a scaling series. `not_applicable` says why an agent cannot take it."""

    title: str
    n_states: int
    n_joint_states: int
    caveat: str
    baselines: Run | None = None
    lines: list[Line] = field(default_factory=list)
    not_applicable: dict[str, str] = field(default_factory=dict)
    runs: list[Run] = field(default_factory=list)

    @property
    def log_states(self) -> float:
        """The decimal logarithm of the number of joint states."""
        return math.log10(self.n_joint_states or 1)

    @property
    def bracket_width(self) -> float:
        """How far the optimum may lie below the best known policy; 0 if it is solved."""
        return max(
            (bracket_width(row.run) for line in self.lines for row in line.rows), default=0.0
        )

    @property
    def agents(self) -> list[Line]:
        return [line for line in self.lines if line.agent]

    @property
    def best_rule(self) -> Line | None:
        rules = (line for line in self.lines if line.rows[0].is_rule)
        return min(rules, key=lambda line: line.rows[0].order, default=None)

    def add(self, run: Run) -> None:
        self.runs.append(run)
        if run.job.agent is None:
            self.baselines = run
        elif run.not_applicable:
            self.not_applicable[run.job.agent + run.job.training] = run.not_applicable
        for row in rows_of(run):
            self._line_for(row).rows.append(row)

    def _line_for(self, row: Row) -> Line:
        """The line that a row joins, which is new if none fits.

        A median must not mix settings or budgets. Nor may it count a seed twice, as when that was
        run again with an edited agent.
        """
        namesakes = [line for line in self.lines if line.rows[0].name == row.name]
        fitting = [
            line
            for line in namesakes
            if line.rows[0].run.settings == row.run.settings
            and all(other.seed != row.seed for other in line.rows)
        ]
        if fitting:
            return max(fitting, key=lambda line: line.rows[0].run.source == row.run.source)
        self.lines.append(Line(row.name + (f" #{len(namesakes) + 1}" if namesakes else ""), []))
        return self.lines[-1]


SeriesByName = dict[str, list[ProblemSize]]


def load(folder: Path) -> list[Run]:
    """The runs in a folder, rescored against today's reference bounds."""
    if not folder.is_dir():
        raise ValueError(f"{folder} is not a folder")
    if not (runs := read_runs(folder)):
        raise ValueError(f"{folder} holds no runs. Make some with cbm scale or cbm bench")
    return up_to_date(runs.values())


def problem_sizes(runs: Iterable[Run]) -> list[ProblemSize]:
    """The runs by system, from small to large. Of a job's runs with one code, the latest counts."""
    latest = {(x.job_name, x.source): x for x in sorted(runs, key=lambda run: run.finished)}
    sizes: dict[str, ProblemSize] = {}
    for run in sorted(latest.values(), key=lambda x: (x.job.agent or "", x.job.seed, x.name)):
        empty = ProblemSize(run.system, run.n_states, run.n_joint_states, run.caveat)
        sizes.setdefault(empty.title, empty).add(run)
    return sorted(sizes.values(), key=lambda size: (size.log_states, size.title))


def with_current_models(suite: Suite, runs: list[Run]) -> list[Run]:
    """The runs, without those made from another fit than the suite's model files held."""
    models = {task.system: task.model for task in suite.tasks if task.model}
    return [x for x in runs if x.model in (None, models.get(x.job.system, x.model))]


def group_by_series(runs: list[Run]) -> SeriesByName:
    """The problem sizes of each scaling series, with users' own series first."""
    names = dict.fromkeys(series for run in runs for series in run.series_names)
    order = [x for x in names if x not in SCALING_SERIES]
    order += [x for x in SCALING_SERIES if x in names]
    return {x: problem_sizes(run for run in runs if x in run.series_names) for x in order}


def all_sizes(all_series: SeriesByName) -> list[ProblemSize]:
    """Each system once, with its runs from all the scaling series that include it."""
    sizes = [size for own in all_series.values() for size in own]
    merged = {x.title: x for x in problem_sizes(run for size in sizes for run in size.runs)}
    return [merged[title] for title in dict.fromkeys(size.title for size in sizes)]
