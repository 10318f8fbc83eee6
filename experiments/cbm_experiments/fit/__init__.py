"""Fitting models to condition readings: a degradation process, a Markov chain, or the tubes."""

from cbm_experiments.fit.markov.fitting import fit_markov
from cbm_experiments.fit.markov.result import MarkovFit
from cbm_experiments.fit.wear.fitting import PoorFitWarning, fit_wear
from cbm_experiments.fit.wear.result import WearFit

__all__ = ["MarkovFit", "PoorFitWarning", "WearFit", "fit_markov", "fit_wear"]
