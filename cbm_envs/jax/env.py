"""The environment object that JAX libraries take, with the interface of gymnax 0.0.9."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from gymnasium.spaces import Box

from cbm_envs.adapters.encoding import Encoding
from cbm_envs.jax import episodes, spaces
from cbm_envs.jax.episodes import Params, State, Step
from cbm_envs.jax.tables import integers


class Environment:
    """One copy of a system, as `make` returns it. Its methods are pure, so `vmap` makes a batch.

    Each method takes `params`: by default `default_params`, or those of any other system with the
    same structure. It raises a `ValueError` for those of another structure.

    Attributes:
        default_params: The `params` that `make` returned with it.
        name: Its id, or the name of its system's class.

    Example:
        >>> import jax, cbm_envs.jax
        >>> env, params = cbm_envs.jax.make("cbm/LoadSharing-v0")
        >>> observation, state = env.reset(jax.random.key(0), params)
        >>> _, state, reward, done, info = env.step(jax.random.key(1), state, [1, 0], params)
        >>> float(reward), float(info["setup"]), bool(done)
        (-9.0, 4.0, False)
    """

    def __init__(self, name: str, default_params: Params, _encoding: Encoding) -> None:
        self.name, self.default_params, self._encoding = name, default_params, _encoding

    def reset(self, key: jax.Array, params: Params | None = None) -> tuple[jax.Array, State]:
        """Start an episode.

        Args:
            key: A random key.
            params: The system's tables.

        Returns:
            The observation and the state.
        """
        found: tuple[jax.Array, State] = episodes.reset(key, self._checked(params))
        return found

    reset_env = reset

    def step(self, key: jax.Array, state: State, action: Any, params: Params | None = None) -> Step:
        """Take a step and, if it ends the episode, start the next.

        Args:
            key: A random key.
            state: From `reset` or the last step.
            action: A member of the action space. Compiled code cannot raise an error, so there any
                other value does nothing, and makes the reward and the cost NaN.
            params: The system's tables.

        Returns:
            The observation, the state, the reward, `done` and `info`. `info` has the keys of the
            Gymnasium env, `truncated`, which equals `done`, and `final_observation`, which is the
            observation before any reset.

        Raises:
            ValueError: If the action has another shape or, unless it is traced, is out of range.
        """
        found: Step = episodes.step(key, state, self._action(action), self._checked(params))
        return found

    def step_env(
        self, key: jax.Array, state: State, action: Any, params: Params | None = None
    ) -> Step:
        """As `step`, but it never resets."""
        action, params = self._action(action), self._checked(params)
        found: Step = episodes.step_without_reset(key, state, action, params)
        return found

    def get_obs(self, state: State, params: Params | None = None) -> jax.Array:
        """The observation at `state`."""
        return episodes.observe(state, self._checked(params))

    def action_masks(self, state: State, params: Params | None = None) -> jax.Array:
        """Which action values have an effect at `state`, laid out as the Gymnasium env's."""
        masks: jax.Array = episodes.masks(state, self._checked(params))
        return masks

    @property
    def num_actions(self) -> int:
        """The number of joint actions."""
        return math.prod(self.default_params.static.dynamics.action_sizes)

    def action_space(self, params: Params | None = None) -> Any:
        """`Discrete` with `flat_actions`, and else `MultiDiscrete`."""
        static = self._checked(params).static
        if static.flat:
            return spaces.provider().Discrete(self.num_actions)
        return spaces.MultiDiscrete(integers(static.dynamics.action_sizes))

    def observation_space(self, params: Params | None = None) -> Any:
        """A `Box`: of float32 where Gymnasium's is one, and else of int32."""
        sizes, own = self._checked(params).static.dynamics.observation_sizes, self._encoding
        if isinstance(box := own.observation_space, Box):
            return spaces.provider().Box(box.low, box.high, box.shape, jnp.float32)
        highest = integers(sizes) - 1
        return spaces.provider().Box(np.zeros_like(highest), highest, highest.shape, jnp.int32)

    def _action(self, action: Any) -> jax.Array:
        if not any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(action)):
            self._encoding.actions(action, None)
        return jnp.asarray(action)

    def _checked(self, params: Params | None) -> Params:
        if params is None:
            return self.default_params
        if not isinstance(params, Params):
            raise TypeError(f"params must come from cbm_envs.jax.make or stack, got {params!r}")
        episodes.require_alike(self.default_params, params, "params and this env")
        if np.ndim(params.max_steps_in_episode):
            raise ValueError("these params are stacked: map over them with jax.vmap")
        return params
