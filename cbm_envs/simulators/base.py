"""What the environments need of a simulator, and the spaces that follow from it."""

import abc
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from gymnasium import spaces

from cbm_envs.arrays import Array
from cbm_envs.runtime.compiler import compiled_in_place, inlined
from cbm_envs.simulators.layout import Entries, SpaceLayout

Tables: TypeAlias = tuple[Array, ...]


class Simulator(abc.ABC):
    """Steps a batch of copies of a system. It holds no state and no random generator of its own.

    Subclass it for dynamics that a model cannot state, set the attributes, and write `step`.
    Observations and actions are rows of whole numbers. A simulator that shows real numbers instead
    returns a `Box` from `observation_space`.

    Attributes:
        observation_sizes: The number of values of each entry of an observation.
        action_sizes: The number of values of each entry of an action.
        parts: The names of the parts of the cost, which become keys of `info`.
        counts: The names of any further numbers that a step reports in `info`.

    Example:
        >>> import numpy as np
        >>> from cbm_envs import Simulator
        >>> class Lamp(Simulator):
        ...     observation_sizes, action_sizes, parts = np.array([2]), np.array([2]), ()
        ...
        ...     def step(self, state, actions, rng):
        ...         cost = 3 * actions[:, 0] + 10 * state[:, 0]
        ...         state[:] = (state > actions) | (rng.random(state.shape) < 0.1)
        ...         return np.array([cost, np.ones(len(state))])
        >>> Lamp().step(np.array([[1]]), np.array([[1.0]]), np.random.default_rng(0)).tolist()
        [[13.0], [1.0]]
    """

    observation_sizes: Array
    action_sizes: Array
    parts: tuple[str, ...]
    counts: tuple[str, ...] = ()
    n_sites = 0  # of a composition of sites, whose costs are the last rows of a step's outcome
    takes_bytes = False  # whether `step` takes actions as int8, as well as floats
    limited = False  # whether entries of an action compete for a resource, as `feasible` tells
    scalar = False  # whether the spaces are Discrete, so that users see no trailing axis
    refuses_actions = False  # whether a step may raise for an action that its masks rule out

    def start(self, n: int) -> Array:
        """The hidden state of new systems.

        Args:
            n: The number of copies.

        Returns:
            A row for each copy. By default, zeros as wide as an observation.
        """
        return np.zeros((n, len(self.observation_sizes)), np.int64)

    def draw_start(self, n: int, rng: np.random.Generator) -> Array:
        """How episodes begin. Override it if the initial state is random.

        Args:
            n: The number of copies.
            rng: The source of all randomness.

        Returns:
            States as `start` gives them, and by default those.
        """
        return self.start(n)

    def observe(self, state: Array) -> Array:
        """What the agent sees.

        Args:
            state: The hidden states, a row for each copy.

        Returns:
            A new array `[n, observation]`. By default a copy of the state.
        """
        return state.copy()

    def restore(self, observations: Array) -> Array:
        """The hidden states at which episodes start when `reset` is given observations.

        Args:
            observations: Checked observations `[n, observation]`.

        Returns:
            A new array of states that show them. By default the observations themselves.

        Raises:
            ValueError: If a subclass has its own `observe`, and does not override this too.
        """
        if type(self).observe is not Simulator.observe:
            raise ValueError(
                f"cannot start at an observation: {type(self).__name__} has its own observe, so it "
                "needs a restore(observations) that returns the hidden states which show them"
            )
        return np.array(observations, self.start(1).dtype, order="C")

    @abc.abstractmethod
    def step(self, state: Array, actions: Array, rng: np.random.Generator) -> Array:
        """Advance a batch by one step.

        Args:
            state: The hidden states, which are changed in place.
            actions: Checked actions, as floats `[n, action]`. They must be left as they are.
            rng: The source of all randomness.

        Returns:
            A new array `[row, n]`: the cost, the duration, the parts of the cost, any `counts`.
        """

    @property
    def info_keys(self) -> tuple[str, ...]:
        """The name of each row of a step's outcome."""
        return "cost", "duration", *self.parts, *self.counts

    def feasible(self, observations: Array, actions: Array) -> Array:
        """The actions as they are carried out where a resource is `limited`.

        Args:
            observations: `[n, observation]`.
            actions: Checked actions `[n, action]`.

        Returns:
            The actions, with 0 in place of each request that is dropped. By default none is.
        """
        return actions

    @cached_property
    def noise_shape(self) -> tuple[int, ...] | None:
        """The shape of one copy's noise for `step_with_noise`, or None if that is not offered."""
        return None

    def step_with_noise(self, state: Array, actions: Array, noise: Array) -> Array:
        """As `step`, with its randomness given: for common random numbers or stratified sampling.

        Args:
            state: As for `step`.
            actions: As for `step`.
            noise: Floats `[n, *noise_shape]` in [0, 1). Independent uniform ones give `step`.

        Returns:
            What `step` returns.

        Raises:
            TypeError: If `noise_shape` is None.
            ValueError: If the noise has another shape or range.
        """
        raise TypeError(f"{type(self).__name__} draws its own random numbers: call step")

    def space_layout(self, n_components: int) -> SpaceLayout:
        """Which entries belong to which component. Override it for another order than this one.

        An observation is blocks of one entry per component, then shared entries; if it is a `Box`,
        as beliefs are, it is the components' entries in turn. An action is one block of entries of
        equal size, or two blocks of bits, then shared entries. What does not fit is all shared.

        Args:
            n_components: The number of components in the system's model.

        Returns:
            The `SpaceLayout`.
        """
        n, width, sizes = n_components, len(self.observation_sizes), self.action_sizes.tolist()
        each = width // n if n else 0
        if not isinstance(self._observation_space, spaces.Box):
            observation = Entries.in_blocks(n, each, width)
        elif each * n == width:
            observation = Entries(n, np.arange(n).repeat(each))
        else:
            observation = Entries.in_blocks(n, 0, width)
        n_blocks = 2 if sizes == [2] * 2 * n else int(sizes[:n] == sizes[:1] * n)
        return SpaceLayout(observation, Entries.in_blocks(n, n_blocks, len(sizes)))

    def masks(self, observations: Array) -> Array:
        """Which values of each action entry have an effect.

        Args:
            observations: `[n, observation]`.

        Returns:
            Booleans `[n, sum(action_sizes)]`. By default all are true.
        """
        return np.ones((len(observations), int(self.action_sizes.sum())), bool)

    def observation_space(self) -> spaces.Space[Any]:
        """The Gymnasium space of one observation."""
        if self.scalar:
            return spaces.Discrete(int(self.observation_sizes[0]))
        return spaces.MultiDiscrete(self.observation_sizes)

    def action_space(self) -> spaces.Space[Any]:
        """The Gymnasium space of one action."""
        if self.scalar:
            return spaces.Discrete(int(self.action_sizes[0]))
        if (self.action_sizes == 2).all():
            return spaces.MultiBinary(len(self.action_sizes))
        return spaces.MultiDiscrete(self.action_sizes)

    def show(self, rows: Array) -> Array:
        """Rows of observations or actions in the shape that users see."""
        return rows[:, 0] if self.scalar else rows

    def show_actions(self, rows: Array, single: bool) -> Array:
        """A policy's rows of actions as members of the action space."""
        bits = not self.scalar and (self.action_sizes == 2).all()
        actions = self.show(rows).astype(np.int8 if bits else np.int64)
        return actions[0] if single else actions

    @cached_property
    def _action_shape(self) -> tuple[int, ...]:
        return () if self.scalar else (len(self.action_sizes),)

    def check_actions(self, actions: Any, n: int | None) -> Array:
        """Users' actions as a float array `[n, action]`; `n=None` stands for a single action."""
        shape = self._action_shape if n is None else (n, *self._action_shape)
        given = as_array(actions)
        if given.shape != shape or given.dtype.kind not in "biuf":
            raise misshapen_action(given, shape, self.action_space())
        rows = given.astype(np.float64, order="C").reshape(-1, len(self.action_sizes))
        bad = first_outside(rows, self.action_sizes)
        if bad >= 0:
            shown = given if n is None else given[bad]
            raise ValueError(f"action {shown} is outside the action space {self.action_space()}")
        return rows

    def check_for_step(self, actions: Any, n: int) -> Array:
        """As `check_actions`, for rows that go straight to `step` and so need not be a copy.

        Small whole numbers go as bytes, as `MultiBinary` has them: widening them to floats takes a
        tenth of a batch's step.
        """
        if type(actions) is np.ndarray and actions.dtype in self._narrowed_types:
            rows = np.ascontiguousarray(actions.view(np.int8) if actions.dtype == bool else actions)
            sizes = self.action_sizes
            if rows.shape == (n, len(sizes)) and first_outside(rows, sizes) < 0:
                return rows.astype(np.int8, copy=False)
        return self.check_actions(actions, n)

    @cached_property
    def _narrowed_types(self) -> tuple[type, ...]:
        """The types of actions that reach `step` as bytes."""
        fits = self.action_sizes.max() <= 2**7
        return (np.int8, bool, *[np.int64] * int(fits)) if self.takes_bytes else ()

    def as_step_input(self, actions: Array) -> Array:
        """Checked rows of actions in a type that `step` takes."""
        return actions if self.takes_bytes else actions.astype(float, copy=False)

    def as_observations(self, entries: Array) -> Array:
        """Its own entries of a larger observation, in the type in which it shows them."""
        return entries.astype(self._observation_space.dtype, copy=False)

    def check_observations(self, observations: Any) -> tuple[Array, bool]:
        """Users' observations as an array `[n, observation]`, and whether it was a single one."""
        given, space = as_array(observations), self._observation_space
        single = given.shape == space.shape
        if given.dtype.kind in "iuf" and (single or given.shape[1:] == space.shape):
            batch = given[None] if single else given
            if isinstance(space, spaces.Box):
                with np.errstate(invalid="ignore", over="ignore"):
                    rows = batch.astype(space.dtype)
                inside = (rows >= space.low) & (rows <= space.high)
                if rows.dtype.kind != "f":  # the cast cuts off fractions, and wraps around
                    inside &= rows == batch
                outside = np.argwhere(~inside)
                if not len(outside):
                    return rows, single
                bad = outside[0, 0]
            else:
                rows = batch.astype(np.float64, order="C").reshape(-1, len(self.observation_sizes))
                if (bad := first_outside(rows, self.observation_sizes)) < 0:
                    return rows.astype(np.int64), single
            given = batch[bad]
        raise ValueError(f"observation {given} is outside the observation space {space}")

    @cached_property
    def _observation_space(self) -> spaces.Space[Any]:
        return self.observation_space()


