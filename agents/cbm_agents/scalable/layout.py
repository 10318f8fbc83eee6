"""A system's observations and actions as the networks see them."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from cbm_agents.agent import UnsuitableError
from cbm_agents.clock import CLOCK_LEVELS
from cbm_agents.scalable.embeddings import distinct
from cbm_agents.scalable.spaces import BELIEF_STEPS, Spaces
from cbm_envs.interface import Array
from cbm_envs.learning.features import LocalFeatures
from cbm_envs.runtime.compiler import compiled


@dataclass(frozen=True)
class Encoded:
    """A batch of observations, in which each distinct local observation is encoded once."""

    features: Tensor  # [row, feature]
    rows: Array  # [sample, component]

    def take(self, samples: Array) -> Self:
        return replace(self, rows=self.rows[samples])


class Layout:
    """The actor lists an action task by task, with an entry per component, and then the choices.

    Attributes:
        n: The number of components.
        tasks: The number of options of each task, such as replacing or inspecting a component.
            Option 0 does nothing.
        options: `[component, task]`, how many of these each component has.
        choices: The number of options of each shared entry, such as the inspection interval.
    """

    def __init__(self, spaces: Spaces, most_features: int) -> None:
        action, columns, highest = spaces.action, spaces.state.local, spaces.highest
        self.spaces, self.n = spaces, action.n_components
        self.options = spaces.action_sizes[action.own]
        self.tasks: list[int] = self.options.max(axis=0).tolist()
        self.choices: list[int] = spaces.action_sizes[action.shared].tolist()
        self._action_order = np.argsort(np.append(action.own.T, action.shared))
        if spaces.has_clock:  # which every component sees, as a shared entry
            columns = np.column_stack([columns, np.full(self.n, len(highest))])
            highest = np.append(highest, CLOCK_LEVELS - 1)
        self.features = LocalFeatures.of(columns, highest, most_features)
        self._scales = np.unique(self.features.tops, axis=0, return_inverse=True)[1].ravel()

    def encode(self, observations: Array) -> Encoded:
        kinds = np.broadcast_to(self._scales, (len(observations), self.n))
        features, rows, _ = self._encode(observations, kinds)
        return Encoded(torch.from_numpy(features), rows)

    def cost_units(self, observations: Array) -> Array:
        """The unit in which each sample's system states its costs, as far as that is shown."""
        return np.ones(len(observations))

    def _encode(self, observations: Array, kinds: Array) -> tuple[Array, Array, Array]:
        """The rows' features, each component's row, and where each row first occurs.

        Components share a row if their local observations and `kinds [sample, component]` agree.
        """
        levels, columns = self._levels(observations), self.features.columns
        firsts, rows = distinct(_keys(levels, columns, kinds).ravel())
        samples, owners = np.divmod(firsts, self.n)
        features = self.features.encode(levels[samples[:, None], columns[owners]], owners)
        return features, rows.reshape(-1, self.n), firsts

    def _levels(self, observations: Array) -> Array:
        """The state and any clock, as whole numbers."""
        state = observations[:, : len(self.spaces.highest)]
        if self.spaces.has_beliefs:
            levels = _rounded_roots(np.ascontiguousarray(state))
        else:
            levels = np.ascontiguousarray(state, np.int64)
        if self.spaces.has_clock:
            return np.column_stack([levels, observations[:, -1].astype(levels.dtype)])
        return levels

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
            "grades": np.array(BELIEF_STEPS if self.spaces.has_beliefs else 0, np.uint8),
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
def _keys(observations: Array, columns: Array, kinds: Array) -> Array:
    """A 64-bit key for each local observation and its kind. With many entries it is a hash."""
    keys = np.empty((len(observations), len(columns)), np.int64)
    for sample in range(len(observations)):
        for i in range(len(columns)):
            key = np.int64(kinds[sample, i])
            for j in range(columns.shape[1]):
                key = key * 2_000_003 + observations[sample, np.uint64(columns[i, j])]
            keys[sample, i] = key
    return keys
