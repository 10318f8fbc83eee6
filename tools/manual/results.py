"""What the README, the manual and the wheel show of the published study."""

import json
import statistics
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from cbm_envs.registry import make_system
from cbm_envs.runtime.files import write_text
from cbm_envs.runtime.memory import format_count
from cbm_experiments.reports import figures, study_report, suite_report
from cbm_experiments.reports.document import Block, as_markdown
from cbm_experiments.reports.drawing import save
from cbm_experiments.reports.notes import notes
from cbm_experiments.reports.scaling import ProblemSize, SeriesByName, all_sizes, group_by_series
from cbm_experiments.reports.standings import ranked, standing_of, standings, task_of
from cbm_experiments.reports.suite_figures import suite_figure
from cbm_experiments.studies.encoding import encode
from cbm_experiments.studies.folder import RUNS, read_runs
from cbm_experiments.studies.runs import Run
from cbm_experiments.suites.suite import Suite, built_in, find_suite
from cbm_experiments.tables import Table, markdown, percent
from tools.manual.proven_gaps import README_SERIES, SITE_SERIES, gap_figure, headline

# These are not series of sizes.
RANDOM_FLEETS, LONGER_TRAINING, CAPACITY = "random-fleets", "longer-training", "capacity-and-repair"


def result_sections(runs: list[Run]) -> dict[str, str]:
    core, series = find_suite("core"), group_by_series(runs)
    sizes = all_sizes(_by_size(runs))
    picture = "![Interquartile means, performance profiles and learning curves](figures/suite.png)"
    return {
        "headline": markdown(*headline(runs, core)),
        "selection": _selection(runs, core, series[RANDOM_FLEETS]),
        "study": as_markdown(_study(sizes)),
        "budgets": markdown(*_budgets(sizes)),
        "random_fleets": markdown(*study_report.summary(series[RANDOM_FLEETS])),
        "capacity_gaps": markdown(*study_report.summary(series[CAPACITY])),
        "longer_training": markdown(*_longer_training(series[LONGER_TRAINING])),
        "suite": f"{suite_section(runs, core)}\n\n{picture}",
        "first_suite": suite_section(runs, find_suite("core-v1")),
    }


def draw_results(runs: list[Run], folder: Path) -> None:
    save(gap_figure(runs, README_SERIES), folder / "gaps.png")
    save(gap_figure(runs, SITE_SERIES), folder / "multi-site.png")
    save(figures.gap_figure(_by_size(runs)), folder / "scaling.png")
    save(suite_figure(ranked(standings(find_suite("core"), runs))), folder / "suite.png")


def to_ship(study: Path, suite: Suite) -> str:
    """The suite's runs in a study, without what no standing needs."""
    dropped: dict[str, Any] = {"series_names": (), "solver": None, "map": None, "versions": {}}
    trimmed = (
        replace(run, settings={"steps": suite.budget(task)}, **dropped)
        for run in read_runs(study).values()
        if (task := task_of(suite, run))
    )
    return "".join(sorted(json.dumps(encode(run)) + "\n" for run in trimmed))


def ship(study: Path) -> None:
    """Once a later version has results, the suite's bare name means that one."""
    for folder in set(built_in().values()):
        if text := to_ship(study, find_suite(folder.name)):
            write_text(folder / RUNS, text)


def _by_size(runs: list[Run]) -> SeriesByName:
    others = RANDOM_FLEETS, LONGER_TRAINING, CAPACITY, *SITE_SERIES
    return {name: sizes for name, sizes in group_by_series(runs).items() if name not in others}


def _selection(runs: list[Run], suite: Suite, fleets: list[ProblemSize]) -> str:
    """What the heuristics' result on the suite owes to the choice of its tasks."""
    rest = standing_of(suite, None, runs).unselected()
    assert rest is not None
    rules = [[row for line in size.lines for row in line.rows if row.is_rule] for size in fleets]
    median = statistics.median(min(row.gap.value for row in rows) for rows in rules)
    return (
        f"Of the suite's {len(suite.tasks)} tasks, {len(suite.tasks) - len(rest.cells)} were "
        "[selected](docs/suite.md#the-tasks-of-core-v2) to be hard for heuristics. On the others, "
        f"the best rule's interquartile mean is {percent(rest.mean_range[1])}, and on "
        f"[{len(fleets)} unselected fleets](docs/study.md#random-fleets) its median gap is "
        f"{percent(median)}."
    )


def _study(sizes: list[ProblemSize]) -> Iterator[Block]:
    runs = [row.run for size in sizes for line in size.lines for row in line.rows]
    yield " ".join([study_report.READING, *notes(runs)])
    yield study_report.summary(sizes)


def _budgets(sizes: list[ProblemSize]) -> Table:
    agents = sorted({line.name for size in sizes for line in size.agents})
    return Table.of(_budget(name, sizes) for name in agents)


def _budget(name: str, sizes: list[ProblemSize]) -> dict[str, str]:
    lines = [line for size in sizes for line in size.agents if line.name == name]
    rows = [row for line in lines for row in line.rows]

    def span(values: list[float]) -> str:
        return " to ".join(dict.fromkeys(f"{x:g}" for x in (min(values), max(values))))

    return {
        "agent": name,
        "seeds": span([len(line.rows) for line in lines]),
        "millions of steps": span([(row.steps or 0) / 1e6 for row in rows]),
        "seconds of one core": span([round(row.run.train_seconds or 0) for row in rows]),
    }


def _longer_training(sizes: list[ProblemSize]) -> Table:
    lines = (study_report.line_cells(size, line) for size in sizes for line in size.agents)
    columns = "system", "training", "gap", "to best known", "seeds"
    return Table.of({name: cells[name] for name in columns} for cells in lines)


def suite_section(runs: list[Run], suite: Suite) -> str:
    """The standings, then a row per task with its size and each agent's gap."""
    content: list[Block] = [f"These are on {suite.name}. {suite_report.terms(suite)}"]
    found = ranked(standings(suite, runs))
    (first, *agents), gaps = suite_report.by_task(found)
    models = (make_system(task.env_id, task.parameters).cached_model for task in suite.tasks)
    rows = [
        [title, format_count(model.n_states), *cells]
        for (title, *cells), model in zip(gaps, models, strict=True)
    ]
    average = "Median" if suite.version == 1 else "Mean"
    content += [*suite_report.summaries(found), f"{average} gaps of the seeds:"]
    content += [Table([first, "joint states", *agents], rows)]
    content += notes([run for x in found for run in x.runs])
    return as_markdown(content)
