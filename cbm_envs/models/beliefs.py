"""Distributions that follow from beliefs, which are `[n, component, level]`."""

from typing import NamedTuple

import numpy as np

from cbm_envs.arrays import Array

SAME_BELIEF = 1e-5  # relatively; well above what showing a belief in single precision changes


class Forecast(NamedTuple):
    """The probability of each reading of each component, and the posterior belief after it."""

    probabilities: Array  # [n, component, reading]
    beliefs: Array  # [n, component, reading, level]; zeros after an impossible reading

    def after(self, readings: Array) -> Array:
        """The beliefs that follow `readings`, `[n, component]`."""
        return np.take_along_axis(self.beliefs, readings[..., None, None], axis=2)[:, :, 0]

    def recognise(self, beliefs: Array) -> Array:
        """The likeliest reading that leads to `beliefs`, `[n, component]`, or -1 if none does."""
        fits = np.isclose(self.beliefs, beliefs[:, :, None], SAME_BELIEF, 1e-20).all(axis=-1)
        return np.where(fits.any(axis=-1), (fits * self.probabilities).argmax(axis=-1), -1)


def count_failed(probabilities: Array) -> Array:
    """The Poisson binomial distribution `[..., number]` of failures `[..., component]`."""
    counts = np.zeros((probabilities.shape[-1] + 1, *probabilities.shape[:-1]))
    counts[0] = 1
    for i, probability in enumerate(np.moveaxis(probabilities, -1, 0)):
        moved = counts[: i + 1] * probability
        counts[: i + 1] -= moved
        counts[1 : i + 2] += moved
    return np.moveaxis(counts, 0, -1)