class NoiseDrivenSimulator(Simulator):
    """A simulator whose step is a function of tables, the state, the action and uniform noise."""

    _noise_shape: tuple[int, ...]

    @cached_property
    def noise_shape(self) -> tuple[int, ...] | None:
        # A subclass with a `step` of its own does something else than `step_with_noise`.
        return self._noise_shape if type(self).step is NoiseDrivenSimulator.step else None

    @cached_property
    def tables(self) -> Tables | None:
        """All that a step reads of the model, or None if part of a step runs in Python.

        The first axis of each array is the variant. It has length 1, but in a `SimulatorStack`.
        """
        return None

    @abc.abstractmethod
    def advance(
        self, state: Array, actions: Array, noise: Array, tables: Tables | None, variants: Any
    ) -> Array:
        """`step` on checked `noise`. Copy `i` reads `tables` at `variants[i]`, or 0 for None."""

    def step(self, state: Array, actions: Array, rng: np.random.Generator) -> Array:
        noise = rng.random((len(state),) + self._noise_shape)  # noqa: RUF005 (unpacking is slower)
        return self.advance(state, actions, noise, self.tables, None)

    def step_with_noise(self, state: Array, actions: Array, noise: Array) -> Array:
        if self.noise_shape is None:
            return super().step_with_noise(state, actions, noise)
        return self.advance(state, actions, self.check_noise(noise, len(state)), self.tables, None)

    def check_noise(self, noise: Array, n: int) -> Array:
        """The noise of `n` copies as compiled code takes it, which checks no index itself."""
        noise, shape = np.ascontiguousarray(noise, float), (n, *self._noise_shape)
        if noise.shape != shape or not _all_uniform(noise.reshape(-1)):
            raise ValueError(f"noise must be numbers in [0, 1) of shape {shape}")
        return noise


