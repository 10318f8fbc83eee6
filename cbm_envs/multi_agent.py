"""The public address of the PettingZoo env, which needs the `multiagent` extra."""

from cbm_envs.faces.team import ComponentTeam

__all__ = ["ComponentTeam"]
