"""The Gymnasium environment of any system."""

from typing import Any

import gymnasium as gym
import numpy as np

from cbm_envs.arrays import Array
from cbm_envs.faces.rendering import RENDER_METADATA, check_render_mode, render
from cbm_envs.faces.starts import read_options, start_states
from cbm_envs.system import System, build_system

# Summed durations may fall a rounding error short of the horizon.
HORIZON_SLACK = 1 - 1e-10
MAX_REMEMBERED = 2**14


class MaintenanceEnv(gym.Env[Any, Any]):
    """One copy of a system, starting new.

    The reward is minus the cost; `info` holds `cost`, `duration` and the parts of the cost.
    Episodes never terminate, and are truncated once the system's `horizon` of time has passed.
    """

    metadata = RENDER_METADATA

    def __init__(
        self, system: str | type[System] | System, render_mode: str | None = None, **parameters: Any
    ) -> None:
        self.system = build_system(system, parameters)
        self.render_mode = check_render_mode(render_mode)
        engine = self.system.engine
        self.observation_space = engine.observation_space()
        self.action_space = engine.action_space()
        self._keys = ("cost", "duration", *engine.parts)
        self._end = self.system.horizon * HORIZON_SLACK
        self._state = engine.start(1)
        self._time = 0.0
        self._checked: dict[Any, Array] = {}

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Start new, or at the observation `options["state"]`."""
        engine = self.system.engine
        state = start_states(engine, read_options(options, ["state"]).get("state"), None)
        super().reset(seed=seed)
        self._state, self._time = state, 0.0
        return engine.show(engine.observe(self._state))[0], {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        engine = self.system.engine
        outcome = engine.step(self._state, self._check(action), self.np_random)
        values = outcome.ravel().tolist()
        self._time += values[1]
        observation = engine.observe(self._state)[(0, 0) if engine.scalar else 0]
        info = dict(zip(self._keys, values))  # noqa: B905 (the keyword costs 3% of a step)
        return observation, -values[0], False, self._time >= self._end, info

    def _check(self, action: Any) -> Array:
        """Checking takes a fifth of a step, so small actions that passed are remembered."""
        if not isinstance(action, np.ndarray) or action.size > 32 or action.dtype.hasobject:
            return self.system.engine.check_actions(action, None)
        key = action.dtype, action.shape, action.tobytes()
        if (row := self._checked.get(key)) is None:
            row = self.system.engine.check_actions(action, None)
            if len(self._checked) < MAX_REMEMBERED:
                self._checked[key] = row
        return row

    def action_masks(self) -> Array:
        """Which action values have an effect now, in the layout of sb3-contrib's MaskablePPO."""
        engine = self.system.engine
        masks: Array = engine.masks(engine.observe(self._state))[0]
        return masks

    def render(self) -> Any:
        observation = self.system.engine.observe(self._state)[0]
        return render(self.render_mode, self.system, observation, self._time)
