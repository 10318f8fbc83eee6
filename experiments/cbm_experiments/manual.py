"""Fill the `<!-- generated: name -->` sections of the docs, and draw their figures."""

import dataclasses
import inspect
import json
import re
from pathlib import Path
from typing import Any

from cbm_baselines import plot_policy, solve
from cbm_envs.machine.files import write_text
from cbm_envs.registry import latest_id, make_system
from cbm_experiments.fit.figure import fit_figure
from cbm_experiments.fit.readings import read_readings
from cbm_experiments.fit.regression import fit
from cbm_experiments.reports import figures, report
from cbm_experiments.reports.results import gather
from cbm_experiments.text import markdown, percent

ROOT = Path(__file__).parents[2]
RESULTS = ROOT / "experiments" / "results"
# Each system's picture, and the id that it shows.
PICTURES = {
    "load-sharing": "LoadSharing",
    "series": "Series",
    "geometric": "Geometric",
    "tubes": "Tubes",
    "bridge": "Bridge2",
}


def manual(name: str) -> str:
    """A system's docstring as Markdown, with each parameter's default."""
    system = make_system(latest_id(name))
    text, listing = re.split(r"\n(?=Parameters)", inspect.getdoc(system) or "")
    text = re.sub(r"\n(Observation|Action|Parts of the cost):", r"\n- **\1:**", text)
    text = text.replace("\n- **Parts", "\n- **Reward:** minus the cost.\n- **Parts")
    heading, listing = listing.split(":\n", 1)
    values = {field.name: getattr(system, field.name) for field in dataclasses.fields(system)}
    rows = ["| Name | Default | Meaning |", "|---|---|---|"]
    for key, meaning in re.findall(r"^    (\w+): (.*(?:\n        .*)*)", listing, re.M):
        meaning = re.sub(r"^\*", r"\\*", " ".join(meaning.split()))
        rows.append(f"| `{key}` | {_default(values.get(key))} | {meaning} |")
    return "\n".join([text, heading.replace("(*", "(\\*") + ":\n", *rows])


def _default(value: Any) -> str:
    if isinstance(value, tuple):
        items = [_default(item) for item in value]
        return "" if len(items) > 2 or type(value[0]) is tuple else ", ".join(dict.fromkeys(items))
    return f"{value:g}" if isinstance(value, int | float) else value if type(value) is str else ""


