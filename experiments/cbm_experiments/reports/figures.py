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
from cbm_experiments.reports.rows import BEST_RULE, PRIVILEGED_KIND, Row, by_system, kind_of
from cbm_experiments.reports.scaling import Ladders, Line, Rung, every_rung
from cbm_experiments.studies.runs import PackedMap

SUPERSCRIPTS = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")


def _power_of_ten(exponent: float) -> str:
    return "10" + f"{exponent:.0f}".translate(SUPERSCRIPTS)


@styled
def bench_figure(rows: list[Row], notes: list[str]) -> Figure:
    """Past exact size, a bar is solid up to the least that the gap can be, and pale to the most."""
    systems = by_system(rows)
    figure, axes = panels(len(systems), 1, 7.5, 0.9 + 0.25 * len(rows) / len(systems))
    palette = colours(row.agent or BEST_RULE for row in rows)
    for ax, (system, own) in zip(axes, systems.items(), strict=True):
        gaps, places = [row.gap for row in own], range(len(own))
        ranged = [not x.solved and x.most < math.inf for x in gaps]
        ends = np.where(np.c_[ranged], [(x.least, x.most) for x in gaps], [[x.value] for x in gaps])
        least, most = 100 * np.where(np.isfinite(ends), ends, 0).T
        shades = [palette[row.agent or BEST_RULE] for row in own]
        ax.barh(places, least, color=shades, tick_label=[row.title for row in own])
        bars = ax.barh(places, most, color=shades, alpha=0.3)
        ax.bar_label(bars, [str(gap) for gap in gaps], padding=3)
        ax.set(title=system, xlabel="gap (%)")
        ax.invert_yaxis()
        ax.margins(x=0.25)
    if notes:
        figure.supxlabel("\n".join(notes), fontsize=7, wrap=True)
    return figure


@styled
def gap_figure(ladders: Ladders) -> Figure:
    """A panel per ladder, on one scale. Rungs are evenly spaced, as sizes span many powers."""
    columns = 4 if len(ladders) in (7, 8) else 2 if len(ladders) == 4 else 3
    figure, axes = panels(len(ladders), columns)
    lines = [pair for rung in every_rung(ladders) for pair in _lines(rung).items()]
    palette = colours(name for name, _ in lines)
    rooms = [-rung.room for rung in every_rung(ladders) if rung.room < math.inf]
    shown = [*rooms, *(gap for _, line in lines for gap in line.gaps)]
    for i, (ax, (ladder, rungs)) in enumerate(zip(axes, ladders.items(), strict=True)):
        gap_axis(ax, shown)
        _draw_ladder(ax, rungs, palette)
        ax.set_title(ladder + (" (stand-in data)" if any(rung.caveat for rung in rungs) else ""))
        ax.tick_params(labelleft=i % columns == 0)
        ax.set_xlabel("joint states" if i >= len(axes) - columns else "")
    figure.supylabel(GAP, fontsize=9)
    told = {name for name, line in lines if kind_of([x.run for x in line.rows]) == PRIVILEGED_KIND}
    handles: list[Any] = [
        Line2D(
            [], [], color=colour, marker="o", label=name + f" ({PRIVILEGED_KIND})" * (name in told)
        )
        for name, colour in palette.items()
    ]
    if any(rung.room for rung in every_rung(ladders)):
        handles.append(Patch(color=BAND, label="unsolved: the optimum is in this band"))
    ncols = 1 + 2 * min(len(axes), columns)
    figure.legend(handles=handles, loc="outside lower center", ncols=ncols, frameon=False)
    return figure


def _lines(rung: Rung) -> dict[str, Line]:
    return ({BEST_RULE: rung.best_rule} if rung.best_rule else {}) | {
        line.name: line for line in rung.agents
    }


def _draw_ladder(ax: Any, rungs: list[Rung], palette: dict[str, str]) -> None:
    for place, rung in enumerate(rungs):
        draw_band(ax, rung.room, place - 0.5, place + 0.5)
    for name, colour in palette.items():
        found = [_lines(rung).get(name) for rung in rungs]
        medians = [100 * line.median_gap.value if line else math.nan for line in found]
        ax.plot(medians, "o-", color=colour, linewidth=1.4, markersize=4)
        for place, line in enumerate(found):
            if line:
                ends = 100 * min(line.gaps), 100 * max(line.gaps)
                ax.vlines(place, *ends, color=colour, linewidth=4, alpha=0.3)
    labels = [str(x.n_joint_states) if x.size < 3 else _power_of_ten(x.size) for x in rungs]
    ax.set_xticks(range(len(rungs)), labels)
    ax.set_xlim(-0.5, len(rungs) - 0.5)


@styled
def training_figure(rungs: list[Rung]) -> Figure:
    figure, axes = panels(len(rungs), 4, 2.8, 2.3)
    palette, legend = colours(line.name for rung in rungs for line in rung.agents), {}
    for ax, rung in zip(axes, rungs, strict=True):
        curves = [(line.name, row.curve) for line in rung.agents for row in line.rows]
        for name, curve in curves:
            steps, gaps = np.array(curve, float).reshape(-1, 2).T
            style = {"color": palette[name], "linewidth": 1, "markersize": 3}
            legend[name] = ax.plot(steps, 100 * gaps, "o-", **style)[0]
        ax.set_title(rung.title.replace(" ", "\n", 1))
        gap_axis(ax, [-rung.room, *(point.gap for _, curve in curves for point in curve)])
        steps_axis(ax)
        draw_band(ax, rung.room, *ax.get_xlim())
    figure.supylabel(GAP, fontsize=9)
    figure.legend(legend.values(), legend, loc="outside lower center", ncols=5, frameon=False)
    return figure


@styled
def solver_figure(ladders: Ladders) -> Figure:
    figure, (ax,) = panels(1, 1, 7.5, 3.2)
    for ladder, rungs in ladders.items():
        solved = [(r.n_states, r.baselines.solver) for r in rungs if r.baselines]
        points = [(math.log10(n), solver.seconds) for n, solver in solved if solver]
        if points:
            ax.plot(*zip(*points, strict=True), "o-", label=ladder, markersize=4)
    ax.set(yscale="log", ylabel="seconds")
    ax.yaxis.set_major_formatter(FuncFormatter(lambda y, _: f"{y:g}"))
    ax.yaxis.set_minor_formatter(FuncFormatter(lambda y, _: ""))
    low, high = ax.get_xlim()  # sizes outgrow floats, so their logarithms are plotted
    ax.set_xlim(min(low, math.floor(low + 0.2) - 0.1), max(high, math.ceil(high - 0.2) + 0.1))
    ax.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda x, _: _power_of_ten(x)))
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
