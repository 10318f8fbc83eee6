"""Each agent's results on a suite: a gap for every task and seed, infinite without a policy."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cbm_envs.interface import Array
from cbm_experiments.reports.rows import BEST_RULE, KINDS, PRIVILEGED, Row, kind_of, rows_of
from cbm_experiments.studies.curves import gap_within, logarithmic_marks
from cbm_experiments.studies.folder import read_runs
from cbm_experiments.studies.jobs import Job, suite_job
from cbm_experiments.studies.rescoring import NO_GAP, Gap, best_known_gap, up_to_date
from cbm_experiments.studies.runs import CurvePoint, Run
from cbm_experiments.suites.aggregates import (
    Interval,
    Statistic,
    bootstrap_interval,
    interquartile_mean,
)
from cbm_experiments.suites.suite import SELECTED, SELECTED_LATER, Suite, Task, built_in, find_suite


class Cell(NamedTuple):
    """An agent on one task: its `runs`, and for each seed a row, if that gave a policy."""

    runs: list[Run]
    rows: list[Row | None]

    @property
    def gaps(self) -> list[Gap]:
        return [row.gap if row and not math.isnan(row.gap.value) else NO_GAP for row in self.rows]

    @property
    def gaps_to_bound(self) -> list[float]:
        """Gaps to the optimum or its proven lower bound; infinite without a policy or a bound."""
        pairs = zip(self.rows, self.gaps, strict=True)
        return [row.score.gap if row and gap.most < math.inf else math.inf for row, gap in pairs]

    @property
    def floor(self) -> float:
        """The best known policy's gap to the lower bound, or NaN if no run tells."""
        for run in self.runs:
            if run.instances:
                return run.instances.best_known
            if run.reference_bounds:
                return best_known_gap(run.reference_bounds, run.offset)
        return math.nan

    @property
    def n_scored(self) -> int:
        return sum(row is not None for row in self.rows)

    @property
    def not_applicable(self) -> str | None:
        return next((run.not_applicable for run in self.runs if run.not_applicable), None)


@dataclass(frozen=True)
class Standing:
    """The results of an agent, or of each task's best heuristic, with a cell per task."""

    suite: Suite
    agent: str
    cells: list[Cell]
    shipped: bool = False

    @property
    def name(self) -> str:
        return self.agent + " (shipped)" * self.shipped

    @property
    def runs(self) -> list[Run]:
        return [run for cell in self.cells for run in cell.runs]

    @property
    def is_rule(self) -> bool:
        return self.agent == BEST_RULE

    @property
    def kind(self) -> str:
        return PRIVILEGED if self.is_rule else kind_of(self.runs)

    @property
    def is_over_budget(self) -> bool:
        return any(run.is_over_budget for run in self.runs)

    @property
    def is_ranked(self) -> bool:
        """From version 2 on, that takes a policy for every task and seed."""
        return self.suite.version == 1 or all(all(cell.rows) for cell in self.cells)

    @cached_property
    def gaps(self) -> Array:
        """`[task, seed]`, by which it is ranked. They are infinite without a policy."""
        return self._gaps_to_best_known if self.suite.version == 1 else self.gaps_to_bounds

    @cached_property
    def _gaps_to_best_known(self) -> Array:
        return np.array([[gap.value for gap in cell.gaps] for cell in self.cells])

    @cached_property
    def gaps_to_bounds(self) -> Array:
        """To the optimum, or to the proven lower bound where that is not known."""
        solved = np.array([[gap.solved for gap in cell.gaps] for cell in self.cells])
        return np.where(solved, self._gaps_to_best_known, [x.gaps_to_bound for x in self.cells])

    def gaps_within(self, budget: int) -> Array:
        """As `gaps_to_bounds`, for each run's last checkpoint within a smaller budget."""
        curves = [[row.run.curve if row else () for row in cell.rows] for cell in self.cells]
        gaps = [[gap_within(curve, budget) for curve in own] for own in curves]
        return np.where(np.isfinite(self.gaps_to_bounds), gaps, math.inf)

    @property
    def mean(self) -> float:
        """The IQM of `gaps`."""
        return self._iqm(self.gaps)

    @property
    def mean_range(self) -> tuple[float, float]:
        """The IQM of the true gaps lies between these, apart from sampling noise."""
        return self._iqm(self._gaps_to_best_known), self._iqm(self.gaps_to_bounds)

    @cached_property
    def interval(self) -> Interval | None:
        return self.interval_of(self.gaps)

    @cached_property
    def interval_to_bounds(self) -> Interval | None:
        return self.interval_of(self.gaps_to_bounds)

    def interval_of(
        self, gaps: Array, statistic: Statistic = interquartile_mean
    ) -> Interval | None:
        if self.is_rule or not self.is_ranked:
            return None
        return bootstrap_interval(gaps, statistic, self.suite.trainings)

    def _iqm(self, gaps: Array) -> float:
        return float(interquartile_mean(gaps)) if self.is_ranked else math.inf

    def unselected(self) -> "Standing | None":
        """Without the tasks selected against heuristics; None if those are all or none."""
        kept = [i for i, task in enumerate(self.suite.tasks) if not is_selected(task)]
        if len(kept) in (0, len(self.cells)):
            return None
        suite = replace(self.suite, tasks=tuple(self.suite.tasks[i] for i in kept))
        return replace(self, suite=suite, cells=[self.cells[i] for i in kept])

    def curve(self) -> list[CurvePoint]:
        """The learning curve: at each checkpoint, the IQM over the runs' latest policies."""
        if self.suite.version > 1:
            budgets = *logarithmic_marks(self.suite.steps), self.suite.steps
            return [CurvePoint(x, self._iqm(self.gaps_within(x))) for x in budgets]
        curves = [row.curve if row else [] for cell in self.cells for row in cell.rows]
        marks = sorted({point.steps for curve in curves for point in curve})
        # Runs pass the same mark at slightly different steps. The last of those stands for all.
        nexts = [*marks[1:], math.inf]
        marks = [x for x, after in zip(marks, nexts, strict=False) if after > 1.05 * x]
        gaps = (np.array([[_gap_at(curve, mark) for curve in curves]]) for mark in marks)
        return list(map(CurvePoint, marks, map(self._iqm, gaps)))


