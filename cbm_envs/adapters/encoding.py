"""How an env encodes observations and decodes actions, as pure functions of batches."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium import spaces

from cbm_envs.arrays import Array
from cbm_envs.models.casting import whole_numbers
from cbm_envs.runtime.memory import format_count
from cbm_envs.simulators.base import Simulator, as_array, misshapen_action
from cbm_envs.system import System

MAX_FLAT_ACTIONS = 2**16


class Encoding:
    """Translates between the simulator's rows and the members of an env's spaces.

    By default it changes nothing. Every env has one, as `encoding`, made from these keywords:

    float_observations: show a float32 `Box`. True divides each entry by its highest value, and
        "one_hot" one-hot encodes each entry. A table's state is always one-hot, as its number
        measures nothing. Observations that are a `Box` already stay as they are.
    flat_actions: take `Discrete` actions, which number the joint ones. The last entry counts
        fastest.
    """

    def __init__(
        self, system: System, float_observations: bool | str = False, flat_actions: bool = False
    ) -> None:
        named = isinstance(float_observations, str) and float_observations == "one_hot"
        if not (named or isinstance(float_observations, bool | np.bool_)):
            raise ValueError(
                f"float_observations must be True, False or 'one_hot', got {float_observations!r}"
            )
        if not isinstance(flat_actions, bool | np.bool_):
            raise ValueError(f"flat_actions must be True or False, got {flat_actions!r}")
        self.system, simulator = system, system.cached_simulator
        self.observation_space = simulator.observation_space()
        self.action_space = simulator.action_space()
        self._scalar = simulator.scalar
        floats = bool(float_observations) and not isinstance(self.observation_space, spaces.Box)
        self.one_hot = floats and (named or simulator.scalar)
        self.scaled = floats and not self.one_hot
        self.flat = bool(flat_actions) and not isinstance(self.action_space, spaces.Discrete)
        if floats:
            sizes = simulator.observation_sizes
            self._highest = np.maximum(sizes - 1, 1).astype(np.float32)
            self._first_places = sizes.cumsum() - sizes
            self._width = int(sizes.sum()) if self.one_hot else len(sizes)
            self.observation_space = spaces.Box(0, 1, (self._width,), np.float32)
        if self.flat:
            self.action_space = spaces.Discrete(count_flat_actions(simulator.action_sizes))

    def observations(self, rows: Array) -> Array:
        """The simulator's observations `[n, observation]` as the env shows them."""
        if self.scaled:
            scaled: Array = rows.astype(np.float32) / self._highest
            return scaled
        if self.one_hot:
            shown = np.zeros((len(rows), self._width), np.float32)
            shown[np.arange(len(rows))[:, None], self._first_places + rows] = 1
            return shown
        return rows[:, 0] if self._scalar else rows

    def places(self, entries: Array) -> Array:
        """Where these entries of the simulator's observation are in what the env shows."""
        if not self.one_hot:
            return entries
        sizes = self.system.cached_simulator.observation_sizes
        return np.concatenate([self._first_places[j] + np.arange(sizes[j]) for j in entries])

    def actions(self, actions: Any, n: int | None) -> Array:
        """`n` of users' actions as checked rows `[n, action]`; `n=None` stands for a single one."""
        if not self.flat:
            return self.system.cached_simulator.check_actions(actions, n)
        given, shape = as_array(actions), () if n is None else (n,)
        if given.shape != shape or given.dtype.kind not in "iuf":
            raise misshapen_action(given, shape, self.action_space)
        numbers = given.reshape(-1)
        inside = (numbers >= 0) & (numbers < len(self._joint_actions))
        if given.dtype.kind == "f":
            inside &= numbers == np.floor(numbers)
        if not inside.all():
            bad = numbers[inside.argmin()]
            raise ValueError(f"action {bad} is outside the action space {self.action_space}")
        return self._joint_actions.take(numbers.astype(np.intp, copy=False), axis=0)

    def masks(self, rows: Array) -> Array:
        """The env's action masks at the simulator's observations `[n, observation]`."""
        simulator = self.system.cached_simulator
        return flat_masks(simulator, rows) if self.flat else simulator.masks(rows)

    def show_actions(self, rows: Array) -> Array:
        """The inverse of `actions`: rows `[n, action]` as members of the action space."""
        simulator = self.system.cached_simulator
        if not self.flat:
            return simulator.show_actions(rows, False)
        entries = tuple(rows.astype(np.int64).T)
        return np.asarray(np.ravel_multi_index(entries, tuple(simulator.action_sizes)), np.int64)

    def read_observations(self, observations: Any) -> tuple[Array, bool]:
        """The inverse of `observations`, checked, and whether it was given a single one.

        Arrays of integers are read as the simulator's own observations, whatever the env shows.
        """
        given, simulator = as_array(observations), self.system.cached_simulator
        if not (self.scaled or self.one_hot) or given.dtype.kind != "f":
            return simulator.check_observations(given)
        if given.ndim in (1, 2) and given.shape[-1] == self._width and np.isfinite(given).all():
            shown = np.atleast_2d(given)
            if self.one_hot:
                entries = np.split(shown, self._first_places[1:], axis=1)
                rows = np.column_stack([entry.argmax(axis=1) for entry in entries])
            else:
                nearest = np.rint(shown * self._highest)
                rows = nearest.clip(0, simulator.observation_sizes - 1).astype(np.int64)
            if np.allclose(self.observations(rows), shown, rtol=0, atol=1e-6):
                return rows, given.ndim == 1
        raise ValueError(
            f"observation {given} is none that this env shows in {self.observation_space}. "
            "Levels can be given as integers instead"
        )

    @cached_property
    def _joint_actions(self) -> Array:
        sizes = self.system.cached_simulator.action_sizes
        return unflatten_actions(np.arange(sizes.prod()), sizes).astype(float)


