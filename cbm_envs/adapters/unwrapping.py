"""Finding the system behind an env, and warning of wrappers that may change its problem."""

import re
import warnings
from typing import Any

import gymnasium as gym

from cbm_envs.system import System, same_system, systems_of

# Wrappers that only record, or re-encode without loss, and so leave the decision problem as it is.
HARMLESS = {
    "gymnasium": "Autoreset DictInfoToList DtypeObservation FlattenObservation "
    "FrameStackObservation HumanRendering NormalizeObservation NormalizeReward NumpyToTorch "
    "OrderEnforcing PassiveEnvChecker RecordEpisodeStatistics RecordVideo RenderCollection "
    "RescaleObservation ReshapeObservation TimeAwareObservation TimeLimit",
    "stable_baselines3": "Monitor VecCheckNan VecFrameStack VecMonitor VecNormalize",
    "pettingzoo": "AssertOutOfBoundsWrapper OrderEnforcingWrapper aec_to_parallel_wrapper "
    "parallel_to_aec_wrapper",
    "cbm_envs": "CostRateReward FlatActions VectorCostRateReward",
}


class IgnoredWrapperWarning(UserWarning):
    """A result is for the bare system, though the env has wrappers or copies that may differ.

    Example:
        >>> import warnings, cbm_envs
        >>> with warnings.catch_warnings():  # if the bare system is what you mean
        ...     warnings.simplefilter("ignore", cbm_envs.IgnoredWrapperWarning)
    """


def problem_of(env: Any, caller: str, draws: bool = False) -> System:
    """The system behind `env`, with a warning that names all that `caller` thereby ignores.

    The copies may differ if the caller `draws` the env's instances itself.
    """
    system, *others = systems_of(env)
    if not draws and not all(same_system(system, other) for other in others):
        message = f"the copies in env differ, and {caller} uses only the first"
        warnings.warn(message, IgnoredWrapperWarning, stacklevel=3)
    if names := ignored_wrappers(env):
        warnings.warn(
            f"{caller} works on the bare system and ignores {', '.join(names)}, which may change "
            "the problem. Pass env.unwrapped if that is what you mean",
            IgnoredWrapperWarning,
            stacklevel=3,
        )
    return system


def ignored_wrappers(env: Any) -> list[str]:
    """The names of the wrappers, around `env` or any copy in it, that may change its problem."""
    names = []
    while (inner := wrapped_by(env)) is not None:
        if not _is_harmless(type(env)):
            names.append(type(env).__name__)
        env = inner
    if copies := getattr(env, "envs", None):
        names += [name for copy in copies for name in ignored_wrappers(copy)]
    elif hasattr(env, "processes"):  # of a copy in another process, only its description is known
        known = " ".join([*HARMLESS.values(), "MaintenanceEnv RecordRegret"]).split()
        shown = (getattr(env, "env_method", None) or env.call)("__str__")
        names += [x for x in re.findall(r"<(\w+)(?=[<,])", "".join(shown)) if x not in known]
    return list(dict.fromkeys(names))


def wrapped_by(env: Any) -> Any:
    """What a wrapper of Gymnasium, Stable-Baselines3 or PettingZoo holds. None for a bare env."""
    held = getattr(env, "__dict__", {})
    if isinstance(env, System):
        return None
    return next((held[name] for name in ("env", "venv", "aec_env") if name in held), None)


def _is_harmless(kind: Any) -> bool:
    library = kind.__module__.partition(".")[0]
    passes_through = any(
        kind.step is base.step and kind.reset is base.reset
        for base in (gym.Wrapper, gym.vector.VectorWrapper)
    )
    listed = kind.__name__ in HARMLESS.get(library, "").split()
    return listed or passes_through or bool(vars(kind).get("only_watches"))
