"""What is said about standings on a suite, by `cbm bench` and `cbm report` alike."""

import math
from typing import Any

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


def terms(suite: Suite) -> str:
    """A sentence on the suite's tasks, seeds and budget."""
    seeds, tasks = ", ".join(map(str, suite.seeds)), str(len(suite.tasks))
    if n_selected := sum(map(is_selected, suite.tasks)):
        tasks += f", {n_selected} selected to be hard for rules"
    return f"Tasks: {tasks}. Seeds: {seeds}. Budget: {suite.steps:,} steps a run."


def overall(found: list[Standing]) -> Table:
    """A row per agent. Heuristics get a second, without the tasks selected against them."""
    rows = []
    for standing in found:
        rows.append(_overall_cells(standing, standing.name))
        if standing.is_rule and (rest := standing.unselected()):
            rows.append(_overall_cells(rest, f"on the {len(rest.cells)} unselected tasks"))
    return Table.of(rows)


def _overall_cells(standing: Standing, name: str) -> dict[str, str]:
    intervals = dict.fromkeys(map(_interval_text, (standing.interval, standing.interval_to_bounds)))
    scored = f"{_n_scored(standing)} of {standing.suite.size}"
    return {
        "agent": name,
        "kind": standing.kind,
        "IQM": range_text(*standing.mean_range),
        "95% interval": "; ".join(intervals),
        "runs scored": "" if standing.is_rule else scored,
        "most steps": "" if standing.is_rule else _steps(standing),
    }


def by_task(found: list[Standing]) -> Table:
    """The median gaps, with a row per task. The standings must be on the same tasks."""
    rows = [
        [task.title, *(_cell_text(x.cells[i]) for x in found)]
        for i, task in enumerate(found[0].suite.tasks)
    ]
    return Table(["task", *(x.name for x in found)], rows)


def as_json(standing: Standing) -> dict[str, Any]:
    """A standing as JSON. The key `declined` says why the agent is not applicable to a task."""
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
        "tasks": [_task_json(*pair) for pair in pairs],
    }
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


def _cell_text(cell: Cell) -> str:
    if not cell.n_scored:
        return "not applicable" if cell.not_applicable else "no result"
    gap = Gap.median(cell.gaps)
    share = f" ({cell.n_scored} of {len(cell.rows)})" if cell.n_scored < len(cell.rows) else ""
    return ("infinite" if gap.value == math.inf else str(gap)) + share


def _task_json(task: Task, cell: Cell) -> dict[str, Any]:
    median = Gap.median(cell.gaps)
    return {
        "task": task.title,
        "selected": is_selected(task),
        "gap": median.value,
        "gap_range": (median.least, median.most),
        "declined": cell.not_applicable,
        "runs": [row and row.as_json() for row in cell.rows],
    }
