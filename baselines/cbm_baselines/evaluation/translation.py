"""Translating between a wrapped env's spaces and those for which a policy was made."""

import math
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from cbm_baselines.evaluation.stack import WrapperStack, spaces_of
from cbm_baselines.evaluation.wrappers import Layer, vec_env_class
from cbm_envs.adapters.encoding import flat_masks, unflatten_actions
from cbm_envs.interface import Array


class NativePolicyTranslation:
    """For this package's policies, which use the system's own spaces.

    They bypass wrappers that only re-encode a space, and are subject to all others.
    """

    def __init__(self, stack: WrapperStack) -> None:
        simulator = self.simulator = stack.system.cached_simulator
        recoded = stack.observation_space != simulator.observation_space()
        recoded |= any(
            x.see and isinstance(x.wrapper, vec_env_class("VecNormalize")) for x in stack.layers
        )
        shows = [x for x in stack.layers if x.may_change_observations and not _changes_space(x, 0)]
        acts = [x for x in stack.layers if x.may_change_actions and not _changes_space(x, 1)]
        acts += [
            x
            for x in stack.layers
            if x.may_change_actions and x.may_change_observations and _changes_space(x, 1)
        ]
        self.is_affected_by_wrappers = stack.is_remote or bool(shows or acts)
        self.needs_raw_observations = recoded
        self._numbers = stack.action_space != simulator.action_space()
        n_joint = math.prod(simulator.action_sizes.tolist())
        numbered = getattr(stack.action_space, "n", None) == n_joint and _is_discrete(
            stack.action_space
        )
        custom = any(
            x.may_change_actions and _changes_space(x, 1) and not hasattr(x.wrapper, "actions")
            for x in stack.layers
        )
        lost = self._numbers and (custom or not numbered)
        hidden = recoded and any(not x.may_change_actions for x in shows)
        if self.is_affected_by_wrappers and (lost or hidden):
            raise ValueError(
                "this policy knows the system's own observations and actions, and env both alters "
                "and recodes them. Leave out the wrappers that change a space, or pass a function "
                "that translates"
            )

    def actions(self, actions: Any, n: int) -> Any:
        rows = self.simulator.check_actions(actions, n).astype(np.int64)
        if self._numbers:
            return np.ravel_multi_index(tuple(rows.T), tuple(self.simulator.action_sizes))
        return self.simulator.show_actions(rows, False)


class TrainedModelTranslation:
    """For a model that was trained on flat actions, or behind a `VecNormalize` that it holds."""

    def __init__(self, stack: WrapperStack, policy: Any) -> None:
        self._simulator = stack.system.cached_simulator
        self._numbers = _is_discrete(getattr(policy, "action_space", None))
        self._numbers &= stack.action_space == stack.system.cached_simulator.action_space()
        self._numbers &= not _is_discrete(stack.action_space)
        normalised = any(isinstance(x.wrapper, vec_env_class("VecNormalize")) for x in stack.layers)
        own = getattr(policy, "get_vec_normalize_env", lambda: None)()
        self._normaliser = None if normalised else own
        expected, shown = getattr(policy, "observation_space", None), stack.observation_space
        levels = isinstance(shown, gym.spaces.MultiDiscrete) and isinstance(
            expected, gym.spaces.Box
        )
        if levels and expected.high.max() < shown.nvec.max() - 1:  # type: ignore[union-attr, attr-defined]
            raise ValueError(
                f"the policy was trained on {expected}, and env shows {shown}. Pass the env with "
                "the keywords and wrappers that it had in training"
            )

    def observations(self, observations: Any) -> Any:
        return self._normaliser.normalize_obs(observations) if self._normaliser else observations

    def masks(self, masks: Array, truth: Callable[[], Array]) -> Array:
        """`truth()` gives the unwrapped observations, which tell the actions within a capacity."""
        return flat_masks(self._simulator, truth(), masks) if self._numbers else masks

    def actions(self, actions: Any) -> Any:
        sizes = self._simulator.action_sizes
        return unflatten_actions(actions, sizes) if self._numbers else actions


def _is_discrete(space: Any) -> bool:
    return isinstance(space, gym.spaces.Discrete)


def _changes_space(layer: Layer, which: int) -> bool:
    wrapper = layer.wrapper
    if isinstance(
        wrapper, vec_env_class("VecNormalize")
    ):  # it declares the space that it was given
        return which == 0
    inner = wrapper.venv if isinstance(wrapper, vec_env_class("VecEnvWrapper")) else wrapper.env
    return bool(spaces_of(wrapper)[which] != spaces_of(inner)[which])
