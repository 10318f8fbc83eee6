"""The tables and the picture of the page about generalisation."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from cbm_envs.interface import Array
from cbm_experiments.reports.drawing import panels, styled
from cbm_experiments.reports.gap_axes import colours, gap_axis
from cbm_experiments.reports.rows import BEST_RULE
from cbm_experiments.reports.standings import standing_of
from cbm_experiments.studies.runs import Run
from cbm_experiments.suites.suite import find_suite
from cbm_experiments.tables import Table, markdown, percent
from tools.manual.measured import Measured

SUITE, AGENTS = "generalisation-v1", ("scalable", "ppo", None)


class Result(NamedTuple):
    policy: str
    context: bool
    n_components: int
    gaps: Array  # [seed, instance]

    @property
    def label(self) -> str:
        if self.policy == BEST_RULE:
            return "best rule, tuned on each instance"
        return f"{self.policy}, {'with' if self.context else 'without'} the context"


def results(runs: list[Run]) -> Iterator[Result]:
    suite = find_suite(SUITE)
    for agent in AGENTS:
        standing = standing_of(suite, agent, runs)
        for task, cell in zip(suite.tasks, standing.cells, strict=True):
            gaps = [list(row.instance_gaps.values()) for row in cell.rows if row]
            if gaps and (agent or task.context):
                n_components = task.parameters["n_components"]
                yield Result(standing.agent, task.context, n_components, np.array(gaps))


def generalisation_sections(rows: dict[str, Measured], runs: list[Run]) -> dict[str, str]:
    speeds = Table.of(
        _speed(name, n, row)
        for name, by_size in rows["instances: stepping"].items()
        for n, row in by_size.items()
    )
    seconds = rows["instances: scoring"]["seconds"]
    by_size = sorted(results(runs), key=lambda result: result.n_components)
    return {
        "generalisation": markdown(*Table.of(map(_summary, by_size))),
        "instance_speed": markdown(*speeds),
        "instance_scoring": (
            f"A threshold policy on the 100 test instances of four components takes {seconds:.1f} "
            "seconds, solving them included."
        ),
    }


def _summary(result: Result) -> dict[str, Any]:
    def over_seeds(each: Array) -> str:
        ends = f" ({percent(each.min())} to {percent(each.max())})"
        return percent(float(np.median(each))) + ends * (result.policy != BEST_RULE)

    return {
        "components": result.n_components,
        "policy": result.label,
        "median instance": over_seeds(np.median(result.gaps, axis=1)),
        "mean": over_seeds(result.gaps.mean(axis=1)),
        "worst instance": percent(float(np.median(result.gaps.max(axis=1)))),
    }


def _speed(name: str, n_copies: str, row: Measured) -> dict[str, Any]:
    return {
        "family": name,
        "copies": f"{int(n_copies):,}",
        "steps per second, between resets": f"{row['drawn']:,.0f}",
        "times a batch of one instance": f"{row['drawn'] / row['one']:.2f}",
        "milliseconds per reset of a copy": f"{1e3 * row['reset']:.1f}",
    }


@styled
def generalisation_figure(runs: list[Run]) -> Any:
    """A dot for each instance, at the median of the seeds, and a bar at the median of the dots."""
    found, (figure, (ax,)) = list(results(runs)), panels(1, 1, 7.5, 3.2)
    palette, handles = colours(result.policy for result in found), {}
    sizes, place = sorted({result.n_components for result in found}), 0
    centres = []
    for n in sizes:
        own = [result for result in found if result.n_components == n]
        for at, result in enumerate(own, place):
            gaps, colour = 100 * np.median(result.gaps, axis=0), palette[result.policy]
            style = {"color": colour, "markerfacecolor": colour if result.context else "white"}
            spread = at + np.linspace(-0.25, 0.25, len(gaps))
            (handles[result.label],) = ax.plot(spread, gaps, "o", markersize=3.5, **style)
            ax.hlines(np.median(gaps), at - 0.4, at + 0.4, color="black", linewidth=1.5, zorder=3)
        centres.append(place + (len(own) - 1) / 2)
        place += len(own) + 1
    gap_axis(ax, [np.median(result.gaps, axis=0).max() for result in found])
    ax.set_xticks(
        centres, [f"{n} components" + ", as in training" * (n == sizes[0]) for n in sizes]
    )
    ax.set_ylabel("gap on an unseen instance")
    figure.legend(handles.values(), handles, loc="outside lower center", ncols=3, frameon=False)
    return figure
