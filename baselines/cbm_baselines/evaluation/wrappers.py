"""What is known of each wrapper. An env with any other wrapper has to be stepped."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium import wrappers

from cbm_envs import CostRateReward, FlatActions, VectorCostRateReward
from cbm_envs.interface import Array

Change = Callable[[Any], Any]

WATCHING = "TimeLimit OrderEnforcing PassiveEnvChecker RecordEpisodeStatistics Autoreset "
WATCHING += "RenderCollection RecordVideo HumanRendering NormalizeReward DictInfoToList"
SHOWING = "FilterObservation FlattenObservation ReshapeObservation RescaleObservation "
SHOWING += "DtypeObservation DiscretizeObservation"
ACTING = "ClipAction RescaleAction DiscretizeAction"
REMEMBERING = "FrameStackObservation TimeAwareObservation DelayObservation AddRenderObservation"


class Layer(NamedTuple):
    """A wrapper's effect on batches.

    Attributes:
        pure: Whether it is stateless, so that `see` and `act` are all that it does.
        may_change_actions: Whether it can alter actions or their timing.
        see: What it does to a batch of observations.
        act: What it does to a batch of actions.
        functions: The user's own code that it calls, which may yet turn out to have state.
    """

    wrapper: Any
    pure: bool
    may_change_observations: bool = False
    may_change_actions: bool = False
    see: Change | None = None
    act: Change | None = None
    functions: tuple[Any, ...] = ()


def sb3_class(module: str, name: str) -> Any:
    """A class of Stable-Baselines3, or `()` if it was never imported and so has no instances."""
    return getattr(sys.modules.get(module), name, ())


def vec_env_class(name: str) -> Any:
    return sb3_class("stable_baselines3.common.vec_env", name)


def _is_one_of(wrapper: Any, names: str) -> bool:
    """Exactly: a subclass may do anything."""
    homes = (wrappers, wrappers.vector)
    return any(
        type(wrapper) is getattr(home, name, None) for name in names.split() for home in homes
    )


def _only_extends(wrapper: Any, *bases: type) -> bool:
    """Whether it leaves `step` and `reset` as one of Gymnasium's base classes has them."""
    kind = type(wrapper)
    return any(kind.step is base.step and kind.reset is base.reset for base in bases)  # type: ignore[attr-defined]


def _only_watches(wrapper: Any) -> bool:
    monitor = sb3_class("stable_baselines3.common.monitor", "Monitor")
    own = [CostRateReward, VectorCostRateReward, monitor]
    own += map(vec_env_class, ("VecMonitor", "VecCheckNan"))
    return (
        type(wrapper) in own
        or vars(type(wrapper)).get("only_watches", False)
        or _is_one_of(wrapper, WATCHING)
        or _only_extends(wrapper, gym.RewardWrapper, gym.vector.VectorRewardWrapper)
    )


def layer_of(wrapper: Any) -> Layer:
    batched = not isinstance(wrapper, gym.Wrapper)
    showing, acting = (
        partial(Layer, wrapper, True, True),
        partial(Layer, wrapper, True, False, True),
    )
    if _only_watches(wrapper):
        return Layer(wrapper, pure=True)
    if type(wrapper) is vec_env_class("VecNormalize"):
        return showing(see=wrapper.normalize_obs) if wrapper.norm_obs else Layer(wrapper, True)
    if type(wrapper) is FlatActions:
        return acting(act=wrapper.actions)
    if _is_one_of(wrapper, "NormalizeObservation"):
        return showing(see=partial(_normalised, wrapper))
    if batched and _is_one_of(wrapper, f"{SHOWING} {ACTING}"):  # each holds a single env's wrapper
        return layer_of(wrapper.wrapper)._replace(wrapper=wrapper)
    if _is_one_of(wrapper, "FlattenObservation") and _is_levels(wrapper.env.observation_space):
        return showing(
            see=partial(_one_hot, wrapper.env.observation_space, wrapper.observation_space)
        )
    own = (wrapper.func,) if _is_one_of(wrapper, "TransformObservation TransformAction") else ()
    if _is_one_of(wrapper, f"{SHOWING} TransformObservation"):
        see = wrapper.func if batched else partial(one_by_one, wrapper.observation)
        return showing(see=see, functions=own)
    if _is_one_of(wrapper, f"{ACTING} TransformAction"):
        act = wrapper.func if batched else partial(one_by_one, wrapper.action)
        return acting(act=act, functions=own)
    if _only_extends(wrapper, gym.Wrapper, gym.vector.VectorWrapper):  # at most, it brings masks
        return Layer(wrapper, pure=True)
    only_shows = (
        _only_extends(wrapper, gym.ObservationWrapper, gym.vector.VectorObservationWrapper)
        or _is_one_of(wrapper, REMEMBERING)
        or type(wrapper) is vec_env_class("VecFrameStack")
    )
    only_acts = _only_extends(wrapper, gym.ActionWrapper, gym.vector.VectorActionWrapper)
    return Layer(
        wrapper,
        pure=False,
        may_change_observations=not only_acts,
        may_change_actions=not only_shows,
    )


@contextlib.contextmanager
def frozen(wrapper: Any) -> Iterator[None]:
    """Keep running statistics as training left them."""
    name = "update_running_mean"
    learning = hasattr(type(wrapper), name) and wrapper.update_running_mean
    if isinstance(wrapper, vec_env_class("VecNormalize")):
        name, learning = "training", wrapper.training
    if learning:
        setattr(wrapper, name, False)
    try:
        yield
    finally:
        if learning:
            setattr(wrapper, name, True)


def _normalised(wrapper: Any, observations: Any) -> Any:
    with frozen(wrapper):
        single = isinstance(wrapper, gym.Wrapper)
        return wrapper.observation(observations) if single else wrapper.observations(observations)


def _is_levels(space: gym.Space[Any]) -> bool:
    return (
        isinstance(space, gym.spaces.MultiDiscrete)
        and space.nvec.ndim == 1
        and not space.start.any()
    )


def _one_hot(levels: Any, flat: Any, observations: Array) -> Array:
    shown = np.zeros((len(observations), *flat.shape), flat.dtype)
    shown[np.arange(len(shown))[:, None], observations + levels.nvec.cumsum() - levels.nvec] = 1
    return shown


def one_by_one(function: Change, batch: Any) -> Any:
    return join([snapshot(function(item)) for item in split(batch)])


def snapshot(value: Any) -> Any:
    """A copy of an observation or action, whose maker may write into it again."""
    if isinstance(value, dict):
        return {key: snapshot(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(snapshot, value))
    if hasattr(value, "detach"):  # a tensor
        return value.detach().clone()
    return value.copy() if isinstance(value, np.ndarray) else value


def split(batch: Any) -> list[Any]:
    """The members of a batch, which may be a dict or a tuple of batches."""
    if isinstance(batch, dict):
        columns = zip(*map(split, batch.values()), strict=True)
        return [dict(zip(batch, values, strict=True)) for values in columns]
    if isinstance(batch, tuple):
        return list(zip(*map(split, batch), strict=True))
    return list(batch)


def join(items: list[Any]) -> Any:
    if isinstance(items[0], dict):
        return {key: join([item[key] for item in items]) for key in items[0]}
    if isinstance(items[0], tuple):
        return tuple(join(list(column)) for column in zip(*items, strict=True))
    return np.array(items)
