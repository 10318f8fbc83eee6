"""How an env encodes observations and decodes actions, as pure functions of batches."""

import copy
import math
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium import spaces

from cbm_envs.arrays import Array
from cbm_envs.context import LIMIT
from cbm_envs.models.casting import whole_numbers
from cbm_envs.runtime.memory import format_count
from cbm_envs.simulators.base import Simulator, as_array, misshapen_action
from cbm_envs.simulators.layout import Entries, SpaceLayout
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
    context: append the system's `context_features`, which makes the space a `Box`.
    """

    def __init__(
        self,
        system: System,
        float_observations: bool | str = False,
        flat_actions: bool = False,
        context: bool = False,
    ) -> None:
        named = isinstance(float_observations, str) and float_observations == "one_hot"
        if not (named or isinstance(float_observations, bool | np.bool_)):
            raise ValueError(
                f"float_observations must be True, False or 'one_hot', got {float_observations!r}"
            )
        for name, value in (("flat_actions", flat_actions), ("context", context)):
            if not isinstance(value, bool | np.bool_):
                raise ValueError(f"{name} must be True or False, got {value!r}")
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
        self.context = system.context_features() if context else None
        if self.context is not None:
            if not len(self.context.values):
                raise ValueError(f"context: {type(system).__name__} has no numeric parameters")
            self.observation_space = self._with_context(self.observation_space)

    def _with_context(self, space: spaces.Space[Any]) -> spaces.Box:
        assert self.context is not None
        highest = self.system.cached_simulator.observation_sizes - 1
        if not isinstance(space, spaces.Box):
            space = spaces.Box(0, highest.astype(np.float32), dtype=np.float32)
        limit = np.full(len(self.context.values), LIMIT)
        dtype = np.result_type(space.dtype, np.float32)
        low, high = np.append(space.low, -limit), np.append(space.high, limit)
        return spaces.Box(low.astype(dtype), high.astype(dtype), dtype=dtype.type)

    def of_instance(self, system: System) -> "Encoding":
        """The same encoding, for another instance of its system's family."""
        other = copy.copy(self)
        other.system = system
        other.context = None if self.context is None else system.context_features()
        return other

    @property
    def is_identity(self) -> bool:
        return not (self.scaled or self.one_hot or self.flat) and self.context is None

    @property
    def space_layout(self) -> SpaceLayout:
        """The system's, with any context after the entries of its own observation."""
        layout = self.system.space_layout
        if self.context is None:
            return layout
        own, added = layout.observation, self.context
        joined = (
            np.append(getattr(own, name), getattr(added, name))
            for name in ("component", "site", "names")
        )
        return layout._replace(observation=Entries(own.n_components, *joined))

    def observations(self, rows: Array, context: Array | None = None) -> Array:
        """The simulator's observations `[n, observation]` as the env shows them.

        `context [n, feature]` replaces its system's, for copies that follow other instances.
        """
        if self.context is None:
            return self._states(rows)
        states = self._states(rows) if self.scaled or self.one_hot else rows
        shown = np.empty((len(rows), *self.observation_space.shape), self.observation_space.dtype)  # type: ignore[misc]
        shown[:, : states.shape[1]] = states
        shown[:, states.shape[1] :] = self.context.values if context is None else context
        return shown

    def _states(self, rows: Array) -> Array:
        if self.scaled:
            scaled: Array = rows.astype(np.float32) / self._highest
            return scaled
        if self.one_hot:
            shown = np.zeros((len(rows), self._width), np.float32)
            shown[np.arange(len(rows))[:, None], self._first_places + rows] = 1
            return shown
        return rows[:, 0] if self._scalar else rows

    def places(self, entries: Array) -> Array:
        """Where these entries of the `space_layout` are in what the env shows."""
        if not self.one_hot:
            return entries
        n_features = 0 if self.context is None else len(self.context.values)
        sizes = np.append(self.system.cached_simulator.observation_sizes, [1] * n_features)
        firsts = sizes.cumsum() - sizes
        return np.concatenate([firsts[j] + np.arange(sizes[j]) for j in entries]).astype(np.int64)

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
        if self.context is not None and given.shape[-1:] == self.observation_space.shape:
            given = given[..., : -len(self.context.values)]
            given = given[..., 0] if self._scalar and not self.one_hot else given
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
            if np.allclose(self._states(rows), shown, rtol=0, atol=1e-6):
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
