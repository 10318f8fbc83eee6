"""What the README, the manual and the wheel show of the published study."""

import json
import statistics
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from cbm_envs.registry import make_system
from cbm_envs.runtime.files import write_text
from cbm_envs.runtime.memory import format_count
from cbm_experiments.reports import figures, study_report, suite_report
from cbm_experiments.reports.document import Block, Heading, as_markdown
from cbm_experiments.reports.drawing import save
from cbm_experiments.reports.notes import notes
from cbm_experiments.reports.scaling import Ladders, Rung, every_rung, gather
from cbm_experiments.reports.standings import ranked, standing_of, standings, task_of
from cbm_experiments.reports.suite_figures import suite_figure
from cbm_experiments.studies.encoding import encode
from cbm_experiments.studies.folder import RUNS, read_runs
from cbm_experiments.studies.runs import Run
from cbm_experiments.suites.suite import Suite, built_in, find_suite
from cbm_experiments.tables import Table, markdown, percent
from tools.choose_tasks import HARD

FRONT_AGENTS = (None, "ppo", "scalable", "structured")
FRONT_LADDERS = ("fleet", "mixed-fleet", "series", "tubes", "bridge", "k-out-of-n")
RANDOM_FLEETS, LONGER_TRAINING = "random-fleets", "longer-training"  # tables, not ladders of sizes


def result_sections(runs: list[Run]) -> dict[str, str]:
    core, ladders = find_suite("core"), gather(runs)
    rungs = every_rung(_by_size(runs))
    return {
        "headline": markdown(*headline(runs, core)),
        "selection": _selection(runs, core, ladders.get(RANDOM_FLEETS, [])),
        "study": as_markdown(_study(rungs)),
        "budgets": markdown(*_budgets(rungs)),
        "random_fleets": markdown(*study_report.summary(ladders.get(RANDOM_FLEETS, []))),
        "longer_training": markdown(*_longer_training(ladders.get(LONGER_TRAINING, []))),
        "suite": _suite(runs, core),
    }


def draw_results(runs: list[Run], folder: Path) -> None:
    front = {name: rungs for name, rungs in _front(runs).items() if name in FRONT_LADDERS}
    save(figures.gap_figure(front), folder / "gaps.png")
    save(figures.gap_figure(_by_size(runs)), folder / "ladders.png")
    save(figures.solver_figure(_by_size(runs)), folder / "solver.png")
    if found := ranked(standings(find_suite("core"), runs)):
        save(suite_figure(found), folder / "suite.png")


def headline(runs: list[Run], suite: Suite) -> Table:
    """The top rung of each ladder, and the suite's number as a range."""
    header, rows = study_report.summary([rungs[-1] for rungs in _front(runs).values()])
    if means := {x.agent: suite_report.range_text(*x.mean_range) for x in standings(suite, runs)}:
        title = f"suite {suite.name}, interquartile mean"
        rows.append([title, *(means.get(heading, "") for heading in header[1:])])
    return Table(header, rows)


def to_ship(study: Path, suite: Suite) -> str:
    """The suite's runs in a study, without what no standing needs."""
    runs = [run for run in read_runs(study).values() if task_of(suite, run)]
    budget = {"steps": suite.steps}
    low_memory = (
        replace(x, ladders=(), settings=budget, solver=None, map=None, versions={}) for x in runs
    )
    return "".join(sorted(json.dumps(encode(run)) + "\n" for run in low_memory))


def ship(study: Path) -> None:
    if text := to_ship(study, find_suite("core")):
        write_text(built_in()["core"] / RUNS, text)


def _by_size(runs: list[Run]) -> Ladders:
    others = RANDOM_FLEETS, LONGER_TRAINING
    return {name: rungs for name, rungs in gather(runs).items() if name not in others}


def _front(runs: list[Run]) -> Ladders:
    return _by_size([run for run in runs if run.job.agent in FRONT_AGENTS])


def _selection(runs: list[Run], suite: Suite, fleets: list[Rung]) -> str:
    """What the rules' figure on the suite owes to the choice of its tasks."""
    rest = standing_of(suite, None, runs).unselected()
    if rest is None or not fleets:
        return ""
    rules = [[row for line in rung.lines for row in line.rows if row.is_rule] for rung in fleets]
    median = statistics.median(min(row.gap.value for row in rows) for rows in rules)
    return (
        f"Of the suite's tasks, {len(suite.tasks) - len(rest.cells)} were "
        "[selected](docs/instances.md#the-tasks-of-the-core-suite) because rules are at least "
        f"{HARD:.0%} off on them. On the other {len(rest.cells)} the best rule has "
        f"{suite_report.range_text(*rest.mean_range)}, and on "
        f"[{len(fleets)} unselected fleets](docs/study.md#random-fleets) its median gap is "
        f"{percent(median)}."
    )


def _study(rungs: list[Rung]) -> Iterator[Block]:
    runs = [row.run for rung in rungs for line in rung.lines for row in line.rows]
    yield " ".join([study_report.READING, *notes(runs)])
    yield study_report.summary(rungs)
    yield from _declines(rungs)


def _declines(rungs: list[Rung]) -> Iterator[str]:
    systems: dict[str, list[str]] = {}
    for rung in rungs:
        for why in rung.declined.values():
            systems.setdefault(why, []).append(rung.title)
    return (f"{', '.join(titles)}: {why}." for why, titles in systems.items())


def _budgets(rungs: list[Rung]) -> Table:
    agents = sorted({line.name for rung in rungs for line in rung.agents})
    return Table.of(_effort(name, rungs) for name in agents)


def _effort(name: str, rungs: list[Rung]) -> dict[str, str]:
    lines = [line for rung in rungs for line in rung.agents if line.name == name]
    rows = [row for line in lines for row in line.rows]

    def span(values: list[float]) -> str:
        return " to ".join(dict.fromkeys(f"{x:g}" for x in (min(values), max(values))))

    return {
        "agent": name,
        "seeds": span([len(line.rows) for line in lines]),
        "millions of steps": span([(row.steps or 0) / 1e6 for row in rows]),
        "seconds of one core": span([round(row.run.train_seconds or 0) for row in rows]),
    }


def _longer_training(rungs: list[Rung]) -> Table:
    lines = (study_report.line_cells(rung, line) for rung in rungs for line in rung.agents)
    columns = "system", "training", "gap", "to best known", "seeds"
    return Table.of({name: cells[name] for name in columns} for cells in lines)


def _suite(runs: list[Run], suite: Suite) -> str:
    tasks = Table.of(
        {
            "task": task.title,
            "joint states": format_count(
                make_system(task.env_id, task.parameters).cached_model.n_states
            ),
            "scoring steps": f"{task.scoring_steps:,}",
        }
        for task in suite.tasks
    )
    text = as_markdown([f"The latest version is {suite.name}. {suite_report.terms(suite)}", tasks])
    if not (found := ranked(standings(suite, runs))):
        return text
    tables: list[Block] = [Heading(2, "Our results"), suite_report.overall(found)]
    tables += [suite_report.ONE_NUMBER, suite_report.BY_TASK, suite_report.by_task(found)]
    tables += notes([run for x in found for run in x.runs])
    picture = "![Interquartile means, profiles and gap against steps](figures/suite.png)"
    return "\n\n".join([text, as_markdown(tables), picture])
