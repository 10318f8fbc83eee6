"""The figures of benchmarks and studies."""

import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, MaxNLocator

from cbm_baselines.evaluation.policy_map import draw_map
from cbm_experiments.reports.drawing import panels, styled
from cbm_experiments.reports.gap_axes import BAND, GAP, colours, draw_band, gap_axis, steps_axis
from cbm_experiments.reports.rows import BEST_RULE, PRIVILEGED, Row, by_system, kind_of
from cbm_experiments.reports.scaling import Line, ProblemSize, SeriesByName, all_sizes
from cbm_experiments.studies.runs import PackedMap

SUPERSCRIPTS = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")


def power_of_ten(exponent: float) -> str:
    return "10" + f"{exponent:.0f}".translate(SUPERSCRIPTS)


@styled
def bench_figure(rows: list[Row], notes: list[str]) -> Figure:
    """Bars of gaps. If the optimum is unknown, they are solid to the least and pale to the most."""
    systems = by_system(rows)
    figure, axes = panels(len(systems), 1, 7.5, 0.9 + 0.25 * len(rows) / len(systems))
    palette = colours(row.agent or BEST_RULE for row in rows)
    for ax, (system, own) in zip(axes, systems.items(), strict=True):
        shades = [palette[row.agent or BEST_RULE] for row in own]
        (_draw_costs if own[0].score.reference == "none" else _draw_gaps)(ax, own, shades)
        ax.set_yticks(range(len(own)), [row.title for row in own])
        ax.set_title(system)
        ax.invert_yaxis()
        ax.margins(x=0.25)
    if notes:
        figure.supxlabel("\n".join(notes), fontsize=7, wrap=True)
    return figure


def _draw_gaps(ax: Any, rows: list[Row], shades: list[str]) -> None:
    gaps, places = [row.gap for row in rows], range(len(rows))
    ranged = [not x.solved and x.most < math.inf for x in gaps]
    ends = np.where(np.c_[ranged], [(x.least, x.most) for x in gaps], [[x.value] for x in gaps])
    least, most = 100 * np.where(np.isfinite(ends), ends, 0).T
    ax.barh(places, least, color=shades)
    bars = ax.barh(places, most, color=shades, alpha=0.3)
    ax.bar_label(bars, [str(gap) for gap in gaps], padding=3)
    ax.set_xlabel("gap (%)")


def _draw_costs(ax: Any, rows: list[Row], shades: list[str]) -> None:
    """For a system without a model, which has no gaps."""
    bars = ax.barh(range(len(rows)), [row.score.cost_rate for row in rows], color=shades)
    labels = [f"{row.score.cost_rate:.4g} ± {row.half_width:.2g}" for row in rows]
    ax.bar_label(bars, labels, padding=3)
    ax.set_xlabel("cost rate")


@styled
def gap_figure(all_series: SeriesByName) -> Figure:
    """A panel per scaling series. Sizes are evenly spaced, as they span many powers of ten."""
    columns = 4 if len(all_series) in (7, 8) else 2 if len(all_series) == 4 else 3
    figure, axes = panels(len(all_series), columns)
    lines = [pair for size in all_sizes(all_series) for pair in _lines(size).items()]
    palette = colours(name for name, _ in lines)
    depths = [
        -size.bracket_width for size in all_sizes(all_series) if size.bracket_width < math.inf
    ]
    shown = [*depths, *(gap for _, line in lines for gap in line.gaps)]
    for i, (ax, (series, sizes)) in enumerate(zip(axes, all_series.items(), strict=True)):
        gap_axis(ax, shown)
        _draw_series(ax, sizes, palette)
        ax.set_title(series + (" (stand-in data)" if any(size.caveat for size in sizes) else ""))
        ax.tick_params(labelleft=i % columns == 0)
        ax.set_xlabel("joint states" if i >= len(axes) - columns else "")
    figure.supylabel(GAP, fontsize=9)
    privileged = {name for name, line in lines if kind_of([x.run for x in line.rows]) == PRIVILEGED}
    labels = {name: name + f" ({PRIVILEGED})" * (name in privileged) for name in palette}
    handles: list[Any] = [
        Line2D([], [], color=palette[x], marker="o", label=labels[x]) for x in palette
    ]
    if any(size.bracket_width for size in all_sizes(all_series)):
        handles.append(Patch(color=BAND, label="unsolved: the optimum is in this band"))
    ncols = 1 + 2 * min(len(axes), columns)
    figure.legend(handles=handles, loc="outside lower center", ncols=ncols, frameon=False)
    return figure


