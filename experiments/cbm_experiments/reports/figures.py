"""The figures of benchmarks and reports."""

import math
from collections import defaultdict
from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullLocator

from cbm_baselines.scoring.policy_map import draw_map
from cbm_experiments.reports.drawing import panels, styled
from cbm_experiments.reports.ladders import Ladders, Line, Rung
from cbm_experiments.reports.rows import Row, by_system
from cbm_experiments.studies.runs import PackedMap
from cbm_experiments.tables import percent

COLOURS = {"structured": "#0072b2", "ppo": "#d55e00", "dqn": "#009e73"}
OTHER, GREY = "#aa4499", "#777777"
SUPERSCRIPTS = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")


def _colour(name: str | None) -> str:
    return GREY if name is None else COLOURS.get(name, OTHER)


def _gap_axis(ax: Any) -> None:
    """Linear within 1% of the reference, logarithmic beyond."""
    ax.set_yscale("symlog", linthresh=1, linscale=0.8)
    ax.yaxis.set_major_formatter(FuncFormatter(lambda y, _: f"{y:g}%"))
    ax.yaxis.set_minor_locator(NullLocator())
    ax.axhline(0, color="black", linewidth=0.6)
    ax.grid(axis="y", color="#e6e6e6")
    gaps = np.concatenate([line.get_ydata() for line in ax.lines])
    gaps = np.append(gaps[np.isfinite(gaps)], ax.dataLim.intervaly)
    ax.set_ylim(1.6 * gaps.min() - 0.1, max(10, 1.6 * gaps.max()))


def _power_of_ten(exponent: float) -> str:
    return "10" + f"{exponent:.0f}".translate(SUPERSCRIPTS)


def _size_axis(ax: Any, what: str) -> None:
    """Sizes outgrow floats, so their logarithms are plotted."""
    low, high = ax.get_xlim()
    ax.set_xlim(min(low, math.floor(low + 0.2) - 0.1), max(high, math.ceil(high - 0.2) + 0.1))
    ax.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda x, _: _power_of_ten(x)))
    ax.set_xlabel(what)


def _mark_edge(ax: Any, rungs: list[Rung]) -> None:
    """Mark where exact solution ends, and keep rungs far beyond it from crowding out the rest."""
    exact = [rung.size for rung in rungs if rung.reference == "optimum"]
    beyond = [r for r in rungs if r.reference != "optimum" and r.size >= max(exact, default=0)]
    if not beyond:
        return
    last, far = max(exact, default=beyond[0].size - 1), max(rung.size for rung in beyond)
    edge = min((last + beyond[0].size) / 2, 1.05 * last + 0.3)
    ax.axvline(edge, color="black", linestyle=":", linewidth=1)
    note = f" vs {beyond[0].reference}"
    ax.text(edge, 1, note, transform=ax.get_xaxis_transform(), va="top", fontsize=7)
    if exact and far > 2 * edge:
        slope = 0.35 * edge / (far - edge)

        def bent(by: float) -> Any:
            return lambda x: np.where(x > edge, edge + by * (x - edge), x)

        ax.set_xscale("function", functions=(bent(slope), bent(1 / slope)))
        ax.set_xlim(min(exact) - 0.08 * edge, far + 0.15 * edge / slope)
        near = MaxNLocator(4, integer=True, min_n_ticks=1).tick_values(min(exact), last)
        ticks = [x for x in near if ax.get_xlim()[0] <= x <= edge] + [round(far)]
        ax.set_xticks(ticks, [_power_of_ten(x) for x in ticks])
        ax.set_xlabel("joint states (compressed past the mark)")


@styled
def bench_figure(rows: list[Row], notes: list[str]) -> Figure:
    systems = by_system(rows)
    figure, axes = panels(len(systems), 1, 7.5, 0.9 + 0.25 * len(rows) / len(systems))
    for ax, (system, own) in zip(axes, systems.items(), strict=True):
        gaps = [100 * row.score.gap if math.isfinite(row.score.gap) else 0 for row in own]
        colours, names = [_colour(row.agent) for row in own], [row.title for row in own]
        bars = ax.barh(range(len(own)), gaps, color=colours, tick_label=names)
        ax.bar_label(bars, [percent(row.score.gap) for row in own], padding=3)
        ax.set(title=system, xlabel=f"gap to the {own[0].score.reference} (%)")
        ax.invert_yaxis()
        ax.margins(x=0.15)
    if notes:
        figure.supxlabel("\n".join(notes), fontsize=7)
    return figure


@styled
def gap_figure(ladders: Ladders) -> Figure:
    figure, axes = panels(len(ladders), 4 if len(ladders) in (4, 7, 8) else 3)
    names: dict[str, str | None] = {}
    for ax, (ladder, rungs) in zip(axes, ladders.items(), strict=True):
        series: dict[str, list[tuple[Rung, Line]]] = defaultdict(list)
        for rung in rungs:
            if best := rung.best_heuristic:
                series["best heuristic"].append((rung, best))
            others = [100 * line.median_gap for line in rung.heuristics]
            ax.plot([rung.size] * len(others), others, "_", color=GREY, markersize=5)
            for line in rung.agents:
                series[line.name].append((rung, line))
        for name, points in series.items():
            names[name] = points[0][1].agent
            colour = _colour(names[name])
            sizes, gaps = [r.size for r, _ in points], [100 * x.median_gap for _, x in points]
            for i, ((first, _), (second, _)) in enumerate(pairwise(points)):
                dashes = "-" if first.reference == second.reference else "--"
                ax.plot(sizes[i : i + 2], gaps[i : i + 2], dashes, color=colour, linewidth=1.3)
            for (rung, line), gap in zip(points, gaps, strict=True):
                spread = 100 * np.array(line.gaps)
                ax.vlines(
                    rung.size, spread.min(), spread.max(), color=colour, linewidth=4, alpha=0.35
                )
                fill = colour if rung.reference == "optimum" else "white"
                ax.plot([rung.size], [gap], "o", color=colour, markerfacecolor=fill, markersize=4.5)
        ax.set_title(ladder + (" (stand-in data)" if any(rung.caveat for rung in rungs) else ""))
        _gap_axis(ax)
        _size_axis(ax, "joint states")
        _mark_edge(ax, rungs)
    axes[0].set_ylabel("gap")
    handles = [Line2D([], [], color=_colour(agent), marker="o") for agent in names.values()]
    handles.append(Line2D([], [], color="black", linestyle=":"))
    told = {"structured": "structured (told the actions' effects)"}
    labels = [*(told.get(name, name) for name in names), "exact solution ends"]
    figure.legend(
        handles, labels, loc="outside lower center", ncols=min(5, len(axes) + 2), frameon=False
    )
    return figure


@styled
def training_figure(rungs: list[Rung]) -> Figure:
    figure, axes = panels(len(rungs), 4, 2.8, 2.3)
    legend = {}
    for ax, rung in zip(axes, rungs, strict=True):
        for line in rung.agents:
            for row in line.rows:
                steps, gaps = np.array(row.run.curve, float).reshape(-1, 2).T
                style = {"color": _colour(line.agent), "linewidth": 1, "markersize": 3}
                legend[line.name] = ax.plot(steps, 100 * gaps, "o-", **style)[0]
        ax.set(title=rung.title, xlabel="simulated steps", xscale="log")
        ax.xaxis.set_major_formatter(FuncFormatter(lambda x, _: f"{x / 1e6:g}M"))
        ax.xaxis.set_minor_formatter(FuncFormatter(lambda x, _: ""))
        _gap_axis(ax)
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
    _size_axis(ax, "states solved over")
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
