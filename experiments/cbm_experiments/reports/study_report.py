"""What `cbm report` says about a study."""

import math
import re
from collections.abc import Iterable, Iterator
from decimal import Decimal
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

from cbm_envs.runtime.files import write_text
from cbm_envs.runtime.memory import format_count
from cbm_experiments.parameters import printable
from cbm_experiments.reports import figures, suite_report
from cbm_experiments.reports.document import Block, Heading, Picture, as_html, as_markdown
from cbm_experiments.reports.drawing import save
from cbm_experiments.reports.notes import notes
from cbm_experiments.reports.rows import BEST_RULE, Row, kind_of, stored_kind
from cbm_experiments.reports.scaling import (
    Line,
    ProblemSize,
    SeriesByName,
    all_sizes,
    group_by_series,
    problem_sizes,
    with_current_models,
)
from cbm_experiments.reports.standings import task_of, with_shipped
from cbm_experiments.reports.suite_figures import suite_figure
from cbm_experiments.studies.runs import PackedMap, Run
from cbm_experiments.suites.suite import Suite
from cbm_experiments.tables import Table, number, percent, spreadsheet, to_json

Groups = Iterable[tuple[str, list[ProblemSize]]]  # the sizes of each scaling series or suite
TRAINING = "Gap during training, seed by seed"
READING = (
    "A gap is the excess cost rate as a share of the optimum. Where that is not known, a range is "
    "the least and the most that the gap can be. Agents show the median of their seeds."
)
MARKS = (
    "Bars span the seeds. Where the optimum is not known, zero is the best known policy, and the "
    "band reaches down to the proven lower bound. It is hatched if there is none."
)


def write_report(runs: list[Run], suites: list[Suite], out: Path) -> list[Path]:
    all_series = group_by_series(runs)
    in_suites = {
        x.name: [run for run in with_current_models(x, runs) if task_of(x, run)] for x in suites
    }
    content: list[Block] = [Heading(1, "Results"), READING, *notes(runs)]
    for suite, name in zip(suites, _picture_names(suites), strict=True):
        content += _suite_section(suite, in_suites[suite.name], name)
    if all_series:
        picture = Picture(partial(figures.gap_figure, all_series), "Gap against size", "gaps")
        content += [Heading(2, "Gap against size"), picture, MARKS, summary(all_sizes(all_series))]
        content += details(all_series)
    groups = [*all_series.items(), *((name, problem_sizes(own)) for name, own in in_suites.items())]
    files = {
        out / "results.csv": spreadsheet(*every_score(groups)),
        out / "report.md": as_markdown(content) + "\n",
        out / "report.html": as_html("cbm-envs study", content),
    }
    further = {"curves.csv": every_checkpoint(groups), "instances.csv": every_instance(groups)}
    files |= {out / name: spreadsheet(*table) for name, table in further.items() if table.rows}
    for path, text in files.items():
        write_text(path, printable(text))
    for block in content:
        if isinstance(block, Picture) and block.name:
            save(block.draw(), out / f"{block.name}.png")
    return list(files)


def _picture_names(suites: list[Suite]) -> list[str]:
    """File names that are short, ASCII and distinct, even on a file system that ignores case."""
    names: list[str] = []
    for suite in suites:
        name = re.sub(r"[^\w-]", "_", f"suite-{suite.name[:100]}", flags=re.ASCII)
        taken = name.lower() in map(str.lower, names)
        names.append(f"{name}.{len(names) + 1}" if taken else name)
    return names


def _suite_section(suite: Suite, runs: list[Run], name: str) -> Iterator[Block]:
    yield Heading(2, f"Suite {suite.name}")
    yield suite_report.terms(suite)
    if not (found := with_shipped(suite, runs)):
        return
    yield from suite_report.summaries(found)
    yield suite_report.explanations(suite)[1]
    caption = "Interquartile means, performance profiles and gap against steps"
    yield Picture(partial(suite_figure, found), caption, name)
    yield from (suite_report.by_task(found), suite_report.explanations(suite)[0])
    if trained := [size for size in problem_sizes(runs) if size.agents]:
        yield Picture(partial(figures.training_figure, trained), TRAINING)


def summary(sizes: list[ProblemSize]) -> Table:
    """The median gaps, with a row per system."""
    agents = {line.name for size in sizes for line in size.agents}
    agents |= {name for size in sizes for name in size.not_applicable}
    return Table.of(_size_cells(size, sorted(agents)) for size in sizes)


def details(all_series: SeriesByName) -> Iterator[Block]:
    """A section per scaling series, then one on the solver."""
    for series, sizes in all_series.items():
        yield Heading(2, series)
        if lines := [line_cells(size, line) for size in sizes for line in size.lines]:
            yield Table.of(lines)
        if (spread := over_instances(sizes)).rows:
            yield spread
        yield from (
            f"{size.title}: {why}." for size in sizes for why in size.not_applicable.values()
        )
        if trained := [size for size in sizes if size.agents]:
            yield Picture(partial(figures.training_figure, trained), TRAINING)
        for size in sizes:
            if maps := _maps(size):
                yield Picture(partial(figures.maps_figure, maps), f"Policy maps of {size.title}")
    yield Heading(2, "Solver time")
    yield "As measured by the study's workers, which share the machine and solve on one thread."
    yield Picture(partial(figures.solver_figure, all_series), "Solver time against size", "solver")


