"""The Gymnasium environment of any system."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np

from cbm_envs.adapters import step_counter
from cbm_envs.adapters.encoding import Encoding
from cbm_envs.adapters.fixed import FixedParameters
from cbm_envs.adapters.initial_states import read_options, start_states
from cbm_envs.adapters.pinning import Pinnable
from cbm_envs.adapters.recording import Taped
from cbm_envs.adapters.rendering import RENDER_METADATA, check_render_mode, render
from cbm_envs.arrays import Array
from cbm_envs.instances import chosen_instances, first_system, take_env_options
from cbm_envs.parameters import check_number
from cbm_envs.simulators.layout import SpaceLayout
from cbm_envs.system import System

# Summed durations may fall a rounding error short of the horizon.
HORIZON_SLACK = 1 - 1e-10
MAX_REMEMBERED = 2**14


def check_step_limit(value: Any) -> int | None:
    """`max_episode_steps`, for which Gymnasium takes both None and -1 to mean no limit."""
    if value in (None, -1):
        return None
    return int(check_number("max_episode_steps", value, at_least=1, whole=True))


@dataclass
class _Clock:
    """The episode's time, which a step advances without assigning to the env."""

    time: float = 0.0


class MaintenanceEnv(FixedParameters, Pinnable, Taped, gym.Env[Any, Any]):
    """One copy of a system, as `gym.make` returns it.

    The reward is minus the cost. `info` holds `cost`, `duration` and the parts of the cost, which
    are all zero at a reset. With a capacity, `dropped` is the number of requests that exceeded it.
    Episodes never terminate, and are truncated once the system's `horizon` of time has passed.

    Args:
        system: A `System`, its class, or the class's address as "module:name".
        render_mode: "ansi", "rgb_array" or None.
        float_observations: Show a float32 `Box`. True divides each entry by its highest value, and
            "one_hot" one-hot encodes it.
        flat_actions: Take `Discrete` actions, which number the joint ones.
        **parameters: The system's parameters, and two more. `instances` draws an instance at every
            reset: from "train" (100 and up), "test" (0 to 99) or a list. `system` is then the
            current one, and `info["instance"]` its number. `context=True` appends the system's
            parameters to the observation.

    Raises:
        TypeError: For an unknown parameter.
        ValueError: For a value that is out of range.

    Example:
        >>> import gymnasium as gym, cbm_envs
        >>> env = gym.make("cbm/LoadSharing-v0")
        >>> observation, info = env.reset(seed=0, options={"state": [5, 1]})
        >>> observation, reward, terminated, truncated, info = env.step([1, 0])
        >>> reward, info["setup"], info["corrective"]
        (-15.0, 4.0, 11.0)
    """

    metadata = RENDER_METADATA

    def __init__(
        self,
        system: str | type[System] | System,
        render_mode: str | None = None,
        *,
        float_observations: bool | str = False,
        flat_actions: bool = False,
        **parameters: Any,
    ) -> None:
        self.instances, context = take_env_options(system, parameters)
        self._instance = self.instances.numbers[0] if self.instances else 0
        self.system = first_system(system, parameters, self.instances)
        self.render_mode = check_render_mode(render_mode)
        simulator = self.system.cached_simulator
        self.encoding = Encoding(self.system, float_observations, flat_actions, context)
        self.observation_space = self.encoding.observation_space
        self.action_space = self.encoding.action_space
        self._keys = simulator.info_keys
        self._end = self.system.horizon * HORIZON_SLACK
        self._state = simulator.start(1)
        self._clock, self._was_reset = _Clock(), False
        self._checked: dict[Any, Array] = {}
        self._fix(self.system)

    @property
    def space_layout(self) -> SpaceLayout:
        """Which entries of an observation and of an action belong to which component."""
        return self.encoding.space_layout

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Start new, or at the observation `options["state"]`, as any `options["instance"]`."""
        given = read_options(options, ["state", *["instance"] * bool(self.instances)])
        state = start_states(self.encoding, given.get("state"), None)
        chosen = chosen_instances(given.get("instance"), None) if self.instances else None
        super().reset(seed=seed)
        if self.instances:
            self._become((chosen or self.instances.draw(1, self.np_random))[0])
        self._state = (
            self.system.cached_simulator.draw_start(1, self.np_random) if state is None else state
        )
        self._clock.time, self._was_reset = 0.0, True
        info: dict[str, Any] = dict.fromkeys(self._keys, 0.0)
        if n_sites := self.system.cached_simulator.n_sites:
            info["site_costs"] = np.zeros(n_sites)
        if self.instances:
            info["instance"] = self._instance
        return self._observe(), info

    def _become(self, instance: int) -> None:
        assert self.instances is not None
        system = self.instances.system(instance)
        vars(self).update(
            system=system, encoding=self.encoding.of_instance(system), _instance=instance
        )

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        simulator, clock = self.system.cached_simulator, self._clock
        outcome = simulator.step(self._state, self._check(action), self.np_random)
        values = outcome.ravel().tolist()
        if step_counter.folder:
            step_counter.add(step_counter.STEPS, 1)
        clock.time += values[1]
        observation = self.encoding.observations(simulator.observe(self._state))[0]  # saves a call
        info = dict(zip(self._keys, values))  # noqa: B905 (the keyword costs 3% of a step)
        if simulator.n_sites:
            info["site_costs"] = outcome[len(self._keys) :, 0]
        if self.instances:
            info["instance"] = self._instance
        return observation, -values[0], False, clock.time >= self._end, info

    def set_wrapper_attr(self, name: str, value: Any, *, force: bool = True) -> bool:
        # Without `force` Gymnasium would skip a parameter here, and set it on the outer wrapper.
        self._refuse_fixed(name)
        return super().set_wrapper_attr(name, value, force=force)

    def _observe(self) -> Any:
        return self.encoding.observations(self._rows())[0]

    def _rows(self) -> Array:
        """The simulator's own observation, as a batch of one."""
        return self.system.cached_simulator.observe(self._state)

    def _check(self, action: Any) -> Array:
        """Checking takes a fifth of a step, so small actions that passed are remembered."""
        key: Any
        if isinstance(action, np.ndarray) and action.size <= 32:
            key = action.dtype, action.shape, action.tobytes()
        elif isinstance(action, int | np.integer):
            key = type(action), action
        else:
            return self._read(action)
        if (row := self._checked.get(key)) is None:
            row = self._read(action)
            if len(self._checked) < MAX_REMEMBERED:
                self._checked[key] = row
        return row

    def _read(self, action: Any) -> Array:
        if not self._was_reset and self.spec is not None:  # as `gym.make` promises
            raise gym.error.ResetNeeded("call reset() before step()")
        return self.encoding.actions(action, None)

    def action_masks(self) -> Array:
        """Which action values have an effect now, in the layout of sb3-contrib's MaskablePPO."""
        masks: Array = self.encoding.masks(self._rows())[0]
        return masks

    def render(self) -> Any:
        return render(self.render_mode, self.system, self._rows()[0], self._clock.time)

    @contextlib.contextmanager
    def pretending(self, state: Array, time: float) -> Iterator[None]:
        """Not for users: take another state briefly, to test whether a policy reads the env."""
        before = self._state, self._clock
        self._state, self._clock = state[None].copy(), _Clock(time)
        try:
            yield
        finally:
            self._state, self._clock = before
