"""Bayes' rule for a `NoisyModel`, in plain NumPy. Beliefs are `[n, component, level]`."""

from typing import NamedTuple

import numpy as np

from cbm_envs.arrays import Array

SAME_BELIEF = 1e-5  # relatively; well above what showing a belief in single precision changes


class Forecast(NamedTuple):
    """What each reading of each component would mean."""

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
    """The law of the number failed, `[..., number]`, from each one's chance, `[..., component]`."""
    law = np.zeros((probabilities.shape[-1] + 1, *probabilities.shape[:-1]))
    law[0] = 1
    for i, probability in enumerate(np.moveaxis(probabilities, -1, 0)):
        moved = law[: i + 1] * probability
        law[: i + 1] -= moved
        law[1 : i + 2] += moved
    return np.moveaxis(law, 0, -1)
