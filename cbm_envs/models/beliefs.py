"""Bayes' rule for a `NoisyModel`, in plain NumPy. Beliefs are `[n, component, level]`."""

from typing import NamedTuple

import numpy as np

from cbm_envs.arrays import Array
from cbm_envs.models.noisy import NOTHING, NoisyModel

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


def forecast(model: NoisyModel, beliefs: Array, actions: Array) -> Forecast:
    """The next readings and beliefs, after `actions` `[n, component]`."""
    laws, at = model.stacked, (np.arange(len(model.sizes)), actions.astype(np.int64))
    ahead = np.einsum("nix,nixy->niy", beliefs, laws.moves[at])
    joint = ahead[:, :, None] * laws.readings[at].swapaxes(-1, -2)
    probabilities = joint.sum(axis=-1)
    return Forecast(probabilities, joint / np.where(probabilities > 0, probabilities, 1)[..., None])


def count_failed(probabilities: Array) -> Array:
    """The law of the number failed, `[..., number]`, from each one's chance, `[..., component]`."""
    law = np.zeros((probabilities.shape[-1] + 1, *probabilities.shape[:-1]))
    law[0] = 1
    for i, probability in enumerate(np.moveaxis(probabilities, -1, 0)):
        moved = law[: i + 1] * probability
        law[: i + 1] -= moved
        law[1 : i + 2] += moved
    return np.moveaxis(law, 0, -1)


def expected_penalty(model: NoisyModel, beliefs: Array) -> Array:
    return np.asarray(count_failed((beliefs * model.stacked.failed).sum(-1)) @ model.penalties)


def expected_cost(model: NoisyModel, beliefs: Array, actions: Array) -> Array:
    """The cost of a step."""
    own = model.stacked.costs[np.arange(len(model.sizes)), actions.astype(np.int64)]
    setup = model.setup_cost * (actions != NOTHING).any(axis=1)
    return np.asarray((own * beliefs).sum(axis=(1, 2)) + setup + expected_penalty(model, beliefs))
