"""What `cbm report` says about a study."""

from collections.abc import Iterator
from decimal import Decimal
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

from cbm_envs.machine.files import write_text
from cbm_envs.machine.memory import format_count
from cbm_experiments.reports import figures
from cbm_experiments.reports.document import Block, Heading, Picture, as_html, as_markdown
from cbm_experiments.reports.drawing import save
from cbm_experiments.reports.ladders import Ladders, Line, Rung, every_rung
from cbm_experiments.reports.rows import Row
from cbm_experiments.studies.encoding import plain
from cbm_experiments.studies.runs import PackedMap
from cbm_experiments.tables import Table, percent, spreadsheet

READING = (
    "A gap is the excess cost rate as a share of the reference. Agents show the median of their "
    "seeds, and the range. Gaps to a lower bound overstate the distance from the optimum, and gaps "
    "to the best known policy understate it: a negative one beats the best heuristic. The "
    "structured agent is told the effect and price of each action and may restart the simulator "
    "from any state, while ppo and dqn are model-free."
)
MARKS = (
    "Bars span the seeds, and short grey marks are the other heuristics. Hollow marks have no "
    "optimum, and a line is dashed where the reference changes."
)


def write_report(ladders: Ladders, out: Path) -> list[Path]:
    content: list[Block] = [
        Heading(1, "Gap against size"),
        how_to_read(ladders),
        Picture(partial(figures.gap_figure, ladders), "Gap against number of states", "gaps"),
        MARKS,
        summary(ladders),
        *details(ladders),
    ]
    files = {
        out / "results.csv": spreadsheet(*every_score(ladders)),
        out / "report.md": as_markdown(content) + "\n",
        out / "report.html": as_html("cbm-envs study", content),
    }
    for path, text in files.items():
        write_text(path, text)
    for block in content:
        if isinstance(block, Picture) and block.name:
            save(block.draw(), out / f"{block.name}.png")
    return list(files)


def how_to_read(ladders: Ladders) -> str:
    caveats = dict.fromkeys(rung.caveat for rung in every_rung(ladders) if rung.caveat)
    return " ".join([READING, *caveats])


def summary(ladders: Ladders) -> Table:
    """One row per rung: median gaps."""
    rungs = every_rung(ladders)
    agents = sorted({line.name for rung in rungs for line in rung.agents})
    return Table.of(_rung_cells(rung, agents) for rung in rungs)


def details(ladders: Ladders) -> Iterator[Block]:
    """A section per ladder, then one on the solver."""
    for ladder, rungs in ladders.items():
        yield Heading(2, ladder)
        if lines := [_line_cells(rung, line) for rung in rungs for line in rung.lines]:
            yield Table.of(lines)
        yield from (f"{rung.title}: {why}." for rung in rungs for why in rung.declined.values())
        if trained := [rung for rung in rungs if rung.agents]:
            caption = "Gap during training, seed by seed"
            yield Picture(partial(figures.training_figure, trained), caption)
        for rung in rungs:
            if maps := _maps(rung):
                yield Picture(partial(figures.maps_figure, maps), f"Policy maps of {rung.title}")
    yield Heading(2, "Solver time")
    yield "As measured by the study's workers, which share the machine and solve on one thread."
    yield Picture(partial(figures.solver_figure, ladders), "Solver time against size", "solver")


def every_score(ladders: Ladders) -> Table:
    """One row per policy and seed, unrounded."""
    return Table.of(
        _row_cells(ladder, line, row)
        for ladder, rungs in ladders.items()
        for rung in rungs
        for line in rung.lines
        for row in line.rows
    )


def _rung_cells(rung: Rung, agents: list[str]) -> dict[str, str]:
    gaps = dict.fromkeys(rung.declined, "declines")
    gaps |= {line.name: percent(line.median_gap) for line in rung.agents}
    best = rung.best_heuristic
    return {
        "system": rung.title + (" (stand-in data)" if rung.caveat else ""),
        "joint states": format_count(rung.n_joint_states),
        "gap to": rung.reference,
        "best heuristic": percent(best.median_gap if best else None),
        **{agent: gaps.get(agent, "not run") for agent in agents},
    }


def _line_cells(rung: Rung, line: Line) -> dict[str, str]:
    scores = [row.score for row in line.rows]
    methods = "/".join(dict.fromkeys(score.method for score in scores))
    half_width = max(row.half_width for row in line.rows)
    return {
        "system": rung.title,
        "policy": line.name,
        "cost rate": f"{median(score.cost_rate for score in scores):.6g}",
        "gap": percent(line.median_gap),
        "range": f"{percent(min(line.gaps))} to {percent(max(line.gaps))}" if line.agent else "",
        "excess": f"{median(score.excess for score in scores):.3g}",
        "score": "exact" if methods == "exact" else f"{methods}, ±{half_width:.2g}",
        "against": scores[0].reference,
        "training": _training(line),
    }


def _training(line: Line) -> str:
    if (steps := line.rows[0].steps) is None:
        return ""
    seconds = median(row.run.train_seconds or 0 for row in line.rows)
    return f"{len(line.rows)} x {steps / 1e6:g}M steps, {seconds:.0f} s"


def _row_cells(ladder: str, line: Line, row: Row) -> dict[str, Any]:
    score, run = row.score, row.run
    return {
        "ladder": ladder,
        "system": row.system,
        "n_states": Decimal(run.n_states),  # an int may have more digits than `str` will write
        "n_joint_states": Decimal(run.n_joint_states),
        "policy": line.name,
        "seed": row.seed,
        "cost_rate": score.cost_rate,
        "gap": plain(score.gap, null=True),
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
    }


def _maps(rung: Rung) -> dict[str, PackedMap]:
    maps = {"optimal": rung.baselines.map if rung.baselines else None}
    maps |= {f"{line.name}, median seed": line.median_row.run.map for line in rung.agents}
    return {title: found for title, found in maps.items() if found}
