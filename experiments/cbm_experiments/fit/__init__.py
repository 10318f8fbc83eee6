"""Fitting models to condition readings: a degradation process, or the interacting tubes."""

from cbm_experiments.fit.wear.fitting import PoorFitWarning, fit_wear
from cbm_experiments.fit.wear.result import WearFit

__all__ = ["PoorFitWarning", "WearFit", "fit_wear"]
