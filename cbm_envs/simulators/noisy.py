"""The simulator of any `NoisyModel`. Its step and its belief filter are in `noisy_step`."""

from typing import Any

import numpy as np
from gymnasium import spaces

from cbm_envs.arrays import Array
from cbm_envs.models.noisy import NOTHING, NoisyModel
from cbm_envs.simulators.base import NoiseDrivenSimulator, as_array
from cbm_envs.simulators.noisy_step import DROPPED, UNDRAWN, known_length, step

SUM_TOLERANCE = 1e-4  # of a belief that a user gives


class NoisySimulator(NoiseDrivenSimulator):
    """A state is a row of all beliefs, then the true levels, the last readings, the last actions.

    Beliefs are shown as float32, `[component * level]`, and their `observation_sizes` are 0.
    """

    takes_bytes = True

    def __init__(self, model: NoisyModel) -> None:
        self.model, pomdp = model, model.stacked
        self.n, self.n_levels = n, _ = pomdp.start.shape
        self._noise_shape = n, 2  # for the next level, and for its reading
        self._lengths = tuple(map(known_length, pomdp.readings.shape[-2:]))
        width = pomdp.start.size
        self._beliefs, self._levels = slice(width), slice(width, width + n)
        self.action_sizes = np.full(n, 3)
        self._shown, self.observation_sizes = {
            "belief": (self._beliefs, np.zeros(width, np.int64)),
            "state": (self._levels, np.array(model.sizes)),
            "readings": (slice(width + n, None), np.repeat([model.no_reading + 1, 3], n)),
        }[model.observe]
        self._dtype = np.float32 if model.observe == "belief" else np.int64
        self.parts = ("setup", "repair", "inspection", "penalty")
        if pomdp.running.any():
            self.parts += ("running",)
        self.counts, self.limited = ("dropped",) * bool(model.capacity), model.capacity_binds
        penalties = model.penalties[: model.worst_count + 1]
        failed = np.broadcast_to(pomdp.failed[:, None], pomdp.action_costs.shape)
        by_level = np.stack([pomdp.action_costs, pomdp.running, failed], axis=-1)
        shared = np.array(
            [model.setup_cost, model.capacity or n, len(penalties), *penalties], float
        )
        self.tables = pomdp.transitions[None], pomdp.readings[None], by_level[None], shared[None]

    def start(self, n: int) -> Array:
        """Hidden levels are drawn by the first step. Levels in view are their likeliest."""
        start = self.model.stacked.start
        if self.model.hidden:
            return self._state_from(np.broadcast_to(start, (n, *start.shape)), UNDRAWN)
        return self.restore(np.tile(start.argmax(axis=1), (n, 1)))

    def draw_start(self, n: int, rng: np.random.Generator) -> Array:
        totals = self.model.stacked.start.cumsum(axis=1)
        levels = (totals / totals[:, -1:] <= rng.random((n, self.n, 1))).sum(axis=-1)
        state = self.start(n) if self.model.hidden else self.restore(levels)
        state[:, self._levels] = levels
        return state

    def observe(self, state: Array) -> Array:
        return state[:, self._shown].astype(self._dtype)

    def restore(self, observations: Array) -> Array:
        if self.model.observe == "readings":
            raise ValueError(
                "the last readings do not tell the state. Use observe='belief' or 'state'"
            )
        if self.model.observe == "state":
            return self._state_from(np.eye(self.n_levels)[observations.astype(int)], observations)
        beliefs = observations.reshape(-1, self.n, self.n_levels).astype(float)
        return self._state_from(beliefs / beliefs.sum(axis=-1, keepdims=True), UNDRAWN)

    def beliefs(self, state: Array) -> Array:
        """The probability of each level given all readings so far, `[n, component, level]`."""
        return state[:, self._beliefs].reshape(len(state), self.n, self.n_levels)

    def levels(self, state: Array) -> Array:
        """The true levels, `[n, component]`."""
        return state[:, self._levels].astype(np.int64)

    def last_step(self, state: Array) -> tuple[Array, Array]:
        """The last readings and the last actions, each `[n, component]`."""
        readings, actions = np.hsplit(state[:, self._levels.stop :].astype(np.int64), 2)
        return readings, actions

    def advance(
        self, state: Array, actions: Array, noise: Array, tables: Any, variants: Any
    ) -> Array:
        outcome = step(state, actions, noise, variants, *self._lengths, *tables)
        if self.counts:
            outcome[2 + len(self.parts)] = outcome[DROPPED]
        return outcome[: 2 + len(self.parts) + len(self.counts)]

    def feasible(self, observations: Array, actions: Array) -> Array:
        return self.model.within_capacity(actions).astype(actions.dtype)

    def observation_space(self) -> spaces.Space[Any]:
        if self.model.observe == "belief":
            return spaces.Box(0, 1, self.observation_sizes.shape, np.float32)
        return super().observation_space()

    def check_observations(self, observations: Any) -> tuple[Array, bool]:
        if self.model.observe != "belief":
            return super().check_observations(observations)
        given, width = as_array(observations), len(self.observation_sizes)
        if given.dtype.kind in "iuf" and given.ndim in (1, 2) and given.shape[-1] == width:
            beliefs = given.reshape(-1, self.n, self.n_levels)
            exists = np.arange(self.n_levels) < np.array(self.model.sizes)[:, None]
            good = ((beliefs >= 0) & (beliefs <= exists)).all(axis=(1, 2))
            good &= (abs(np.einsum("nix->ni", beliefs.clip(0, 1)) - 1) < SUM_TOLERANCE).all(axis=1)
            if good.all():
                return given.reshape(-1, width).astype(np.float32), given.ndim == 1
            given = beliefs[good.argmin()].ravel()
        raise ValueError(
            f"observation {given} is not a belief: {self.n_levels} probabilities that sum to 1 "
            f"for each of {self.n} components, in one row"
        )

    def _state_from(self, beliefs: Array, levels: Any) -> Array:
        state = np.full((len(beliefs), self._levels.stop + 2 * self.n), float(NOTHING))
        state[:, self._beliefs] = beliefs.reshape(len(beliefs), self._levels.start)
        state[:, self._levels] = levels
        state[:, self._levels.stop : -self.n] = self.model.no_reading
        return state
