"""The picture of a fitted process: the paths, the rate by age, and a Q-Q plot of the increments."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from cbm_envs.interface import Array
from cbm_envs.processes.process import DIRECTIONS
from cbm_experiments.fit.wear.checks import Residuals
from cbm_experiments.reports.drawing import panels, styled

MAX_LIVES, MAX_POINTS, N_BINS = 60, 400, 10
FITTED, SEEN = "#0072b2", "#666666"


@styled
def wear_figure(residuals: Residuals, title: str) -> Figure:
    figure, axes = panels(3, 3, 3.6, 3)
    labels = residuals.paths.records.labels
    unit = labels.time_unit or labels.time[:30]
    _paths(axes[0], residuals)
    axes[0].set(title="Paths", xlabel=f"age ({unit})", ylabel=labels.value[:40])
    _rates(axes[1], residuals)
    axes[1].set(title="Rate by age", xlabel=f"age ({unit})", ylabel="wear per unit of time")
    _scores(axes[2], residuals)
    axes[2].set(title="Increments, as normal scores", xlabel="fitted", ylabel="observed")
    for ax in axes:
        ax.locator_params(nbins=5)
    figure.suptitle(title)
    return figure


def _paths(ax: Any, residuals: Residuals) -> None:
    paths, best = residuals.paths, residuals.best
    sign, ages = DIRECTIONS[paths.direction], paths.since_begin(paths.records.time)
    edges = np.append(np.flatnonzero(paths.begins), len(ages))
    shown = np.unique(np.linspace(0, len(edges) - 2, MAX_LIVES).astype(int))
    for life in shown:
        at = np.unique(np.linspace(edges[life], edges[life + 1] - 1, MAX_POINTS).astype(int))
        (line,) = ax.plot(ages[at], sign * paths.records.value[at], color=SEEN, linewidth=0.5)
    n_lives = len(edges) - 1
    line.set_label("readings" if len(shown) == n_lives else f"{len(shown)} of {n_lives:,} lives")
    times = np.linspace(0, ages.max(), 81)[1:]
    first = np.median(paths.records.value[paths.begins])
    band = (sign * (first + _quantile(residuals, times, p)) for p in (0.025, 0.975))
    ax.fill_between(times, *band, color=FITTED, alpha=0.2, linewidth=0, label="95% of fitted paths")
    ax.plot(times, sign * (first + best.rate * times), color=FITTED, label="fitted mean")
    ax.legend(frameon=False, fontsize=8, loc="upper left" if sign > 0 else "lower left")


def _quantile(residuals: Residuals, times: Array, probability: float) -> Array:
    from scipy.optimize import brentq

    def one(k: Any) -> Any:  # Markov's inequality gives the upper end
        return brentq(
            lambda x: residuals.distribution.below(k, x) - probability, 0, k / (1 - probability)
        )

    return np.array([one(k) * residuals.best.scale for k in residuals.best.shape * times])


def _rates(ax: Any, residuals: Residuals) -> None:
    paths, best = residuals.paths, residuals.best
    edges = np.unique(np.quantile(residuals.ages, np.arange(1, N_BINS) / N_BINS, method="lower"))
    which = np.unique(np.searchsorted(edges, residuals.ages), return_inverse=True)[1]
    spans = np.bincount(which, paths.gaps)
    ages, rates = (
        np.bincount(which, x) / spans for x in (residuals.ages * paths.gaps, paths.increments)
    )
    runs = np.bincount(which, np.append(True, (np.diff(which) != 0) | (np.diff(paths.ends) > 1)))
    errors = np.sqrt(best.variance * spans + 2 * residuals.error * runs) / spans
    ax.errorbar(ages, rates, 1.96 * errors, fmt="o", color=SEEN, markersize=3, linewidth=0.8)
    ax.axhline(best.rate, color=FITTED)
    ax.set_ylim(min(0, ax.get_ylim()[0]), 1.1 * ax.get_ylim()[1])


def _scores(ax: Any, residuals: Residuals) -> None:
    from scipy.special import ndtri

    ranks = np.sort(residuals.ranks())
    expected = ndtri((np.arange(len(ranks)) + 0.5) / len(ranks))
    ax.plot(expected, ndtri(ranks.clip(1e-6, 1 - 1e-6)), ".", color=SEEN, markersize=3)
    ax.plot(expected[[0, -1]], expected[[0, -1]], color=FITTED)
