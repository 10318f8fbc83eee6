"""The tables and the picture of the page about many sites."""

import math
from typing import Any

from cbm_baselines.references import shipped
from cbm_envs.registry import SCALING_SERIES, make_system
from cbm_experiments.reports import study_report
from cbm_experiments.reports.drawing import panels, styled
from cbm_experiments.reports.gap_axes import BAND, colours
from cbm_experiments.reports.rows import BEST_RULE
from cbm_experiments.reports.scaling import ProblemSize, group_by_series
from cbm_experiments.studies.runs import Run
from cbm_experiments.tables import Table, markdown, percent
from tools.manual.measured import Measured

SERIES = {"multi-site": "a crew for every site", "multi-site-crews": "a crew for six sites"}
LOWEST = 0.01  # percent; a logarithmic axis shows smaller gaps here


def site_sections(rows: dict[str, Measured], runs: list[Run]) -> dict[str, str]:
    brackets = [_bracket(row) for name, row in rows.items() if name.startswith("sites: bracket")]
    series = group_by_series(runs)
    tables = {
        "site_brackets": Table.of(brackets),
        "site_scores": Table.of(_score(*item) for item in rows["sites: scores"].items()),
        "site_scaling": Table.of(_scaling(*item) for item in rows["sites: scaling"].items()),
        "site_agents": study_report.summary([x for name in SERIES for x in series.get(name, [])]),
    }
    return {name: markdown(*table) for name, table in tables.items()}


def _bracket(row: Measured) -> dict[str, Any]:
    lower = row["lower"]
    return {
        **{name: row[name] for name in ("sites", "crews", "instance")},
        "demand": f"{row['demand']:.1f}",
        "price": f"{row['price']:.3g}",
        "width": f"{percent(row['upper'] / lower - 1)} ± {percent(row['error'] / lower)}",
        "without look-ahead": percent(row["plain_index"] / lower - 1),
        "seconds": f"{row['seconds']:.0f}",
    }


def _score(name: str, row: Measured) -> dict[str, Any]:
    return {
        "policy": name,
        "gap to the bound": percent(row["gap"]),
        "95% interval of the cost": f"± {percent(row['error'])}",
        "without the control variate": f"± {percent(row['plain_error'])}",
        "seconds": f"{row['seconds']:.0f}",
    }


def _scaling(n_sites: str, row: Measured) -> dict[str, Any]:
    return {
        "sites": f"{int(n_sites):,}",
        "milliseconds to build": f"{1e3 * row['build']:.1f}",
        "nanoseconds per step": f"{1e9 * row['step']:.0f}",
        "kilobytes": f"{row['bytes'] / 1e3:.0f}",
    }


@styled
def sites_figure(runs: list[Run]) -> Any:
    """Gaps to the optimum or to the lower bound, and the width of the shipped bracket."""
    series = group_by_series(runs)
    palette = colours([BEST_RULE, "ppo", "scalable"])
    figure, axes = panels(2, 2, width=4.0, height=3.2)
    for ax, (name, title) in zip(axes, SERIES.items(), strict=True):
        systems = [make_system(env_id) for env_id in SCALING_SERIES[name]]
        counts = [len(system.cached_model.sites) for system in systems]
        if systems[0].cached_model.crews_bind:
            rows = filter(None, map(shipped, systems))
            widths = [100 * (row.upper.value / row.lower.value - 1) for row in rows]
            ax.fill_between(counts, LOWEST / 2, widths, color=BAND, label="width of the bracket")
        sizes = {size.title: size for size in series.get(name, [])}
        for policy, colour in palette.items():
            gaps = [_median_gap(sizes.get(env_id), policy) for env_id in SCALING_SERIES[name]]
            ax.plot(counts, gaps, "o-", color=colour, markersize=4, label=policy)
        ax.set(xscale="log", yscale="log", xlabel="sites", title=title, ylim=(LOWEST / 2, 3000))
        ax.set_xticks(counts, counts, minor=False)
        ax.yaxis.set_major_formatter(lambda y, _: f"{y:g}")
        ax.minorticks_off()
    axes[0].set_ylabel("gap to the optimum or lower bound (%)")
    handles = axes[1].get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower center", ncols=4, frameon=False)
    return figure


def _median_gap(size: ProblemSize | None, policy: str) -> float:
    if size is None or (policy == BEST_RULE and not size.bracket_width):  # that rule is optimal
        return math.nan
    lines = {line.name: line for line in size.agents} | {BEST_RULE: size.best_rule}
    line = lines.get(policy)
    return max(100 * line.median_row.score.gap, LOWEST) if line else math.nan
