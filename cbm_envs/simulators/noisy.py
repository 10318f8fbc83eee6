"""The compiled simulator of any `NoisyModel`, with its belief filter."""

from typing import Any

import numpy as np
from gymnasium import spaces

from cbm_envs.arrays import Array
from cbm_envs.models.noisy import INSPECT, NOTHING, REPAIR, NoisyModel
from cbm_envs.runtime.compiler import compiled_in_place, inlined
from cbm_envs.simulators.base import NoiseDrivenSimulator, as_array

UNDRAWN = -1  # a level that is still to be drawn from its belief
NEGLIGIBLE = 1e-30  # smaller chances become 0, before they turn denormal and slow everything down
SUM_TOLERANCE = 1e-4  # of a belief that a user gives
# Rows of a step's outcome.
COST, DURATION, SETUP, REPAIRS, INSPECTIONS, PENALTY, RUNNING = range(7)


class NoisySimulator(NoiseDrivenSimulator):
    """A state is a row of all beliefs, then the true levels, the last readings, the last actions.

    Beliefs are shown as float32, `[component * level]`, and their `observation_sizes` are 0.
    """

    def __init__(self, model: NoisyModel) -> None:
        self.model, laws = model, model.stacked
        self.n, self.n_levels = n, _ = laws.start.shape
        self._noise_shape = n, 2  # for the next level, and for its reading
        width = laws.start.size
        self._beliefs, self._levels = slice(width), slice(width, width + n)
        self.action_sizes = np.full(n, 3)
        self._shown, self.observation_sizes = {
            "belief": (self._beliefs, np.zeros(width, np.int64)),
            "state": (self._levels, np.array(model.sizes)),
            "readings": (slice(width + n, None), np.repeat([model.no_reading + 1, 3], n)),
        }[model.observe]
        self._dtype = np.float32 if model.observe == "belief" else np.int64
        self.parts = ("setup", "repair", "inspection", "penalty")
        if laws.running.any():
            self.parts += ("running",)
        penalties = model.penalties[: model.worst_count + 1]
        failed = np.broadcast_to(laws.failed[:, None], laws.prices.shape)
        by_level = np.stack([laws.prices, laws.running, failed], axis=-1)
        self._tables = laws.moves, laws.readings, by_level, penalties, float(model.setup_cost)
        self._scratch_shape = 3, max(len(penalties), self.n_levels)

    def start(self, n: int) -> Array:
        """Hidden levels are drawn by the first step. Levels in view are their likeliest."""
        start = self.model.stacked.start
        if self.model.hidden:
            return self._believing(np.broadcast_to(start, (n, *start.shape)), UNDRAWN)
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
            return self._believing(np.eye(self.n_levels)[observations.astype(int)], observations)
        beliefs = observations.reshape(-1, self.n, self.n_levels).astype(float)
        return self._believing(beliefs / beliefs.sum(axis=-1, keepdims=True), UNDRAWN)

    def beliefs(self, state: Array) -> Array:
        """The chance of each level given all that was seen, `[n, component, level]`."""
        return state[:, self._beliefs].reshape(len(state), self.n, self.n_levels)

    def levels(self, state: Array) -> Array:
        """The true levels, `[n, component]`."""
        return state[:, self._levels].astype(np.int64)

    def last_step(self, state: Array) -> tuple[Array, Array]:
        """The last readings and the last actions, each `[n, component]`."""
        readings, actions = np.hsplit(state[:, self._levels.stop :].astype(np.int64), 2)
        return readings, actions

    def _advance(self, state: Array, actions: Array, noise: Array) -> Array:
        outcome = np.empty((2 + len(self.parts), len(state)))
        _step(state, actions, noise, outcome, np.empty(self._scratch_shape), *self._tables)
        return outcome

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
            f"observation {given} is not a belief: {self.n_levels} chances that sum to 1 for "
            f"each of {self.n} components, in one row"
        )

    def _believing(self, beliefs: Array, levels: Any) -> Array:
        state = np.full((len(beliefs), self._levels.stop + 2 * self.n), float(NOTHING))
        state[:, self._beliefs] = beliefs.reshape(len(beliefs), self._levels.start)
        state[:, self._levels] = levels
        state[:, self._levels.stop : -self.n] = self.model.no_reading
        return state


@compiled_in_place
def _step(
    state: Array,
    actions: Array,
    noise: Array,
    outcome: Array,
    scratch: Array,
    moves: Array,
    readings: Array,
    by_level: Array,
    penalties: Array,
    setup_cost: float,
) -> None:
    n, n_levels = len(moves), moves.shape[2]
    ahead = scratch[2, :n_levels]
    for env in range(len(state)):
        counts, spare = scratch[0, : len(penalties)], scratch[1, : len(penalties)]
        counts[:] = 0
        counts[0] = 1
        repairs = inspections = running = 0.0
        busy = False
        for i in range(n):
            action, belief = int(actions[env, i]), state[env, i * n_levels : (i + 1) * n_levels]
            price = _dot(belief, by_level[i, action, :, 0])
            repairs += price * (action == REPAIR)
            inspections += price * (action == INSPECT)
            busy |= action != NOTHING
            running += _dot(belief, by_level[i, action, :, 1])
            _count_in(_dot(belief, by_level[i, action, :, 2]), counts, spare)
            counts, spare = spare, counts

            for level in range(n_levels):
                ahead[level] = _dot(belief, moves[i, action, :, level])
            at = n * n_levels + i
            level = int(state[env, at])
            level = _draw(ahead if level == UNDRAWN else moves[i, action, level], noise[env, i, 0])
            reading = _draw(readings[i, action, level], noise[env, i, 1])
            _weigh(ahead, readings[i, action, :, reading], belief)
            state[env, at], state[env, at + n], state[env, at + 2 * n] = level, reading, action
        setup, penalty = setup_cost * busy, _dot(counts, penalties)
        outcome[COST, env] = setup + repairs + inspections + penalty + running
        outcome[DURATION, env] = 1
        outcome[SETUP, env] = setup
        outcome[REPAIRS, env] = repairs
        outcome[INSPECTIONS, env] = inspections
        outcome[PENALTY, env] = penalty
        if len(outcome) > RUNNING:
            outcome[RUNNING, env] = running


@inlined
def _dot(first: Array, second: Array) -> float:
    total = 0.0
    for j in range(len(first)):
        total += first[j] * second[j]
    return total


@inlined
def _count_in(probability: float, counts: Array, more: Array) -> None:
    """The law of the number failed, with one more component. The last entry takes any more."""
    more[0] = counts[0] * (1 - probability)
    for j in range(len(counts) - 1):
        more[j + 1] = counts[j + 1] * (1 - probability) + counts[j] * probability
    more[-1] += counts[-1] * probability


@inlined
def _draw(probabilities: Array, noise: float) -> int:
    """The last possible outcome that `noise` reaches, so rounding picks no impossible one."""
    drawn = 0
    for j in range(len(probabilities)):
        drawn = j if (noise >= 0) & (probabilities[j] > 0) else drawn
        noise -= probabilities[j]
    return drawn


@inlined
def _weigh(prior: Array, likelihood: Array, posterior: Array) -> None:
    total = _dot(prior, likelihood)
    for level in range(len(prior)):
        probability = prior[level] * likelihood[level] / total
        posterior[level] = min(probability, 1.0) if probability > NEGLIGIBLE else 0.0
