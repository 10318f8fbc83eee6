"""What is said about standings on a suite, by `cbm bench` and `cbm report` alike."""

import math
from collections import Counter
from statistics import fmean
from typing import Any

from cbm_experiments.reports import ranking
from cbm_experiments.reports.rows import stored_kind
from cbm_experiments.reports.standings import Cell, Standing, is_selected
from cbm_experiments.studies.rescoring import Gap
from cbm_experiments.suites.suite import Suite, Task
from cbm_experiments.tables import Table, percent, to_json

ONE_NUMBER = (
    "IQM is the interquartile mean of the gaps, over tasks and seeds. Where some optimum is not "
    "known it is a range: from the gaps to the best known policies, which plots show, to the gaps "
    "to the proven lower bounds. The true figure lies between. Some best known policies are longer "
    "runs of scalable. A run without a policy counts as infinitely bad. Each end's interval is a "
    "stratified bootstrap over seeds."
)
BY_TASK = (
    "Each task shows the median gap of its seeds. Where the optimum is not known, that is the "
    "least and the most that the true gap can be."
)
MEAN_BY_TASK = "Each task shows the mean gap of its seeds."


def explanations(suite: Suite) -> tuple[str, str]:
    """Of the table by task, and of the summaries."""
    return (BY_TASK, ONE_NUMBER) if suite.version == 1 else (MEAN_BY_TASK, ranking.EXPLANATION)


def terms(suite: Suite) -> str:
    """A sentence on the suite's tasks, seeds and budget."""
    seeds, tasks = ", ".join(map(str, suite.seeds)), str(len(suite.tasks))
    if n_selected := sum(map(is_selected, suite.tasks)):
        tasks += f", {n_selected} selected to be hard for rules"
    own = Counter(x for x in map(suite.budget, suite.tasks) if x != suite.steps)
    others = "".join(f", {steps:,} on {n} of the tasks" for steps, n in own.items())
    return f"Tasks: {tasks}. Seeds: {seeds}. Budget: {suite.steps:,} steps a run{others}."


def summaries(found: list[Standing]) -> list[Table]:
    """The tables that sum up standings, which must be in order of rank."""
    tables = [overall(found)]
    if found and found[0].suite.version > 1:
        tables += [ranking.tracks(found), ranking.improvements(found)]
    return [table for table in tables if table.rows]


def overall(found: list[Standing]) -> Table:
    """A row per agent. Heuristics get a second, without the tasks selected against them."""
    rows = []
    for standing in found:
        rows.append(_overall_cells(standing, standing.name))
        if standing.is_rule and (rest := standing.unselected()):
            rows.append(_overall_cells(rest, f"on the {len(rest.cells)} unselected tasks"))
    if found and found[0].suite.version > 1:
        floor = {name: percent(x) for name, x in ranking.floor(found).items()}
        rows.append(dict.fromkeys(rows[0], "") | {"agent": "floor"} | floor)
    return Table.of(rows)


def _overall_cells(standing: Standing, name: str) -> dict[str, str]:
    if standing.suite.version > 1:
        statistics = ranking.statistic_cells(standing)
    else:
        ends = dict.fromkeys(map(_interval_text, (standing.interval, standing.interval_to_bounds)))
        statistics = {"IQM": range_text(*standing.mean_range), "95% interval": "; ".join(ends)}
    scored = f"{_n_scored(standing)} of {standing.suite.size}"
    return {
        "agent": name,
        "kind": standing.kind,
        **statistics,
        "runs scored": "" if standing.is_rule else scored,
        "most steps": "" if standing.is_rule else _steps(standing),
    }


def by_task(found: list[Standing]) -> Table:
    """A row per task. The standings must be on the same tasks."""
    suite = found[0].suite
    columns = {"task": [task.title for task in suite.tasks]}
    if suite.version > 1:
        columns["floor"] = list(map(percent, ranking.floors(found)))
    cells = [*columns.values(), *([_cell_text(suite, cell) for cell in x.cells] for x in found)]
    return Table([*columns, *(x.name for x in found)], list(map(list, zip(*cells, strict=True))))


def as_json(standing: Standing, found: list[Standing] | None = None) -> dict[str, Any]:
    """A standing, among all those `found`. The key `declined` says why it skipped a task."""
    pairs = zip(standing.suite.tasks, standing.cells, strict=True)
    fields = {
        "agent": standing.agent,
        "shipped": standing.shipped,
        "kind": stored_kind(standing.kind),
        "iqm": standing.mean,
        "interval": standing.interval,
        "iqm_range": standing.mean_range,
        "interval_to_bounds": standing.interval_to_bounds,
        "runs_scored": _n_scored(standing),
        "over_budget": standing.is_over_budget,
        "tasks": [_task_json(standing.suite, *pair) for pair in pairs],
    }
    if standing.suite.version > 1:
        fields |= ranking.as_json(standing, found or [standing])
    return dict(to_json(fields, null=True))


def mean_text(gap: float) -> str:
    return "infinite" if gap == math.inf else percent(gap)


def range_text(to_best_known: float, to_bounds: float) -> str:
    if to_best_known in (to_bounds, math.inf):
        return mean_text(to_best_known)
    return str(Gap(to_best_known, to_best_known, to_bounds, solved=False))


def _interval_text(ends: tuple[float, float] | None) -> str:
    return " to ".join(map(mean_text, ends)) if ends and ends[0] < math.inf else "n/a"


def _n_scored(standing: Standing) -> int:
    return sum(cell.n_scored for cell in standing.cells)


def _steps(standing: Standing) -> str:
    counts = [run.steps_taken for run in standing.runs if run.scores]
    if not any(counts):
        return "not counted" if counts else "n/a"
    most = f"{max(count or 0 for count in counts):,}"
    most += f", not counted in {counts.count(None)}" if None in counts else ""
    return most + ", OVER BUDGET" * standing.is_over_budget


def _cell_text(suite: Suite, cell: Cell) -> str:
    if not cell.n_scored:
        return "not applicable" if cell.not_applicable else "no result"
    gap = Gap.median(cell.gaps)
    share = f" ({cell.n_scored} of {len(cell.rows)})" if cell.n_scored < len(cell.rows) else ""
    if suite.version > 1:
        return mean_text(fmean(cell.gaps_to_bound)) + share
    return ("infinite" if gap.value == math.inf else str(gap)) + share


def _mean_range(cell: Cell) -> tuple[float, float]:
    return fmean(gap.least for gap in cell.gaps), fmean(gap.most for gap in cell.gaps)


def _task_json(suite: Suite, task: Task, cell: Cell) -> dict[str, Any]:
    median = Gap.median(cell.gaps)
    return {
        "task": task.title,
        "selected": is_selected(task),
        "gap": median.value if suite.version == 1 else fmean(cell.gaps_to_bound),
        "gap_range": (median.least, median.most) if suite.version == 1 else _mean_range(cell),
        "declined": cell.not_applicable,
        "runs": [row and row.as_json() for row in cell.rows],
    }
