"""The picture of a fitted chain: the observed and the fitted share of each level, by age."""

import numpy as np
from matplotlib.figure import Figure

from cbm_envs.interface import Array
from cbm_experiments.fit.markov.estimation import Estimate
from cbm_experiments.reports.drawing import panels, styled

N_BINS, MIN_RATINGS = 16, 10
FITTED, SEEN = "#0072b2", "#444444"


def shares_by_age(found: Estimate) -> tuple[Array, Array, Array, Array]:
    """For each bin of ages: its mean, its number of ratings, and both shares `[bin, level]`."""
    histories = found.histories
    ages, n = histories.ages, len(histories.levels)
    edges = np.linspace(ages.min(), np.quantile(ages, 0.995), N_BINS)
    bins = np.unique(np.searchsorted(edges, ages), return_inverse=True)[1]
    sizes = np.bincount(bins)
    seen = np.bincount(bins * n + histories.records.value, minlength=len(sizes) * n).reshape(-1, n)
    fitted = np.column_stack([np.bincount(bins, x) for x in _forecasts(found).T])
    return np.bincount(bins, ages) / sizes, sizes, seen / sizes[:, None], fitted / sizes[:, None]


def _forecasts(found: Estimate) -> Array:
    """The distribution of each rating, given only the first of its run and that the run lasted.

    Repairs end runs mostly at bad levels, which are therefore rarer than the chain alone predicts.
    So each step keeps, of each level, the share of intervals from it that held no improvement.
    """
    histories = found.histories
    n, level, ends = len(histories.levels), histories.records.value, histories.ends
    lasted = histories.counts.sum(axis=1) + 1e-9
    lasted /= lasted + np.bincount(level[histories.improved - 1], minlength=n)
    forecasts, place = np.eye(n)[level], ends - histories.run_starts[ends]
    order = np.argsort(place, kind="stable")
    # The second ratings of all runs, then the third, in batches that bound the memory.
    cuts = np.union1d(np.flatnonzero(np.diff(place[order])) + 1, range(0, len(ends), 20_000))
    for at in np.split(order, cuts[1:].astype(int)):
        before = forecasts[ends[at] - 1] * lasted
        after = np.einsum("ri,rij->rj", before, found.matrices[found.likelihood.which[at]])
        forecasts[ends[at]] = after / after.sum(axis=1, keepdims=True)
    return np.asarray(forecasts)


@styled
def markov_figure(found: Estimate, title: str) -> Figure:
    histories = found.histories
    labels, n = histories.records.labels, len(histories.levels)
    ages, sizes, seen, fitted = shares_by_age(found)
    shown = sizes >= min(MIN_RATINGS, np.median(sizes))
    errors = 1.96 * np.sqrt((fitted * (1 - fitted)).clip(0) / sizes[:, None])
    figure, axes = panels(n, 3 if n in (3, 5, 6, 9) else 4, 2.6, 2.2)
    for i, ax in enumerate(axes):
        line, error = fitted[shown, i], errors[shown, i]
        band = np.clip([line - error, line + error], 0, 1)
        ax.fill_between(ages[shown], *band, color=FITTED, alpha=0.2, linewidth=0, label="95% band")
        ax.plot(ages[shown], line, color=FITTED, label="fitted")
        ax.plot(ages[shown], seen[shown, i], "o", color=SEEN, markersize=3, label="observed")
        ax.set(title=histories.levels[i][:30], ylim=(0, None))
        ax.yaxis.set_major_formatter(lambda share, _: f"{100 * share:.3g}%")
        ax.locator_params(nbins=5)
    axes[0].legend(frameon=False, fontsize=8, reverse=True)
    age = (
        "age" if histories.times_are_ages else "age, from a unit's first rating or last improvement"
    )
    figure.supxlabel(f"{age} ({labels.time_unit or labels.time[:30]})", fontsize=9)
    figure.supylabel("share of ratings", fontsize=9)
    figure.suptitle(title)
    return figure
