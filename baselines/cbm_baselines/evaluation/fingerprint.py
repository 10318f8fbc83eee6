"""A fingerprint of everything that a policy holds, which shows whether a call changed any of it.

It follows the references that the garbage collector knows, so it runs none of the policy's code
and needs no knowledge of its classes. It stops at installed libraries' modules, classes and
functions, whose internal caches are not the policy's memory.
"""

import gc
import io
import logging
import operator
import random
import site
import sys
import sysconfig
import types
import zlib
from collections import deque
from functools import cache
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from cbm_baselines.evaluation.actors import OneAtATime, home_module
from cbm_baselines.evaluation.wrappers import sb3_class, vec_env_class
from cbm_envs.interface import Simulator, System

# Code that names any of these may draw from a source of randomness that it does not hold.
ENTROPY_NAMES = frozenset({"default_rng", "RandomState", "Random", "urandom", "time", "secrets"})
SCALARS = (int, float, complex, str, bytes, np.generic, types.NoneType)
# Unlike other iterators, these tell their position.
SEQUENCE_ITERATORS: tuple[type, ...] = (type(iter([])), type(iter(())))
OUR_PACKAGES = ("cbm_envs", "cbm_baselines", "cbm_agents")


class Fingerprint(NamedTuple):
    random_state: list[Any]  # of the generators that it holds, and the global ones
    contents: list[Any]  # everything else
    is_partial: bool  # it holds an iterator whose position cannot be read
    names_entropy: bool
    uses_torch: bool
    holds_env: bool


def fingerprint(roots: list[Any]) -> Fingerprint:
    """The modules in which `roots` were written count as the user's own, even if installed."""
    own_modules = {"__main__", *(home_module(getattr(x, "predict", x)) for x in roots)}
    torch = sys.modules.get("torch")
    tensor = torch.Tensor if torch else ()
    jax = sys.modules.get("jax")
    jax_arrays = (jax.Array, getattr(jax, "Ref", jax.Array)) if jax else ()
    envs = (gym.Env, gym.vector.VectorEnv, vec_env_class("VecEnv"))
    random_state = [_random_state(np.random.mtrand._rand)]
    if torch:
        random_state.append(torch.get_rng_state().numpy().tobytes())
    contents: list[Any] = []
    names: set[str] = set()
    seen: dict[int, Any] = {}
    waiting = deque(roots)
    while waiting:
        item = waiting.popleft()
        kind = type(item)
        if issubclass(kind, SCALARS):
            contents.append(item if kind in (int, str, bytes) else repr(item))
            continue
        if id(item) in seen:
            continue
        seen[id(item)] = item
        if (state := _random_state(item)) is not None:
            random_state.append(state)
        elif issubclass(kind, np.ndarray) and not item.dtype.hasobject:
            contents.append((item.shape, zlib.crc32(np.asarray(item).tobytes("A"))))
        elif issubclass(kind, tensor):
            contents.append(_tensor_state(item))
        elif issubclass(kind, jax_arrays):
            contents.append(_jax_state(item, jax))
        elif issubclass(kind, envs):
            waiting.append(item.action_space)  # whose `sample` has a generator
        else:
            held = _held_by(item, names, own_modules)
            contents.append(operator.length_hint(item) if kind in SEQUENCE_ITERATORS else len(held))
            waiting.extend(held)
    if "random" in names:  # not otherwise, as background threads such as Dask's draw from it too
        random_state.append(hash(random.getstate()))
    kinds = set(map(type, seen.values()))
    return Fingerprint(
        random_state,
        contents,
        is_partial=any(map(_hides_its_position, kinds)),
        names_entropy=bool(names & ENTROPY_NAMES),
        uses_torch=any(issubclass(x, tensor) or package_of(x) == "cbm_agents" for x in kinds),
        holds_env=any(issubclass(x, envs) for x in kinds),
    )


