"""The Gymnasium environment of any system."""

from typing import Any

import gymnasium as gym

from cbm_envs._types import Array
from cbm_envs.rendering import RENDER_METADATA, check_render_mode, render
from cbm_envs.system import System, build_system

# Summed durations may fall a rounding error short of the horizon.
HORIZON_SLACK = 1 - 1e-10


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

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        engine = self.system.engine
        self._state, self._time = engine.start(1), 0.0
        return engine.show(engine.observe(self._state))[0], {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        engine = self.system.engine
        outcome = engine.step(self._state, engine.check_actions(action, None), self.np_random)
        values = outcome.ravel().tolist()
        self._time += values[1]
        observation = engine.show(engine.observe(self._state))[0]
        info = dict(zip(self._keys, values))  # noqa: B905 (the keyword costs 3% of a step)
        return observation, -values[0], False, self._time >= self._end, info

    def action_masks(self) -> Array:
        """Which action values have an effect now, in the layout of sb3-contrib's MaskablePPO."""
        engine = self.system.engine
        masks: Array = engine.masks(engine.observe(self._state))[0]
        return masks

    def render(self) -> Any:
        observation = self.system.engine.observe(self._state)[0]
        return render(self.render_mode, self.system, observation, self._time)