@compiled_in_place
def _all_uniform(noise: Array) -> bool:
    n_inside = 0
    for k in range(len(noise)):
        n_inside += (noise[k] >= 0) & (noise[k] < 1)
    return bool(n_inside == len(noise))


def as_array(given: Any) -> Array:
    """Users' input as an array: of objects, if it is ragged."""
    try:
        return np.asarray(given)
    except ValueError:
        return np.asarray(given, object)


def misshapen_action(given: Array, shape: tuple[int, ...], space: Any) -> ValueError:
    return ValueError(
        f"the action must be numbers of shape {shape} for the action space {space}, "
        f"got {given.dtype} of shape {given.shape}"
    )


@compiled_in_place
def first_outside(rows: Array, sizes: Array) -> int:
    """The first of `rows [n, entry]` that is not whole numbers below `sizes [entry]`, or -1."""
    if _all_below_one_size(rows, sizes):
        return -1
    for row in range(rows.shape[0]):
        inside = True
        for j in range(rows.shape[1]):
            inside &= _is_below(rows[row, j], sizes[j])
        if not inside:
            return row
    return -1


@inlined
def _all_below_one_size(rows: Array, sizes: Array) -> bool:
    """The usual case, of entries of equal size, in a flat loop that vectorises."""
    for size in sizes:
        if size != sizes[0]:
            return False
    flat, size, n_inside = rows.flat, sizes[0], 0
    if size == 2:  # quicker still
        for k in range(rows.size):
            n_inside += (flat[k] == 0) | (flat[k] == 1)
    else:
        for k in range(rows.size):
            n_inside += _is_below(flat[k], size)
    return bool(n_inside == rows.size)


@inlined
def _is_below(value: Any, size: int) -> Any:
    return (value >= 0) & (value < size) & (value == np.floor(value))


def bit_masks(forced: Array, void: Array) -> Array:
    """Masks `[n, 2 * bits]` of bits that are `forced` on, `void`, or else free."""
    return np.stack([~forced, forced | ~void], axis=-1).reshape(len(forced), -1)
