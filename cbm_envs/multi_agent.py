"""The public address of the PettingZoo env, which needs the `multiagent` extra."""

from cbm_envs.adapters.team import ComponentTeam

__all__ = ["ComponentTeam"]
