"""Gaps to an optimum or a proven lower bound, as a system grows: the README's picture and table."""

import math
from collections.abc import Iterable
from statistics import median
from typing import Any

from cbm_envs.registry import make_system
from cbm_envs.runtime.memory import format_count
from cbm_experiments.reports import ranking
from cbm_experiments.reports.drawing import panels, styled
from cbm_experiments.reports.figures import power_of_ten
from cbm_experiments.reports.gap_axes import BAND, GAP_TO_BOUND, colours
from cbm_experiments.reports.rows import BEST_RULE
from cbm_experiments.reports.scaling import ProblemSize, group_by_series
from cbm_experiments.reports.standings import Cell, standings
from cbm_experiments.studies.runs import Run
from cbm_experiments.suites.suite import Suite
from cbm_experiments.tables import Table, percent

POLICIES = BEST_RULE, "ppo", "scalable"
SITE_SERIES = {"multi-site": "independent sites", "multi-site-crews": "sites with scarce crews"}
README_SERIES = {"fleet": "identical components", **SITE_SERIES}
README_ROWS = (
    "cbm/Fleet4-v0",
    "cbm/Fleet100-v0",
    "cbm/MultiSite100-v0",
    "cbm/MultiSite100-Crews16-v0",
    "cbm/MultiSite1000-Crews160-v0",
)
LOWEST = 0.03  # per cent; the logarithmic axis shows smaller gaps here


def gaps_of(size: ProblemSize, policy: str) -> list[float]:
    """Each seed's. The heuristic of independent sites is their optimum, and is left out."""
    lines = {line.name: line for line in size.agents} | {BEST_RULE: size.best_rule}
    line = lines.get(policy)
    if line is None or line.name == "own optimum":
        return []
    return [row.score.gap for row in line.rows]


def floor_of(size: ProblemSize) -> float:
    """The best known policy's gap to the lower bound."""
    return Cell(size.runs, []).floor


def gap_table(sizes: Iterable[ProblemSize]) -> Table:
    def cells(size: ProblemSize) -> dict[str, str]:
        floor, gaps = floor_of(size), {name: gaps_of(size, name) for name in POLICIES}
        return {
            "system": size.title,
            "joint states": format_count(size.n_joint_states),
            "floor": percent(floor) if size.bracket_width else "exact",
            **{name: percent(median(own)) if own else "" for name, own in gaps.items()},
        }

    return Table.of(map(cells, sizes))


def headline(runs: list[Run], suite: Suite) -> Table:
    """Some sizes of the pictured series, and the suite's interquartile mean."""
    series = group_by_series(runs)
    sizes = {size.title: size for name in README_SERIES for size in series[name]}
    header, rows = gap_table(sizes[title] for title in README_ROWS)
    return Table(header, [*rows, suite_row(runs, suite)])


def suite_row(runs: list[Run], suite: Suite) -> list[str]:
    found = standings(suite, runs)
    means = {standing.agent: percent(standing.mean_range[1]) for standing in found}
    title, floor = f"suite {suite.name}, interquartile mean", percent(ranking.floor(found)["IQM"])
    return [title, "", floor, *(means.get(name, "") for name in POLICIES)]


@styled
def gap_figure(runs: list[Run], titles: dict[str, str]) -> Any:
    """A panel for each scaling series in `titles`. Bars span the seeds."""
    series, (figure, axes) = group_by_series(runs), panels(len(titles), 3, 3.6, 3.1)
    for ax, (name, title) in zip(axes, titles.items(), strict=True):
        sizes = series[name]
        for policy, colour in colours(POLICIES).items():
            each = [[max(100 * x, LOWEST) for x in gaps_of(size, policy)] for size in sizes]
            medians = [median(own) if own else math.nan for own in each]
            ax.plot(medians, "o-", color=colour, markersize=4, label=policy)
            for place, own in enumerate(each):
                if own:
                    ax.vlines(place, min(own), max(own), color=colour, linewidth=4, alpha=0.3)
        floors = [100 * floor_of(size) for size in sizes]
        label = "floor: the width of the bracket"
        ax.fill_between(range(len(sizes)), 0, floors, color=BAND, linewidth=0, label=label)
        ax.set(yscale="log", ylim=(0.8 * LOWEST, 10_000), title=title)
        ax.set_xticks(range(len(sizes)), map(_size_label, sizes))
        ax.set_xlabel(f"{'sites' if name in SITE_SERIES else 'components'}, and joint states")
        ax.yaxis.set_major_formatter(lambda gap, _: f"{gap:,g}%")
        ax.tick_params(labelleft=ax is axes[0])
        ax.minorticks_off()
        ax.grid(axis="y", color="#e6e6e6")
    axes[0].set_ylabel(GAP_TO_BOUND)
    legend = axes[-1].get_legend_handles_labels()
    figure.legend(*legend, loc="outside lower center", ncols=4, frameon=False)
    return figure


def _size_label(size: ProblemSize) -> str:
    layout = make_system(size.title).space_layout
    count = layout.n_sites if layout.n_sites > 1 else layout.n_components
    return f"{count:,}\n{power_of_ten(size.log_states)}"
