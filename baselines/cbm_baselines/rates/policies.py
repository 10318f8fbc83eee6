"""Users' policies as functions from rows of observations to checked rows of actions."""

import inspect
from typing import Any

import gymnasium as gym
import numpy as np

from cbm_envs.faces.wrappers import FlatActions, flatten_masks, unflatten_actions
from cbm_envs.interface import Array, Policy, system_of


def as_rows(env: Any, policy: Any) -> Policy:
    """`policy` sees and acts as it would in `env`, through its observation and action wrappers."""
    engine = system_of(env).engine
    if not (callable(policy) or hasattr(policy, "predict")):
        raise TypeError(f"policy must be a function or have a predict method, got {policy!r}")
    seeing, acting = _wrappers(env)
    flat = any(isinstance(wrapper, FlatActions) for wrapper in acting)
    flat |= not acting and isinstance(getattr(policy, "action_space", None), gym.spaces.Discrete)
    acting = [wrapper for wrapper in acting if not isinstance(wrapper, FlatActions)]
    predict = getattr(policy, "predict", None)
    masked = predict is not None and "action_masks" in inspect.signature(predict).parameters
    normaliser = getattr(policy, "get_vec_normalize_env", lambda: None)()

    def act(rows: Array) -> Array:
        shown = engine.show(rows.copy())
        for wrapper in seeing:
            shown = _observe(wrapper, shown)
        if normaliser is not None:
            shown = normaliser.normalize_obs(shown)
        if predict is None:
            actions = policy(shown)
        else:
            extra = {"action_masks": _masks(engine, rows, flat)} if masked else {}
            actions = predict(shown, deterministic=True, **extra)[0]
        for wrapper in acting:
            actions = np.array([wrapper.action(action) for action in actions])
        if flat and not engine.scalar:
            actions = unflatten_actions(actions, engine.action_sizes)
        return engine.check_actions(actions, len(rows))

    return act


def _masks(engine: Any, rows: Array, flat: bool) -> Array:
    masks: Array = engine.masks(rows)
    return flatten_masks(masks, engine.action_sizes) if flat else masks


def _wrappers(env: Any) -> tuple[list[Any], list[Any]]:
    """Observation wrappers from the inside out, and action wrappers from the outside in."""
    seeing: list[Any] = []
    acting: list[Any] = []
    while isinstance(env, gym.Wrapper | gym.vector.VectorWrapper):
        if isinstance(env, gym.ActionWrapper):
            acting.append(env)
        elif isinstance(env, gym.ObservationWrapper) and not isinstance(
            env, gym.wrappers.TimeAwareObservation | gym.wrappers.DelayObservation
        ):
            seeing.insert(0, env)
        elif env.observation_space != env.env.observation_space or isinstance(
            env, gym.ObservationWrapper | gym.vector.VectorObservationWrapper
        ):
            raise ValueError(
                f"cannot score through {type(env).__name__}: a policy must depend on the present "
                "observation alone. Pass the env without it, and a function of that observation"
            )
        env = env.env
    return seeing, acting


def _observe(wrapper: Any, observations: Array) -> Array:
    """Apply a wrapper without teaching it: running statistics stay as training left them."""
    learning = getattr(wrapper, "update_running_mean", False)
    try:
        if learning:
            wrapper.update_running_mean = False
        return np.array([wrapper.observation(row) for row in observations])
    finally:
        if learning:
            wrapper.update_running_mean = True
