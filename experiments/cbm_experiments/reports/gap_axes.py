"""The axes and colours of all plots of gaps."""

import itertools
import math
from collections.abc import Iterable
from typing import Any

from matplotlib.ticker import EngFormatter, FuncFormatter, MaxNLocator, NullLocator

from cbm_experiments.reports.rows import BEST_RULE

GAP, GAP_TO_BOUND = "gap to the optimum or best known", "gap to the optimum or lower bound"
# Okabe and Ito's colours, then Tol's, which readers who are colour-blind can tell apart.
OURS = {
    BEST_RULE: "#777777",
    "dqn": "#e69f00",
    "ppo": "#d55e00",
    "scalable": "#009e73",
    "structured": "#0072b2",
}
OTHERS = ("#aa4499", "#000000", "#56b4e9", "#999933", "#882255", "#332288")
BAND = "#d5d0e8"


def colours(names: Iterable[str]) -> dict[str, str]:
    """A colour per policy. The built-in policies have the same one in every figure."""
    given, spare = dict.fromkeys(names), itertools.cycle(OTHERS)
    ours = {name: colour for name, colour in OURS.items() if name in given}
    return ours | {name: next(spare) for name in given if name not in OURS}


def gap_axis(ax: Any, gaps: Iterable[float], which: str = "y") -> None:
    """In per cent, with room for `gaps`: linear within 1% of zero, and logarithmic beyond."""
    finite = [0, *(100 * gap for gap in gaps if math.isfinite(gap))]
    getattr(ax, f"set_{which}scale")("symlog", linthresh=1, linscale=0.8)
    getattr(ax, f"set_{which}lim")(1.3 * min(finite) - 0.1, max(10, 1.4 * max(finite)))
    axis = getattr(ax, f"{which}axis")
    axis.set_major_formatter(FuncFormatter(lambda gap, _: f"{gap:g}%"))
    axis.set_minor_locator(NullLocator())
    (ax.axhline if which == "y" else ax.axvline)(0, color="black", linewidth=0.6, zorder=1.8)
    ax.grid(axis=which, color="#e6e6e6")


def draw_band(ax: Any, bracket_width: float, left: float, right: float) -> None:
    """Shade where the optimum may be. Without a lower bound, hatch to the edge of the plot."""
    depth = max(-100 * bracket_width, ax.get_ylim()[0])
    style = {"facecolor": BAND, "edgecolor": "white", "hatch": "///" * (bracket_width == math.inf)}
    ax.fill_between([left, right], depth, 0, linewidth=0, zorder=0, **style)


def steps_axis(ax: Any, logarithmic: bool = False) -> None:
    ax.set_xlabel("steps")
    if logarithmic:
        ax.set_xscale("log")
        ax.xaxis.set_minor_locator(NullLocator())
    else:
        ax.set_xlim(left=0)
        ax.xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))
    ax.xaxis.set_major_formatter(EngFormatter(sep=""))
