"""The figure of standings on a suite."""

import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import PercentFormatter

from cbm_experiments.reports.drawing import panels, styled
from cbm_experiments.reports.gap_axes import GAP, GAP_TO_BOUND, colours, gap_axis, steps_axis
from cbm_experiments.reports.ranking import NOT_RANKED
from cbm_experiments.reports.rows import MODEL_FREE
from cbm_experiments.reports.standings import Standing
from cbm_experiments.studies.curves import FIRST_MARK
from cbm_experiments.suites.aggregates import profile

Styles = list[tuple[Standing, dict[str, Any]]]


@styled
def suite_figure(found: list[Standing]) -> Figure:
    """Only model-free agents have solid lines."""
    figure, (means, profiles, curves) = panels(3, 3, 3.6, 3.0)
    # An agent of ours that was run again takes another colour than its shipped results.
    ours = {x.agent for x in found if x.shipped}
    keys = [x.agent + " again" * (x.agent in ours and not x.shipped) for x in found]
    palette = colours(keys)
    styles: Styles = [
        (x, {"color": palette[key], "linestyle": "-" if x.kind == MODEL_FREE else "--"})
        for x, key in zip(found, keys, strict=True)
    ]
    _draw_means(means, styles)
    _draw_profiles(profiles, styles)
    _draw_curves(curves, styles)
    if found[0].suite.version > 1:
        means.set_xlabel(GAP_TO_BOUND)
        profiles.set_xlabel(GAP_TO_BOUND)
    handles = [Line2D([], [], label=_label(x), **style) for x, style in styles]
    ncols = 5 if len(handles) == 5 and not ours else 3
    figure.legend(handles=handles, loc="outside lower center", ncols=ncols, frameon=False)
    return figure


def _label(standing: Standing) -> str:
    return f"{standing.name}: {standing.kind}" + ", over budget" * standing.is_over_budget


def _draw_means(ax: Any, styles: Styles) -> None:
    gap_axis(ax, [gap for x, _ in styles for gap in (x.mean, *(x.interval or ()))], "x")
    edge = ax.get_xlim()[1]
    for place, (x, style) in enumerate(styles):
        if x.mean == math.inf:
            why = "too few results" if x.is_ranked else NOT_RANKED
            ax.text(edge, place, why, ha="right", va="center", color=style["color"])
            continue
        ends = np.minimum(100 * np.array(x.interval or (x.mean, x.mean)), edge)
        ax.hlines(place, *ends, color=style["color"], linewidth=8, alpha=0.35)
        ax.plot([100 * x.mean], [place], "o", color=style["color"], markersize=5)
    ax.set_yticks(range(len(styles)), [x.name for x, _ in styles])
    ax.set(title="Interquartile mean, 95% interval", xlabel=GAP, ylim=(len(styles) - 0.5, -0.5))


def _draw_profiles(ax: Any, styles: Styles) -> None:
    gap_axis(ax, [gap for x, _ in styles for gap in x.gaps.flat], "x")
    for x, style in styles:
        limits = np.sort([*np.divide(ax.get_xlim(), 100), *x.gaps[np.isfinite(x.gaps)]])
        ax.step(100 * limits, profile(x.gaps, limits), where="post", **style)
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.set(title="Performance profile", xlabel=GAP, ylabel="runs within it", ylim=(-0.02, 1.02))


def _draw_curves(ax: Any, styles: Styles) -> None:
    shown = []
    for x, style in styles:
        if x.is_rule:
            shown.append(x.mean)
            if x.mean < math.inf:
                ax.axhline(100 * x.mean, **style)
        else:
            steps, gaps = np.array(x.curve(), float).reshape(-1, 2).T
            shown += gaps.tolist()
            ax.plot(steps, 100 * gaps, marker="o", markersize=3, **style)
    gap_axis(ax, shown)
    suite = styles[0][0].suite
    steps_axis(ax, logarithmic := suite.version > 1)
    first = min(FIRST_MARK, suite.steps / 10) / 1.2 if logarithmic else 0
    ax.set_xlim(first, (1.2 if logarithmic else 1.05) * max(suite.steps, ax.dataLim.x1))
    ax.set(title="Gap against steps", ylabel="interquartile mean")