def is_selected(task: Task) -> bool:
    return task.system in SELECTED + SELECTED_LATER


def _gap_at(curve: list[CurvePoint], steps: int) -> float:
    return next((point.gap for point in reversed(curve) if point.steps <= steps), math.inf)


def task_of(suite: Suite, run: Run) -> Task | None:
    """The task that `run` counts for, if it has the suite's budget and one of its seeds."""
    return next((task for task in suite.tasks if _counts_for(suite, task, run.job)), None)


def _counts_for(suite: Suite, task: Task, job: Job) -> bool:
    """Tasks that differ only in how agents train have their baselines in common."""
    if job.env_id != task.env_id or (job.agent and job.seed not in suite.seeds):
        return False
    return job == suite_job(suite, task, job.agent, job.seed, job.curve)


def standing_of(suite: Suite, agent: str | None, runs: list[Run]) -> Standing:
    """An agent's standing, or for None the heuristics'. Of repeated runs, the later counts."""
    own = sorted((run for run in runs if run.job.agent == agent), key=lambda run: run.finished)
    cells = []
    for task in suite.tasks:
        by_seed = {run.job.seed: run for run in own if _counts_for(suite, task, run.job)}
        rows = {row.seed: row for run in by_seed.values() for row in rows_of(run)}
        rules = (row for run in by_seed.values() for row in rows_of(run) if row.is_rule)
        best = min(rules, key=lambda row: row.order, default=None)
        chosen = [rows.get(seed) if agent else best for seed in suite.seeds]
        cells.append(Cell(list(by_seed.values()), chosen))
    return Standing(suite, agent or BEST_RULE, cells)


def standings(suite: Suite, runs: list[Run]) -> list[Standing]:
    agents = dict.fromkeys(run.job.agent for run in runs if task_of(suite, run))
    return [standing_of(suite, agent, runs) for agent in agents]


def shipped_standings(suite: Suite) -> list[Standing]:
    """Our own results, if it is a built-in suite."""
    folder = built_in().get(suite.name)
    if folder is None or find_suite(suite.name) != suite:
        return []
    runs = up_to_date(read_runs(folder).values())
    return [replace(found, shipped=True) for found in standings(suite, runs)]


def with_shipped(suite: Suite, runs: list[Run]) -> list[Standing]:
    """The standings of `runs`, ranked with the shipped ones unless those are the same runs."""
    own = standings(suite, runs)
    seen = {(run.name, run.finished) for run in runs}
    ours = [x for x in shipped_standings(suite) if {(r.name, r.finished) for r in x.runs} - seen]
    return ranked([*own, *ours])


def ranked(found: list[Standing]) -> list[Standing]:
    """Kind by kind, from best to worst, with any that are over budget or not ranked last."""

    def place(x: Standing) -> tuple[int, bool, bool, float, str]:
        return KINDS.index(x.kind), not x.is_ranked, x.is_over_budget, x.mean, x.name

    return sorted(found, key=place)