def every_score(groups: Groups) -> Table:
    """An unrounded row per policy and seed. The column `ladder` is the scaling series or suite."""
    return Table.of(_row_cells(*found) for found in _every_row(groups))


def every_checkpoint(groups: Groups) -> Table:
    """A row per point of each learning curve. The last of a run is its final policy."""
    return Table.of(
        _whose(series, line, row)
        | {"steps": steps, "gap": to_json(gap, null=True)}
        | {"gap_to_best_known": to_json(other.gap, null=True)}
        for series, line, row in _every_row(groups)
        for (steps, gap), other in zip(row.run.curve, row.curve, strict=True)
    )


def every_instance(groups: Groups) -> Table:
    """A row per policy, seed and instance, for the runs that are scored on instances."""
    return Table.of(
        _whose(series, line, row) | {"instance": instance, "gap": to_json(gap, null=True)}
        for series, line, row in _every_row(groups)
        for instance, gap in row.instance_gaps.items()
    )


def _every_row(groups: Groups) -> Iterator[tuple[str, Line, Row]]:
    for series, sizes in groups:
        yield from ((series, line, row) for x in sizes for line in x.lines for row in line.rows)


def _whose(series: str, line: Line, row: Row) -> dict[str, Any]:
    return {"ladder": series, "system": row.system, "policy": line.name, "seed": row.seed}


def over_instances(sizes: list[ProblemSize]) -> Table:
    """The median, mean and worst gap over instances, each as the median of an agent's seeds."""

    def cells(size: ProblemSize, line: Line) -> dict[str, str]:
        middles, worsts = zip(*(row.median_and_worst for row in line.rows), strict=True)
        means = [row.score.gap for row in line.rows]
        columns = {"median instance": middles, "mean": means, "worst instance": worsts}
        gaps = {heading: percent(median(each)) for heading, each in columns.items()}
        return {"system": size.title, "policy": line.name} | gaps

    return Table.of(cells(x, line) for x in sizes for line in x.lines if line.rows[0].instance_gaps)


def _size_cells(size: ProblemSize, agents: list[str]) -> dict[str, str]:
    gaps = dict.fromkeys(size.not_applicable, "not applicable")
    gaps |= {line.name: str(line.median_gap) for line in size.agents}
    return {
        "system": size.title + (" (stand-in data)" if size.caveat else ""),
        "joint states": format_count(size.n_joint_states) if size.n_joint_states else "n/a",
        BEST_RULE: str(size.best_rule.median_gap) if size.best_rule else "n/a",
        **{agent: gaps.get(agent, "not run") for agent in agents},
    }


def line_cells(size: ProblemSize, line: Line) -> dict[str, str]:
    scores = [row.score for row in line.rows]
    methods = "/".join(dict.fromkeys(score.method for score in scores))
    half_width = max(row.half_width for row in line.rows)
    return {
        "system": size.title,
        "policy": line.name,
        "cost rate": number(median(score.cost_rate for score in scores), 6),
        "gap": str(line.median_gap),
        "to best known": percent(line.median_gap.value),
        "seeds": f"{percent(min(line.gaps))} to {percent(max(line.gaps))}" if line.agent else "",
        "excess": number(median(score.excess for score in scores), 3),
        "score": methods + f", ±{half_width:.2g}" * (methods != "exact" and half_width >= 0),
        "against": scores[0].reference,
        "training": _training(line),
    }


def _training(line: Line) -> str:
    if (steps := line.rows[0].steps) is None:
        return ""
    seconds = median(row.run.train_seconds or 0 for row in line.rows)
    return f"{len(line.rows)} x {steps / 1e6:g}M steps, {seconds:.0f} s"


def _row_cells(series: str, line: Line, row: Row) -> dict[str, Any]:
    score, run = row.score, row.run
    middle, worst = row.median_and_worst
    cells = {
        "ladder": series,
        "system": row.system,
        "n_states": Decimal(run.n_states) or None,  # an int may have more digits than `str` writes
        "n_joint_states": Decimal(run.n_joint_states) or None,
        "policy": line.name,
        "seed": row.seed,
        "cost_rate": score.cost_rate,
        "gap": to_json(score.gap, null=True),
        "excess": score.excess,
        "exact": score.exact,
        "method": score.method,
        "reference": score.reference,
        "reference_rate": score.reference_rate,
        "low": score.interval[0],
        "high": score.interval[1],
        "steps": row.steps,
        "train_seconds": run.train_seconds,
        "caveat": run.caveat,
        "gap_least": to_json(row.gap.least, null=True),
        "gap_most": to_json(row.gap.most, null=True),
        "gap_to_best_known": to_json(row.gap.value, null=True),
        "steps_taken": run.steps_taken,
        "over_budget": run.is_over_budget,
        "kind": stored_kind(kind_of([run])) if row.agent else None,
        "model": run.model,
        "discount": run.job.discount,
        "horizon": run.job.horizon,
        "value": score.value,
        "median_gap": middle,
        "worst_gap": worst,
    }
    return {key: None if isinstance(x, float) and math.isnan(x) else x for key, x in cells.items()}


def _maps(size: ProblemSize) -> dict[str, PackedMap]:
    maps = {"optimal": size.baselines.map if size.baselines else None}
    maps |= {f"{line.name}, median seed": line.median_row.run.map for line in size.agents}
    return {title: found for title, found in maps.items() if found}
