"""What a function holds, to see if a call leaves a trace: a clock ticks, a coin is tossed."""

import functools
import random
import sys
import types
from collections import deque
from collections.abc import Iterable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from cbm_baselines.scoring.actors import OneAtATime
from cbm_baselines.scoring.wrappers import vec_env_class
from cbm_envs.interface import System

MOST_OBJECTS = 2_000
# Code that names any of these may hold state where it cannot be seen.
SUSPECT_NAMES = frozenset({"default_rng", "RandomState", "Random", "urandom", "time", "secrets"})
NETWORKS = ("torch", "stable_baselines3.", "sb3_contrib.", "cbm_agents.")
LIBRARIES = (*NETWORKS, "cbm_envs.sim", "cbm_baselines.", "numpy", "scipy", "numba", "builtins")


class Traces(NamedTuple):
    coins: list[Any]  # the states of random generators
    contents: list[Any]  # everything else
    hides_state: bool  # in an iterator
    is_suspect: bool  # its code may toss coins that it does not hold, or it holds too much to see
    uses_torch: bool
    envs: list[Any]


def traces_of(roots: Iterable[Any]) -> Traces:
    """Walks closures, globals that the code names, attributes and containers."""
    coins: list[Any] = [_coins(np.random.mtrand._rand), hash(random.getstate())]
    if torch := sys.modules.get("torch"):
        coins.append(torch.get_rng_state().numpy().tobytes())
    contents: list[Any] = []
    seen: dict[int, Any] = {}
    waiting, envs = deque(roots), []
    while waiting and len(seen) < MOST_OBJECTS:
        item = waiting.popleft()
        if isinstance(item, int | float | str | bytes | np.generic | types.NoneType):
            contents.append(repr(item))
        elif id(item) not in seen:
            seen[id(item)] = item
            if (state := _coins(item)) is not None:
                coins.append(state)
            elif isinstance(item, (gym.Env, gym.vector.VectorEnv, vec_env_class("VecEnv"))):
                envs.append(item)
            elif isinstance(item, np.ndarray):
                contents.append(hash(item.flat[:: 1 + item.size // 4096].tobytes()))
            elif torch and isinstance(item, torch.Tensor):
                contents.append((id(item), item._version if not item.is_inference() else 0))
            else:
                held = _held_by(item)
                contents.append(len(held))
                waiting.extend(held[: MOST_OBJECTS // 8] + held[MOST_OBJECTS // 8 :][-8:])
    items = seen.values()
    return Traces(
        coins,
        contents,
        hides_state=any(hasattr(type(item), "__next__") for item in items),
        is_suspect=bool(waiting) or any(SUSPECT_NAMES & _names(item) for item in items),
        uses_torch=any(type(item).__module__.startswith(NETWORKS) for item in items),
        envs=envs,
    )


def _numpy_coins(state: Any) -> Any:
    if isinstance(state, dict):
        return [_numpy_coins(value) for value in state.values()]
    return state.tobytes() if isinstance(state, np.ndarray) else state


def _coins(item: Any) -> Any:
    if isinstance(item, np.random.Generator):
        return _numpy_coins(item.bit_generator.state)
    if isinstance(item, np.random.RandomState):
        return _numpy_coins(item.get_state(legacy=False))
    if type(item) is random.Random:
        return hash(item.getstate())
    return None


def _names(item: Any) -> set[str]:
    """The global names and attributes that a user's function mentions."""
    if not isinstance(item, types.FunctionType) or _is_library(item):
        return set()
    names, codes = set(), [item.__code__]
    for code in codes:
        names |= set(code.co_names)
        codes += [inner for inner in code.co_consts if isinstance(inner, types.CodeType)]
    return names


def _is_library(code: Any) -> bool:
    return (code.__module__ or "").startswith(LIBRARIES)


def _held_by(item: Any) -> list[Any]:
    if isinstance(item, dict):
        return list(item.values())
    if isinstance(item, list | tuple | set | deque):
        return list(item)
    if isinstance(item, functools.partial):
        return [item.func, item.args, item.keywords]
    if isinstance(item, types.MethodType | types.BuiltinMethodType):
        return [item.__self__, getattr(item, "__func__", None)]
    if isinstance(item, types.ModuleType | System):
        return []
    if isinstance(item, types.FunctionType):
        cells = [_contents(cell) for cell in item.__closure__ or ()]
        named = [item.__globals__.get(name) for name in sorted(_names(item))]
        return [*cells, *named, item.__defaults__, item.__kwdefaults__, vars(item)]
    if isinstance(item, type):
        own = (kind for kind in item.__mro__ if not _is_library(kind))
        return [value for kind in own for value in vars(kind).values()]
    if isinstance(item, OneAtATime):
        return [item.function]
    if _is_library(type(item)):
        return []
    slots = [getattr(item, name, None) for name in getattr(type(item), "__slots__", ())]
    return [*getattr(item, "__dict__", {}).values(), *slots, type(item)]


def _contents(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # not assigned yet
        return None