def count_flat_actions(sizes: Array, limit: int = MAX_FLAT_ACTIONS) -> int:
    """The number of joint actions; a `ValueError` if there are more than `limit`."""
    count = math.prod(sizes.tolist())
    if count > limit:
        raise ValueError(
            f"this system has {format_count(count)} flat actions, more than the {limit:,} that "
            "can be listed here. Use an agent that takes the action entry by entry, such as PPO"
        )
    return int(count)


def unflatten_actions(flat: Any, sizes: Array) -> Array:
    """Joint actions `[..., action]` from their numbers; the last entry counts fastest."""
    return np.stack(np.unravel_index(whole_numbers("flat actions", flat), tuple(sizes)), axis=-1)


def flat_masks(simulator: Simulator, rows: Array, masks: Array | None = None) -> Array:
    """Which joint actions are carried out as asked, `[n, joint action]`, at observations `rows`.

    `masks` entry by entry, by default the simulator's, cannot tell which exceed a capacity.
    """
    sizes = simulator.action_sizes
    joint = flatten_masks(simulator.masks(rows) if masks is None else masks, sizes)
    if simulator.limited:
        at, numbers = joint.nonzero()
        for first in range(0, len(at), MAX_FLAT_ACTIONS):
            part = at[first:][:MAX_FLAT_ACTIONS], numbers[first:][:MAX_FLAT_ACTIONS]
            asked = unflatten_actions(part[1], sizes).astype(float)
            joint[part] = (simulator.feasible(rows[part[0]], asked) == asked).all(axis=1)
    return joint


def flatten_masks(masks: Array, sizes: Array) -> Array:
    """Masks `[n, joint action]` from masks entry by entry."""
    joint = np.ones((len(masks), 1), bool)
    for mask in np.split(masks, np.cumsum(sizes)[:-1], axis=1):
        joint = (joint[:, :, None] & mask[:, None, :]).reshape(len(masks), -1)
    return joint