def performance() -> dict[str, str]:
    document = json.loads((RESULTS / "performance.json").read_text())

    def rows(prefix: str) -> list[tuple[str, Any]]:
        found = document["rows"].items()
        return [(key.removeprefix(prefix), row) for key, row in found if key.startswith(prefix)]

    def megabytes(*sizes: int) -> str:
        return " / ".join(f"{size / 1e6:,.0f}" for size in sizes)

    step, ours = dict(rows("step: ")), document["rows"]["peers: cbm-envs"]["seconds"]
    libraries = ", ".join(f"{name} {number}" for name, number in document["versions"].items())
    tables = {
        "peers": (
            ["solver", "method", "cost rate", "seconds", "times ours"],
            [
                [
                    k,
                    x["method"],
                    f"{x['cost_rate']:.6f}",
                    f"{x['seconds']:.3g}",
                    f"{x['seconds'] / ours:.0f}",
                ]
                for k, x in rows("peers: ")
            ],
        ),
        "solves": (
            [
                "system",
                "states",
                "optimum",
                "sweeps",
                "seconds",
                "goal",
                "MB: peak / added / estimate",
            ],
            [
                [
                    k + " (stand-in data)" * ("Tubes" in k),
                    f"{x['n_states']:,}",
                    f"{(x['lower'] + x['upper']) / 2:.6g}",
                    x["sweeps"],
                    f"{x['seconds']:.3g}",
                    x["goal"] or "",
                    megabytes(x["peak_bytes"], x["added_bytes"], x["estimated_bytes"]),
                ]
                for k, x in rows("solve: ")
            ],
        ),
        "stepping": (
            ["env", "one env", "times CartPole", "1,024 envs", "times CartPole"],
            [
                [name]
                + [
                    cell
                    for x in (step["single"], step["batched"])
                    for cell in (f"{x[name]:,.0f}", f"{x[name] / x['CartPole']:.2f}")
                ]
                for name in step["single"]
            ],
        ),
        "sizes": (
            ["env", "10", "100", "1,000"],
            [[name, *(f"{x:.0f}" for x in row.values())] for name, row in step["by size"].items()],
        ),
        "start": (
            ["command", "seconds", "goal"],
            [[name, f"{seconds:.2f}", 1] for name, seconds in document["rows"]["start"].items()],
        ),
        "estimators": (
            [
                "system",
                "policy",
                "gap",
                "method",
                "its interval covers",
                "simulation's covers",
                "simulation's variance over its",
            ],
            [
                [
                    k,
                    x["policy"],
                    percent(x["gap"]),
                    x["method"],
                    *(f"{x[m]['covered']} of {x['seeds']}" for m in (x["method"], "simulation")),
                    f"{x['simulation']['variance'] / x[x['method']]['variance']:,.0f}",
                ]
                for k, x in rows("estimate: ")
            ],
        ),
        "bounds": (
            ["system", "lower bound", "optimum", "below it by"],
            [
                [
                    k,
                    f"{x['bound']:.6g}",
                    f"{x['optimum']:.6g}",
                    percent(1 - x["bound"] / x["optimum"]),
                ]
                for k, x in rows("bound: ")
            ],
        ),
        "grid": (
            [
                "grid_step",
                "states",
                "long-run optimum",
                "1826-day optimum",
                "long-run policy on continuous wear (95%)",
            ],
            [
                [
                    k,
                    f"{x['n_states']:,}",
                    f"{x['average']:.3f}",
                    f"{x['horizon']:.3f}",
                    "{:.2f} to {:.2f}".format(*x["continuous"]),
                ]
                for k, x in rows("grid: ")
            ],
        ),
    }
    sections = {name: markdown(*table) for name, table in tables.items()}
    return sections | {"hardware": f"Measured on {document['hardware']}, with {libraries}."}


def sections() -> dict[str, str]:
    ladders = gather(RESULTS / "study")
    _, reading, _, _, _, *details = report.blocks(ladders)  # the README has the figure and summary
    study = report.as_markdown([reading, *details])
    study = re.sub(r"\]\((\w+\.png)\)", r"](figures/\1)", study)
    names = ("LoadSharing", "Series", "Geometric", "Tubes", "Bridge", "Tabular")
    headline = {"headline": markdown(*report.summary(ladders)), "study": study}
    return {name: manual(name) for name in names} | performance() | headline


def filled(text: str, known: dict[str, str]) -> str:
    pattern = r"(<!-- generated: (\w+) -->\n).*?(<!-- end -->)"
    return re.sub(pattern, lambda m: f"{m[1]}{known[m[2]]}\n{m[3]}", text, flags=re.S)


def pages() -> list[Path]:
    return [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def draw() -> None:
    folder, ladders = ROOT / "docs" / "figures", gather(RESULTS / "study")
    for name, case in PICTURES.items():
        system = make_system(latest_id(case))
        figure, (ax,) = figures.panels(1, 1, height=3.4)
        plot_policy(system, solve(system).policy, ax).set_title(system.caveat, fontsize=9)
        figures.save(figure, folder / f"{name}.png")
    figures.save(figures.gap_figure(ladders), folder / "gaps.png")
    figures.save(figures.solver_figure(ladders), folder / "solver.png")
    sample = read_readings(ROOT / "examples" / "tubes-simulated.csv")
    figures.save(fit_figure(fit(sample)), folder / "fit.png")


if __name__ == "__main__":
    draw()
    generated = sections()
    for page in pages():
        write_text(page, filled(page.read_text("utf-8"), generated))
