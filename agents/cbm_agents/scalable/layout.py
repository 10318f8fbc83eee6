"""Which entries of an observation and of an action belong to which component."""

from typing import NamedTuple

import numpy as np
import torch
from gymnasium.spaces import Box, MultiDiscrete
from torch import Tensor

from cbm_agents.agent import UnsuitableError
from cbm_agents.scalable.embeddings import distinct
from cbm_envs.interface import Array, ComponentModel, NoisyModel, System
from cbm_envs.runtime.compiler import compiled

GRADES = 24  # a belief's roots are rounded to this many steps, so that beliefs too are few


class Seen(NamedTuple):
    """A batch of observations, with each distinct reading of a component once."""

    features: Tensor  # [reading, feature]
    rows: Array  # [sample, component]: the reading

    def take(self, samples: Array) -> "Seen":
        return Seen(self.features, self.rows[samples])


class Layout:
    """The spaces, and the number of components: all that the agent is told about a system.

    Both spaces hold blocks of one entry per component, and then any entries of the whole system.
    Beliefs come component by component instead.

    tasks: the number of options in each block of the action, such as replacing or inspecting.
        Option 0 does nothing.
    choices: the number of options in each entry after those, such as a wait.
    """

    def __init__(self, system: System, n_ramps: int) -> None:
        if not isinstance(system.cached_model, ComponentModel | NoisyModel):
            raise UnsuitableError(
                "scalable shares its weights across components, and this system is not made of "
                "them. Use ppo"
            )
        self.n = n = len(system.cached_model.components)
        sizes, actions = (
            system.cached_simulator.observation_sizes,
            system.cached_simulator.action_sizes.tolist(),
        )
        space = system.cached_simulator.observation_space()
        self._beliefs = isinstance(space, Box)
        whole = isinstance(space, MultiDiscrete) and len(sizes) >= n
        probabilities = space == Box(0, 1, sizes.shape, np.float32) and len(sizes) % n == 0
        if not (whole or probabilities) or len(actions) < n or len(set(actions[:n])) > 1:
            raise UnsuitableError(
                f"scalable cannot tell which entries of {space} and {system.cached_simulator.action_space()} "
                f"belong to each of the {n} components"
            )
        n_tasks = 2 if actions == [2] * 2 * n else 1
        self.tasks: list[int] = actions[: n * n_tasks : n]
        self.choices: list[int] = actions[n * n_tasks :]

        own, shared = np.split(np.arange(len(sizes)), [len(sizes) // n * n])
        own = own.reshape(n, -1) if self._beliefs else own.reshape(-1, n).T
        self._columns = np.hstack([own, np.tile(shared, (n, 1))])  # [component, entry]
        self._tops = np.maximum(np.where(self._beliefs, GRADES, sizes - 1)[self._columns], 1)
        self._scales = np.unique(self._tops, axis=0, return_inverse=True)[1].ravel()
        counts = np.minimum(self._tops.max(axis=0), n_ramps)
        self._entries = np.repeat(np.arange(len(counts)), counts)  # of each ramp
        self._slopes = counts[self._entries].astype(np.float32)
        self._starts = np.concatenate([np.arange(count, dtype=np.float32) for count in counts])
        self.n_features = len(self._entries) + 2 * len(counts)

    def see(self, observations: Array) -> Seen:
        if self._beliefs:  # roots spread out the small chances, on which decisions turn
            observations = _graded(observations)
        firsts, rows = distinct(_keys(observations, self._columns, self._scales).ravel())
        samples, owners = np.divmod(firsts, self.n)
        levels = observations[samples[:, None], self._columns[owners]]
        shares = (levels / self._tops[owners]).astype(np.float32)
        # Ramps know that levels are ordered. The two ends, new and failed, often stand apart.
        thermometer = np.clip(shares[:, self._entries] * self._slopes - self._starts, 0, 1)
        features = np.hstack([2 * thermometer - 1, shares == 0, shares == 1])
        return Seen(torch.from_numpy(features), rows.reshape(-1, self.n))

    def to_arrays(self) -> dict[str, Array]:
        return {
            "grades": np.array(GRADES if self._beliefs else 0, np.uint8),
            "columns": self._columns,
            "tops": self._tops,
            "entries": self._entries,
            "slopes": self._slopes,
            "starts": self._starts,
            "n_options": np.array(self.tasks),
            "n_choices": np.array(len(self.choices)),
        }


@compiled
def _graded(beliefs: Array) -> Array:
    grades = np.empty(beliefs.shape, np.uint8)
    for sample in range(len(beliefs)):
        for j in range(beliefs.shape[1]):
            grades[sample, j] = np.int32(np.sqrt(beliefs[sample, j]) * GRADES + 0.5)
    return grades


@compiled
def _keys(observations: Array, columns: Array, scales: Array) -> Array:
    """A number of 64 bits for each reading, on its component's scale. With many entries, a hash."""
    keys = np.empty((len(observations), len(columns)), np.int64)
    for sample in range(len(observations)):
        for i in range(len(columns)):
            key = np.int64(scales[i])
            for j in range(columns.shape[1]):
                key = key * 2_000_003 + observations[sample, np.uint64(columns[i, j])]
            keys[sample, i] = key
    return keys
