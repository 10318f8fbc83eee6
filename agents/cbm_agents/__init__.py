"""Reinforcement-learning agents. Torch is imported only when one is trained or loaded."""

from typing import TYPE_CHECKING, Any

from cbm_agents.agent import Agent, UnsuitableError
from cbm_agents.training import load, train
from cbm_envs.runtime.extras import require_extra

if TYPE_CHECKING:
    from cbm_agents.vec_env import SB3VecEnv

__all__ = ["Agent", "SB3VecEnv", "UnsuitableError", "load", "train"]


def __getattr__(name: str) -> Any:
    if name != "SB3VecEnv":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    require_extra("agents", "stable_baselines3")
    from cbm_agents.vec_env import SB3VecEnv

    return SB3VecEnv
