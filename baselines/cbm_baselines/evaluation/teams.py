"""Scoring a PettingZoo team through its wrappers, by stepping it as one Gymnasium env."""

import warnings
from typing import Any

import gymnasium as gym

from cbm_envs import IgnoredWrapperWarning
from cbm_envs.adapters.unwrapping import ignored_wrappers


class WrappedTeam(gym.Wrapper[Any, Any, Any, Any]):
    """Observations are a dict by agent, and an action has an entry per agent."""

    def __init__(self, team: Any) -> None:
        super().__init__(team.unwrapped.system_env)
        self.team, self.agents = team, list(team.possible_agents)
        self.observation_space = gym.spaces.Dict(
            {x: team.observation_space(x) for x in self.agents}
        )
        self.action_space = gym.spaces.MultiDiscrete([team.action_space(x).n for x in self.agents])

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        return self.team.reset(seed=seed)[0], {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        seen, _, *endings, _ = self.team.step(dict(zip(self.agents, action, strict=True)))
        ended = any(any(by_agent.values()) for by_agent in endings)
        return seen, 0.0, False, ended, {}


def through_team_wrappers(env: Any, policy: Any) -> tuple[Any, Any]:
    """What to score in place of a wrapped team and its `central_policy`; others are unchanged."""
    if not hasattr(env, "possible_agents") or not (names := ignored_wrappers(env)):
        return env, policy
    if hasattr(policy, "for_agents") and not hasattr(env, "agent_iter"):
        return WrappedTeam(env), policy.for_agents()
    warnings.warn(
        f"the score ignores {', '.join(names)}. Wrappers around a team count only if it is a "
        "parallel env and the policy is its central_policy",
        IgnoredWrapperWarning,
        stacklevel=4,
    )
    return env, policy
