"""A study's results as a list of blocks, written out as Markdown and as one HTML page."""

import base64
import html
import statistics
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from cbm_envs.machine.files import write_text
from cbm_envs.machine.memory import format_count
from cbm_experiments.reports import figures
from cbm_experiments.reports.results import Line, Rung
from cbm_experiments.text import escape_markdown, markdown, percent, spreadsheet

STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; background: white;
       max-width: 80rem; margin: 2rem auto; padding: 0 1rem }
p { max-width: 50rem } img { max-width: 100%; height: auto } div { overflow-x: auto }
table { border-collapse: collapse; font-size: 13px; font-variant-numeric: tabular-nums }
th, td { padding: .25rem .6rem; text-align: left; border-bottom: 1px solid #dde1e6;
         white-space: nowrap } th { border-bottom: 2px solid #1c2430 }
"""
READING = (
    "A gap is the excess cost rate as a share of the reference. Agents show the median of their "
    "seeds, and the range. Gaps to a lower bound overstate the distance from the optimum, and gaps "
    "to the best known policy understate it: a negative one beats the best heuristic. The "
    "structured agent is told the effect and price of each action and may restart the simulator "
    "from any state, while ppo and dqn are model-free."
)


class Heading(NamedTuple):
    level: int
    text: str


class Table(NamedTuple):
    header: list[str]
    rows: list[list[str]]


class Picture(NamedTuple):
    """Those with a `name` are also written as files, for the Markdown."""

    draw: Callable[[], Any]
    caption: str
    name: str | None = None


Block = Heading | Table | Picture | str


def summary(ladders: dict[str, list[Rung]]) -> Table:
    """One row per rung: median gaps."""
    rungs = {rung.title: rung for ladder in ladders.values() for rung in ladder}.values()
    agents = sorted({line.name for rung in rungs for line in rung.agents})
    rows = []
    for rung in rungs:
        gaps = dict.fromkeys(rung.declined, "declines")
        gaps |= {line.name: percent(line.median()) for line in rung.agents}
        best = min((line.median() for line in rung.heuristics), default=None)
        title = rung.title + (" (stand-in data)" if rung.caveat else "")
        size = format_count(rung.n_joint_states)
        rows.append(
            [title, size, rung.reference, percent(best), *(gaps.get(a, "not run") for a in agents)]
        )
    return Table(["system", "joint states", "gap to", "best heuristic", *agents], rows)


def _detail(rung: Rung, line: Line) -> list[str]:
    gaps, first = line.values("gap"), line.scores[0]
    half = max((score["interval"][1] - score["interval"][0]) / 2 for score in line.scores)
    methods = "/".join(dict.fromkeys(score["method"] for score in line.scores))
    training = ""
    if line.agent:
        seconds = statistics.median(run["train_seconds"] for run in line.runs)
        steps = line.runs[0]["settings"]["steps"]
        training = f"{len(line.runs)} x {steps / 1e6:g}M steps, {seconds:.0f} s"
    return [
        rung.title,
        line.name,
        f"{line.median('cost_rate'):.6g}",
        percent(line.median()),
        f"{percent(min(gaps))} to {percent(max(gaps))}" if line.agent else "",
        f"{line.median('excess'):.3g}",
        "exact" if methods == "exact" else f"{methods}, ±{half:.2g}",
        first["reference"],
        training,
    ]


def blocks(ladders: dict[str, list[Rung]]) -> Iterator[Block]:
    every = {rung.title: rung for rungs in ladders.values() for rung in rungs}.values()
    yield Heading(1, "Gap against size")
    yield " ".join([READING, *{rung.caveat for rung in every}]).strip()
    yield Picture(partial(figures.gap_figure, ladders), "Gap against number of states", "gaps")
    yield (
        "Bars span the seeds, and short grey marks are the other heuristics. Hollow marks have no "
        "optimum, and a line is dashed where the reference changes."
    )
    yield summary(ladders)
    header = [
        "system", "policy", "cost rate", "gap", "range", "excess", "score", "against", "training",
    ]  # fmt: skip
    for ladder, rungs in ladders.items():
        yield Heading(2, ladder)
        yield Table(header, [_detail(r, line) for r in rungs for line in r.lines.values()])
        yield from (f"{r.title}: {why}." for r in rungs for why in r.declined.values())
        if trained := [rung for rung in rungs if rung.agents]:
            yield Picture(
                partial(figures.training_figure, trained), "Gap during training, seed by seed"
            )
        for rung in rungs:
            if maps := _maps(rung):
                yield Picture(partial(figures.maps_figure, maps), f"Policy maps of {rung.title}")
    yield Heading(2, "Solver time")
    yield "As measured by the study's workers, which share the machine and solve on one thread."
    yield Picture(partial(figures.solver_figure, ladders), "Solver time against size", "solver")


def _maps(rung: Rung) -> dict[str, Any]:
    maps = {"optimal": rung.baselines and rung.baselines["map"]}
    for line in rung.agents:
        middle = line.values("gap").index(statistics.median_low(line.values("gap")))
        maps[f"{line.name}, median seed"] = line.runs[middle]["map"]
    return {title: found for title, found in maps.items() if found}


def _csv(ladders: dict[str, list[Rung]]) -> str:
    keys = ["cost_rate", "gap", "excess", "exact", "method", "reference", "reference_rate"]
    header = ["ladder", "system", "n_states", "n_joint_states", "policy", "seed", *keys]
    rows = [
        [
            ladder, rung.title, rung.n_states, rung.n_joint_states, line.name,
            run["job"]["seed"] if line.agent else None, *(score[key] for key in keys),
            *score["interval"], run["settings"].get("steps"), run.get("train_seconds"), rung.caveat,
        ]
        for ladder, rungs in ladders.items()
        for rung in rungs
        for line in rung.lines.values()
        for score, run in zip(line.scores, line.runs, strict=True)
    ]  # fmt: skip
    return spreadsheet([*header, "low", "high", "steps", "train_seconds", "caveat"], rows)


def as_markdown(content: Iterable[Block]) -> str:
    parts = []
    for block in content:
        if isinstance(block, Heading):
            parts.append(f"{'#' * block.level} {escape_markdown(block.text)}")
        elif isinstance(block, Table):
            parts.append(markdown(*block))
        elif isinstance(block, str):
            parts.append(escape_markdown(block))
        elif block.name:
            parts.append(f"![{block.caption}]({block.name}.png)")
    return "\n\n".join(parts)


def _as_html(block: Block) -> str:
    def tag(name: str, text: str) -> str:
        return f"<{name}>{html.escape(text)}</{name}>"

    if isinstance(block, Heading):
        return tag(f"h{block.level}", block.text)
    if isinstance(block, Table):
        rows = [[tag("th", cell) for cell in block.header]]
        rows += [[tag("td", cell) for cell in row] for row in block.rows]
        return (
            "<div><table>" + "".join(f"<tr>{''.join(row)}</tr>" for row in rows) + "</table></div>"
        )
    if isinstance(block, str):
        return tag("p", block)
    image = base64.b64encode(figures.render(block.draw(), "svg")).decode()
    source = f'src="data:image/svg+xml;base64,{image}"'
    return f'{tag("h4", block.caption)}<img alt="{html.escape(block.caption)}" {source}>'


def write_report(ladders: dict[str, list[Rung]], out: Path) -> list[Path]:
    content = list(blocks(ladders))
    top = (
        '<!doctype html><html lang="en"><meta charset="utf-8"><title>cbm-envs study</title>'
        f'<meta name="viewport" content="width=device-width"><style>{STYLE}</style>'
    )
    files = {
        out / "results.csv": _csv(ladders),
        out / "report.md": as_markdown(content) + "\n",
        out / "report.html": "\n".join([top, *map(_as_html, content), "</html>\n"]),
    }
    for path, text in files.items():
        write_text(path, text)
    for block in content:
        if isinstance(block, Picture) and block.name:
            figures.save(block.draw(), out / f"{block.name}.png")
    return list(files)