def package_of(code: Any) -> str:
    """The top-level package of a class or function."""
    return str(getattr(code, "__module__", "")).partition(".")[0]


def _held_by(item: Any, names: set[str], own_modules: set[str]) -> list[Any]:
    """What `item` refers to. The names that a function's code mentions are added to `names`."""
    kind = type(item)
    if issubclass(kind, np.ndarray):
        return list(item.flat)
    if kind is types.FunctionType:
        own = [] if _is_library(item.__module__, own_modules) else sorted(_mentioned(item.__code__))
        names.update(own)
        named = [item.__globals__.get(name) for name in own]
        return [*named, item.__closure__, item.__defaults__, item.__kwdefaults__, vars(item)]
    if issubclass(kind, types.ModuleType):
        if _is_library(item.__name__, own_modules):
            return []
        return [value for name, value in vars(item).items() if not name.startswith("__")]
    if issubclass(kind, type):
        if _is_library(item.__module__, own_modules):
            return []
        return [*vars(item).values(), *item.__bases__]
    if _cannot_affect_actions(kind):
        return []
    if kind.__dictoffset__:  # Python makes the dict on first use, which must not look like a change
        vars(item)
    return gc.get_referents(item)


def _hides_its_position(kind: type) -> bool:
    return hasattr(kind, "__next__") and not issubclass(kind, (io.IOBase, *SEQUENCE_ITERATORS))


def _cannot_affect_actions(kind: type) -> bool:
    """Output, and the scratch memory of models that are known to be functions of their input."""
    scratch = sb3_class("stable_baselines3.common.distributions", "Distribution")
    masked = sb3_class("sb3_contrib.common.maskable.distributions", "MaskableDistribution")
    ours = package_of(kind) in ("cbm_baselines", "cbm_agents") and kind is not OneAtATime
    inert = (io.IOBase, logging.Logger, types.CodeType, System, Simulator, scratch, masked)
    return ours or issubclass(kind, inert)


def _is_library(module: str | None, own_modules: set[str]) -> bool:
    """Whether it is ours, Python's or an installed package's."""
    package = str(module).partition(".")[0]
    if package in OUR_PACKAGES or package in sys.builtin_module_names:
        return True
    if module in own_modules:
        return False
    file = getattr(sys.modules.get(package), "__file__", None)
    return isinstance(file, str) and file.startswith(_library_folders())


@cache
def _library_folders() -> tuple[str, ...]:
    return (sysconfig.get_path("stdlib"), site.getusersitepackages(), *site.getsitepackages())


def _mentioned(code: types.CodeType) -> set[str]:
    inner = (_mentioned(x) for x in code.co_consts if isinstance(x, types.CodeType))
    return set(code.co_names).union(*inner)


def _tensor_state(tensor: Any) -> Any:
    if tensor.is_sparse or tensor.is_quantized:
        return id(tensor)
    return tuple(tensor.shape), zlib.crc32(tensor.detach().cpu().double().numpy().tobytes())


def _jax_state(array: Any, jax: Any) -> Any:
    """The garbage collector sees none of a JAX array's values."""
    if not isinstance(array, jax.Array):  # a mutable reference
        array = array[...]
    if isinstance(array, jax.core.Tracer) or array.is_deleted():
        return None
    if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    return array.shape, zlib.crc32(np.asarray(array).tobytes())


def _random_state(item: Any) -> Any:
    kind = type(item)
    if issubclass(kind, np.random.Generator):
        return _comparable(item.bit_generator.state)
    if issubclass(kind, np.random.RandomState):
        return _comparable(item.get_state(legacy=False))
    if kind is random.Random:
        return hash(item.getstate())
    if kind is getattr(sys.modules.get("torch"), "Generator", None):
        return item.get_state().numpy().tobytes()
    return None


def _comparable(state: Any) -> Any:
    if isinstance(state, dict):
        return [_comparable(value) for value in state.values()]
    return state.tobytes() if isinstance(state, np.ndarray) else state
