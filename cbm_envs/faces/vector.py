"""The natively batched Gymnasium environment of any system."""

from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from cbm_envs.arrays import Array
from cbm_envs.faces.rendering import RENDER_METADATA, check_render_mode, render
from cbm_envs.faces.single import HORIZON_SLACK
from cbm_envs.faces.starts import read_options, start_states
from cbm_envs.parameters import check_number
from cbm_envs.system import System, build_system


class MaintenanceVectorEnv(VectorEnv[Any, Any, Any]):
    """`num_envs` copies of `MaintenanceEnv` in one call, drawing from one random generator.

    `autoreset_mode` is any of Gymnasium's three; its vector wrappers expect the default.
    """

    metadata = RENDER_METADATA | {"autoreset_mode": AutoresetMode.NEXT_STEP}

    def __init__(
        self,
        system: str | type[System] | System,
        num_envs: int = 1,
        max_episode_steps: int | None = None,
        render_mode: str | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        **parameters: Any,
    ) -> None:
        self.system = build_system(system, parameters)
        self.num_envs = check_number("num_envs", num_envs, at_least=1, whole=True)
        self.render_mode = check_render_mode(render_mode)
        self._mode = AutoresetMode(autoreset_mode)
        self.metadata = self.metadata | {"autoreset_mode": self._mode}
        self._max_steps = None
        if max_episode_steps not in (None, -1):
            self._max_steps = check_number(
                "max_episode_steps", max_episode_steps, at_least=1, whole=True
            )
        engine = self.system.engine
        self.single_observation_space = engine.observation_space()
        self.single_action_space = engine.action_space()
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._keys = ("cost", "duration", *engine.parts)
        self._mask_keys = tuple(f"_{key}" for key in self._keys)
        self._state = engine.start(self.num_envs)
        self._new = engine.start(1)
        self._time = np.zeros(self.num_envs)
        self._steps = np.zeros(self.num_envs, np.int64)
        self._ended: Array | None = None

    def reset(
        self, *, seed: Any = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        """Start the copies of `options["reset_mask"]`, or all: new, or at `options["state"]`."""
        chosen = read_options(options, ["state", "reset_mask"])
        which = np.asarray(chosen.get("reset_mask", np.ones(self.num_envs, bool)))
        if which.shape != (self.num_envs,) or which.dtype != bool:
            raise ValueError(f"reset_mask must be {self.num_envs} booleans")
        states = start_states(self.system.engine, chosen.get("state"), self.num_envs)
        if isinstance(seed, list | tuple):  # one seed per copy, as Gymnasium's own vector envs take
            given = [item for item in seed if item is not None]
            seed = int(np.random.SeedSequence(given).generate_state(1)[0]) if given else None
        super().reset(seed=seed)
        self._renew(which)
        self._state[which] = states[which]
        if self._ended is not None:
            self._ended = self._ended[~which[self._ended]]
        return self._observe(), {}

    def step(self, actions: Any) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        engine, n = self.system.engine, self.num_envs
        outcome = engine.step(self._state, engine.check_actions(actions, n), self.np_random)
        self._time += outcome[1]
        present = np.ones(outcome.shape, bool)
        if self._max_steps:
            self._steps += 1
        if self._ended is not None:  # this step only resets them
            self._renew(self._ended)
            outcome[:, self._ended] = 0
            present[:, self._ended] = False
            self._ended = None
        truncated = self._time >= self.system.horizon * HORIZON_SLACK
        if self._max_steps:
            truncated |= self._steps >= self._max_steps
        info: dict[str, Any] = dict(zip(self._keys, outcome, strict=True))
        info.update(zip(self._mask_keys, present, strict=True))
        ended = truncated.nonzero()[0]
        if len(ended) and self._mode is AutoresetMode.NEXT_STEP:
            self._ended = ended
        elif len(ended) and self._mode is AutoresetMode.SAME_STEP:
            self._add_final(info, truncated)
            self._renew(ended)
        return self._observe(), -outcome[0], np.zeros(n, bool), truncated, info

    def action_masks(self) -> Array:
        """`MaintenanceEnv.action_masks` for every copy."""
        return self.system.engine.masks(self.system.engine.observe(self._state))

    def render(self) -> Any:
        rows = zip(self.system.engine.observe(self._state), self._time, strict=True)
        return tuple(render(self.render_mode, self.system, row, time) for row, time in rows)

    def _observe(self) -> Array:
        return self.system.engine.show(self.system.engine.observe(self._state))

    def _renew(self, which: Array) -> None:
        self._state[which], self._time[which], self._steps[which] = self._new, 0, 0

    def _add_final(self, info: dict[str, Any], ended: Array) -> None:
        final = {key: info[key] * ended for key in self._keys}
        final |= {key: ended.copy() for key in self._mask_keys}
        last = np.full(self.num_envs, None, object)
        observations = self._observe()
        for env in ended.nonzero()[0]:
            last[env] = observations[env]
        info.update(
            final_obs=last, _final_obs=ended.copy(), final_info=final, _final_info=ended.copy()
        )