def _lines(size: ProblemSize) -> dict[str, Line]:
    rule = {BEST_RULE: size.best_rule} if size.best_rule else {}
    return rule | {line.name: line for line in size.agents}


def _draw_series(ax: Any, sizes: list[ProblemSize], palette: dict[str, str]) -> None:
    for place, size in enumerate(sizes):
        draw_band(ax, size.bracket_width, place - 0.5, place + 0.5)
    for name, colour in palette.items():
        found = [_lines(size).get(name) for size in sizes]
        medians = [100 * line.median_gap.value if line else math.nan for line in found]
        ax.plot(medians, "o-", color=colour, linewidth=1.4, markersize=4)
        for place, line in enumerate(found):
            if line:
                ends = 100 * min(line.gaps), 100 * max(line.gaps)
                ax.vlines(place, *ends, color=colour, linewidth=4, alpha=0.3)
    labels = [
        str(x.n_joint_states or "?") if x.log_states < 3 else power_of_ten(x.log_states)
        for x in sizes
    ]
    ax.set_xticks(range(len(sizes)), labels)
    ax.set_xlim(-0.5, len(sizes) - 0.5)


@styled
def training_figure(sizes: list[ProblemSize]) -> Figure:
    """The learning curves, in a panel per system."""
    figure, axes = panels(len(sizes), 4, 2.8, 2.3)
    palette, legend = colours(line.name for size in sizes for line in size.agents), {}
    for ax, size in zip(axes, sizes, strict=True):
        curves = [(line.name, row.curve) for line in size.agents for row in line.rows]
        for name, curve in curves:
            steps, gaps = np.array(curve, float).reshape(-1, 2).T
            style = {"color": palette[name], "linewidth": 1, "markersize": 3}
            legend[name] = ax.plot(steps, 100 * gaps, "o-", **style)[0]
        ax.set_title(size.title.replace(" ", "\n", 1))
        gap_axis(ax, [-size.bracket_width, *(point.gap for _, curve in curves for point in curve)])
        steps_axis(ax, any(run.job.suite_version > 1 for run in size.runs))
        draw_band(ax, size.bracket_width, *ax.get_xlim())
    figure.supylabel(GAP, fontsize=9)
    figure.legend(legend.values(), legend, loc="outside lower center", ncols=5, frameon=False)
    return figure


@styled
def solver_figure(all_series: SeriesByName) -> Figure:
    figure, (ax,) = panels(1, 1, 7.5, 3.2)
    for series, sizes in all_series.items():
        solved = [(r.n_states, r.baselines.solver) for r in sizes if r.baselines]
        points = [(math.log10(n), solver.seconds) for n, solver in solved if solver]
        if points:
            ax.plot(*zip(*points, strict=True), "o-", label=series, markersize=4)
    ax.set(yscale="log", ylabel="seconds")
    ax.yaxis.set_major_formatter(FuncFormatter(lambda y, _: f"{y:g}"))
    ax.yaxis.set_minor_formatter(FuncFormatter(lambda y, _: ""))
    low, high = ax.get_xlim()  # sizes outgrow floats, so their logarithms are plotted
    ax.set_xlim(min(low, math.floor(low + 0.2) - 0.1), max(high, math.ceil(high - 0.2) + 0.1))
    ax.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda x, _: power_of_ten(x)))
    ax.set_xlabel("states solved over")
    if ax.lines:
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return figure


@styled
def maps_figure(maps: dict[str, PackedMap]) -> Figure:
    figure, axes = panels(len(maps), 4, 3.0, 2.4)
    for ax, (title, stored) in zip(axes, maps.items(), strict=True):
        draw_map(stored.unpack(), ax, legend=ax is axes[-1])
        ax.set_title(title)
    return figure
