"""The picture of a fit."""

import numpy as np
from matplotlib.figure import Figure

from cbm_experiments.fit.regression import TubeFit
from cbm_experiments.reports.drawing import panels, styled

MAX_POINTS = 2_000


@styled
def fit_figure(fits: list[TubeFit]) -> Figure:
    figure, axes = panels(2 * len(fits), 2, 4, 2.6)
    for found, own, shared in zip(fits, axes[::2], axes[1::2], strict=True):
        record, every = found.record, -(-len(found.ages) // MAX_POINTS)
        own.plot(found.ages[::every], found.own_rates[::every], ".", color="#aaaaaa", markersize=2)
        ends = np.array([0, found.ages.max()])
        own.plot(ends, record["rate"] + record["age_slope"] * ends, color="#0072b2")
        own.set(title=f"{record['name']}: own rate", xlabel="age (days)", ylabel="Pa per day")
        (knots, curve), error = np.array(record["interaction"]), record["interaction_error"]
        low, high = (curve + sign * 1.96 * np.array(error) for sign in (-1, 1))
        shared.fill_between(knots, low, high, color="#0072b2", alpha=0.2, linewidth=0)
        shared.plot(knots, curve, color="#0072b2")
        shared.errorbar(
            *found.bins[:2], 1.96 * found.bins[2], fmt=".", color="#888888", linewidth=0.5
        )
        shared.set(
            title=f"{record['name']}: interaction, with 95% band",
            xlabel="mean pressure of the other tubes (Pa)",
            ylabel="extra Pa per day",
        )
    return figure
