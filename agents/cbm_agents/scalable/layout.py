"""A system's observations and actions as the networks see them, from its `space_layout`."""

from typing import NamedTuple

import numpy as np
import torch
from gymnasium.spaces import Box, MultiDiscrete
from torch import Tensor

from cbm_agents.agent import UnsuitableError
from cbm_agents.scalable.embeddings import distinct
from cbm_envs.interface import Array, Entries, System
from cbm_envs.learning.features import LocalFeatures
from cbm_envs.runtime.compiler import compiled

# A belief is given as the square roots of its probabilities, which spread out small values. These
# are rounded to this many steps, so that a batch holds few distinct beliefs too.
BELIEF_STEPS = 24


class Encoded(NamedTuple):
    """A batch of observations, in which each distinct local observation is encoded once."""

    features: Tensor  # [row, feature]
    rows: Array  # [sample, component]

    def take(self, samples: Array) -> "Encoded":
        return Encoded(self.features, self.rows[samples])


class Layout:
    """The spaces and which of their entries belong to which component: all that the agent knows.

    The actor lists an action task by task, with an entry per component, and then the choices.

    Attributes:
        n: The number of components.
        tasks: The number of options of each task, such as replacing or inspecting a component.
            Option 0 does nothing.
        options: `[component, task]`, how many of these each component has.
        choices: The number of options of each shared entry, such as the inspection interval.
    """

    def __init__(self, system: System, most_features: int) -> None:
        simulator, (observation, action, *_) = system.cached_simulator, system.space_layout
        if not system.cached_model.ordered_levels:
            raise UnsuitableError(
                "scalable is not applicable: it reads levels of wear, and the states of a table "
                "are mere labels. Use ppo"
            )
        if not action.n_components:  # a single unit, whose action begins with its replacement
            observation = Entries(1, np.zeros_like(observation.component))
            action = Entries.in_blocks(1, 1, len(action.component))
        self.n = action.n_components
        sizes, space = simulator.observation_sizes, simulator.observation_space()
        self._beliefs = space == Box(0, 1, sizes.shape, np.float32)
        self.options = simulator.action_sizes[action.own]
        by_component = observation.own.size and self.options.size
        if not (by_component and (self._beliefs or isinstance(space, MultiDiscrete))):
            raise UnsuitableError(
                f"scalable is not applicable: it cannot tell which entries of {space} and "
                f"{simulator.action_space()} belong to each of the {self.n} components"
            )
        self.tasks: list[int] = self.options.max(axis=0).tolist()
        self.choices: list[int] = simulator.action_sizes[action.shared].tolist()
        self._action_order = np.argsort(np.append(action.own.T, action.shared))
        highest = np.where(self._beliefs, BELIEF_STEPS, sizes - 1)
        self.features = LocalFeatures.of(observation.local, highest, most_features)
        self._scales = np.unique(self.features.tops, axis=0, return_inverse=True)[1].ravel()

    def encode(self, observations: Array) -> Encoded:
        if self._beliefs:
            observations = _rounded_roots(observations)
        columns = self.features.columns
        firsts, rows = distinct(_keys(observations, columns, self._scales).ravel())
        samples, owners = np.divmod(firsts, self.n)
        features = self.features.encode(observations[samples[:, None], columns[owners]], owners)
        return Encoded(torch.from_numpy(features), rows.reshape(-1, self.n))

    def for_env(self, actions: Array) -> Array:
        """The actor's `actions`, with their entries in the order of the action space."""
        return actions.take(self._action_order, axis=1)

    def to_arrays(self) -> dict[str, Array]:
        if (self.options != self.tasks).any():
            raise UnsuitableError(
                "scalable cannot be stored as a reference policy: the components have unequal "
                "numbers of repairs"
            )
        return self.features._asdict() | {
            "grades": np.array(BELIEF_STEPS if self._beliefs else 0, np.uint8),
            "n_options": np.array(self.tasks),
            "n_choices": np.array(len(self.choices)),
            "action_order": self._action_order,
        }


@compiled
def _rounded_roots(beliefs: Array) -> Array:
    roots = np.empty(beliefs.shape, np.uint8)
    for sample in range(len(beliefs)):
        for j in range(beliefs.shape[1]):
            roots[sample, j] = np.int32(np.sqrt(beliefs[sample, j]) * BELIEF_STEPS + 0.5)
    return roots


@compiled
def _keys(observations: Array, columns: Array, scales: Array) -> Array:
    """A 64-bit key for each local observation and its scale. With many entries it is a hash."""
    keys = np.empty((len(observations), len(columns)), np.int64)
    for sample in range(len(observations)):
        for i in range(len(columns)):
            key = np.int64(scales[i])
            for j in range(columns.shape[1]):
                key = key * 2_000_003 + observations[sample, np.uint64(columns[i, j])]
            keys[sample, i] = key
    return keys
