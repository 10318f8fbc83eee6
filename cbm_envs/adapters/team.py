"""A PettingZoo parallel environment with one agent per component, or per site."""

import inspect
import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Self

import gymnasium as gym
import numpy as np

from cbm_envs.adapters.encoding import Encoding
from cbm_envs.adapters.fixed import FixedParameters
from cbm_envs.adapters.rendering import RENDER_METADATA, check_render_mode
from cbm_envs.adapters.single import MaintenanceEnv, check_step_limit
from cbm_envs.arrays import Array, Policy
from cbm_envs.ids import registered_settings
from cbm_envs.instances import Instances
from cbm_envs.models.noisy import VIEWS
from cbm_envs.parameters import unknown
from cbm_envs.runtime.extras import require_extra
from cbm_envs.simulators.layout import Entries, SpaceLayout
from cbm_envs.system import System

require_extra("multiagent", "pettingzoo")

from pettingzoo import ParallelEnv  # noqa: E402


class ComponentTeam(FixedParameters, ParallelEnv):  # type: ignore[misc]
    """A team in which agent `component_i` maintains component i and all get the system's reward.

    An agent's action is 0 or 1 to replace, plus 2 to inspect where components are inspected. Where
    inspections are noisy, it is 0, 1 to repair or 2 to inspect. A component's repairs follow 1, and
    inspecting then adds its number of options.

    In a multi-site system, agent `site_k` maintains site k. Its actions are numbered as that site's
    `flat_actions` are, and its info has its own `site_cost`.

    Args:
        env_id: The id of a system that has one decision per component, or sites.
        observe: With "all" each agent sees the whole system, and with "own" only its own part.
            Where inspections are noisy it also takes the system's own choices, alone or in a pair
            such as `("own", "readings")`.
        render_mode: "ansi", "rgb_array" or None.
        float_observations: Show a float32 `Box`. True divides each entry by its highest value, and
            "one_hot" one-hot encodes it.
        flat_actions: Changes nothing, as each agent's actions are numbered already.
        max_episode_steps: Also truncate an episode after this many steps.
        disable_env_checker: Accepted as `gym.make` accepts it. There is no checker to disable.
        **parameters: The system's parameters, and `instances` and `context` as for `gym.make`.

    Raises:
        ValueError: If the system's action does not split by component.

    Example:
        >>> from cbm_envs.multi_agent import ComponentTeam
        >>> team = ComponentTeam("cbm/LoadSharing-v0", observe="own")
        >>> observations, infos = team.reset(seed=0)
        >>> team.step({"component_0": 1, "component_1": 0})[1]
        {'component_0': -9.0, 'component_1': -9.0}
    """

    metadata = RENDER_METADATA | {"name": "cbm_component_team_v0"}

    def __init__(
        self,
        env_id: str,
        *,
        observe: str | tuple[str, str] = "all",
        render_mode: str | None = None,
        float_observations: bool | str = False,
        flat_actions: bool = False,
        max_episode_steps: int | None = None,
        disable_env_checker: bool | None = None,
        **parameters: Any,
    ) -> None:
        own, shown = _read_observe(observe)
        system, settings = registered_settings(env_id)
        given: dict[str, Any] = settings | parameters | shown
        self.system_env = MaintenanceEnv(
            system, render_mode, **given, float_observations=float_observations
        )
        self.space_layout = layout = self.system_env.space_layout
        model = self.system.cached_model
        if not (model.sites or layout.action.own.size) or model.waits is not None:
            raise ValueError(f"{env_id} does not split into one decision per component")
        self.max_episode_steps, self._steps = check_step_limit(max_episode_steps), 0
        simulator = self.system.cached_simulator
        own_views, self._entries = _split_by_site(layout) if model.sites else _split(layout)
        self._action_sizes = [tuple(simulator.action_sizes[x].tolist()) for x in self._entries]
        if max(map(math.prod, self._action_sizes)) >= 2**53:
            raise ValueError(f"a site of {env_id} has too many joint actions to number")
        role = "site" if model.sites else "component"
        self.possible_agents = [f"{role}_{i}" for i in range(len(own_views))]
        self.agents: list[str] = []
        everything = self.encoding.places(np.arange(len(layout.observation.site)))
        self._views = {
            agent: self.encoding.places(view) if own else everything
            for agent, view in zip(self.possible_agents, own_views, strict=True)
        }
        self.state_space = self.system_env.observation_space
        self.observation_spaces = {
            agent: _part_of(self.state_space, view) for agent, view in self._views.items()
        }
        self.action_spaces = {
            agent: gym.spaces.Discrete(math.prod(sizes))
            for agent, sizes in zip(self._views, self._action_sizes, strict=True)
        }
        self._fix(self.system, "observe")

    @property
    def system(self) -> System:
        """The system; with `instances`, the current one."""
        return self.system_env.system

    @property
    def encoding(self) -> Encoding:
        """How the observation of the whole system is shown."""
        return self.system_env.encoding

    @property
    def instances(self) -> Instances | None:
        """The instances that it draws from, if any."""
        return self.system_env.instances

    @property
    def render_mode(self) -> str | None:
        return self.system_env.render_mode

    @render_mode.setter
    def render_mode(self, mode: str | None) -> None:
        self.system_env.render_mode = check_render_mode(mode)

    def observation_space(self, agent: str) -> gym.Space[Any]:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> gym.Space[Any]:
        return self.action_spaces[agent]

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[dict[str, Array], dict[str, dict[str, Any]]]:
        """Start new, or at `options["state"]`: the whole system, as `state()` shows it."""
        if isinstance(options, Mapping) and list(options) == ["options"]:
            options = None  # PettingZoo's own checker tries the argument with this
        whole, info = self.system_env.reset(seed=seed, options=options)
        self.agents, self._steps = list(self.possible_agents), 0
        return self._split(whole), self._infos(info)

    def step(self, actions: Mapping[str, Any]) -> tuple[dict[str, Any], ...]:
        if not self.agents:
            raise gym.error.ResetNeeded("call reset() before step()")
        joint = self._join({agent: [action] for agent, action in actions.items()})[0]
        whole, reward, terminated, truncated, info = self.system_env.step(joint)
        if self.max_episode_steps:
            self._steps += 1
            truncated |= self._steps >= self.max_episode_steps
        team = self.agents
        if truncated:
            self.agents = []
        shared = (dict.fromkeys(team, value) for value in (reward, terminated, truncated))
        return self._split(whole), *shared, self._infos(info)

    def state(self) -> Array:
        """The observation of the whole system, for a centralised critic."""
        return np.asarray(self.system_env._observe())

    def render(self) -> Any:
        return self.system_env.render()

    def central_policy(self, team: Any) -> Policy:
        """The team as one policy, for `evaluate(env, env.central_policy(team))`.

        Args:
            team: A mapping from each agent to its policy; or one policy that all share; or a
                function of an agent's name and a batch of its observations. A policy with `predict`
                may have memory, and each agent keeps its own.

        Returns:
            A function from a batch of the system's observations to its actions.

        Raises:
            TypeError: If `team` is none of these.
            ValueError: If an agent is missing or unknown.

        Example:
            >>> from cbm_envs.multi_agent import ComponentTeam
            >>> import numpy as np
            >>> team = ComponentTeam("cbm/LoadSharing-v0", observe="own")
            >>> team.central_policy(lambda own: own[:, 0] >= 3)(np.array([[4, 1]])).tolist()
            [[1, 0]]
        """
        if _is_one_policy(team):
            team = dict.fromkeys(self._views, team)
        elif callable(team):
            team = {agent: partial(team, agent) for agent in self._views}
        elif not isinstance(team, Mapping):
            raise TypeError(f"team must be a policy, or map each agent to one; got {team!r}")
        self._check_agents(team)
        predicts = any(hasattr(member, "predict") for member in team.values())
        members = {agent: team[agent] for agent in self._views}
        return (_Models if predicts else _Functions)(members, self._split_batch, self._join)

    def _infos(self, info: dict[str, Any]) -> dict[str, dict[str, Any]]:
        infos = {agent: dict(info) for agent in self._views}
        for own, cost in zip(infos.values(), info.get("site_costs", ()), strict=False):
            own["site_cost"] = float(cost)
        return infos

    def _split(self, whole: Array) -> dict[str, Array]:
        return {agent: whole[view] for agent, view in self._views.items()}

    def _split_batch(self, rows: Array) -> dict[str, Array]:
        """Each agent's observations, from the system's own or from those that `state` shows."""
        is_shown = rows.dtype.kind == "f" and rows.shape[1:] == self.state_space.shape
        shown = rows if is_shown else self.encoding.observations(rows)
        return {agent: shown[:, view] for agent, view in self._views.items()}

    def _check_agents(self, given: Mapping[str, Any]) -> None:
        for agent in given.keys() - self._views.keys():
            raise ValueError(unknown("agent", str(agent), self._views))
        for agent in self._views.keys() - given.keys():
            raise ValueError(f"nothing was given for agent {agent!r}")

    def _join(self, actions: Mapping[str, Any]) -> Array:
        self._check_agents(actions)
        asked = np.column_stack([actions[agent] for agent in self._views])
        n_actions = [space.n for space in self.action_spaces.values()]
        fits = asked.shape[1] == len(n_actions) and asked.dtype.kind in "biuf"
        if not (fits and ((asked >= 0) & (asked < n_actions) & (asked % 1 == 0)).all()):
            spaces = " or ".join(dict.fromkeys(map(str, self.action_spaces.values())))
            raise ValueError(f"each agent's action must be in {spaces}")
        joint = np.zeros((len(asked), len(self.space_layout.action.site)), np.int64)
        for numbers, entries, sizes in zip(asked.T, self._entries, self._action_sizes, strict=True):
            digits = np.column_stack(np.unravel_index(numbers.astype(np.int64), sizes))
            joint[:, entries] = np.maximum(joint[:, entries], digits)
        return joint


def _split(layout: SpaceLayout) -> tuple[list[Array], list[Array]]:
    """Each agent's entries of an observation, and of an action from the most significant digit.

    Shared entries, such as the tubes' common inspection, are part of every agent's action.
    """
    return list(layout.observation.local), list(layout.action.local[:, ::-1])


def _split_by_site(layout: SpaceLayout) -> tuple[list[Array], list[Array]]:
    def by_site(entries: Entries) -> list[Array]:
        order = np.argsort(entries.site, kind="stable")
        shared, *own = np.split(order, entries.site[order].searchsorted(range(layout.n_sites)))
        return [np.append(x, shared) for x in own]

    return by_site(layout.observation), by_site(layout.action)


def _part_of(space: Any, entries: Array) -> gym.Space[Any]:
    if isinstance(space, gym.spaces.Box):
        return gym.spaces.Box(space.low[entries], space.high[entries], dtype=space.dtype.type)
    return gym.spaces.MultiDiscrete(space.nvec[entries])


class _Functions:
    """A team's policies as one. `split` gives each agent's observations, and `join` the action."""

    def __init__(
        self,
        members: dict[str, Any],
        split: Callable[[Any], dict[str, Array]],
        join: Callable[[Any], Array],
    ) -> None:
        self._members, self._split, self._join = members, split, join

    def __call__(self, rows: Any) -> Array:
        seen = self._split(rows)
        # Copies, as a policy that agents share may write every answer into the same array.
        return self._join({x: np.array(member(seen[x])) for x, member in self._members.items()})

    def for_agents(self) -> Self:
        """The same team, from a dict of batches by agent to actions `[n, agent]`."""
        return type(self)(self._members, dict, lambda x: np.stack([x[a] for a in self._members], 1))


class _Models(_Functions):
    """A team of which some members are called as Stable-Baselines3's models are."""

    def __init__(self, members: dict[str, Any], *split_and_join: Any) -> None:
        super().__init__(members, *split_and_join)
        self._takes = {
            agent: set(inspect.signature(member.predict).parameters)
            for agent, member in members.items()
            if hasattr(member, "predict")
        }

    def predict(
        self, rows: Array, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Array, Any]:
        actions, states = {}, {}
        for agent, seen in self._split(rows).items():
            member = self._members[agent]
            if agent not in self._takes:
                actions[agent] = np.array(member(seen))
                continue
            offered = {
                "state": state and state.get(agent),
                "episode_start": episode_start,
                "deterministic": deterministic,
            }
            options = {name: x for name, x in offered.items() if name in self._takes[agent]}
            action, own = member.predict(seen, **options)
            actions[agent] = np.array(action)
            if own is not None:
                states[agent] = own
        return self._join(actions), states or None

    def __call__(self, rows: Array) -> Array:
        actions, state = self.predict(rows)
        if state is not None:
            raise ValueError("this team has memory: call predict, and pass on the state it returns")
        return actions


def _is_one_policy(team: Any) -> bool:
    """Whether it asks for observations alone, and not for an agent's name before them."""
    try:
        found = inspect.signature(getattr(team, "forward", team)).parameters.values()
    except (TypeError, ValueError):  # it cannot be called, or does not say how
        return hasattr(team, "predict")
    placed = [x for x in found if x.kind <= x.VAR_POSITIONAL and x.default is x.empty]
    only_one = len(placed) == 1 and placed[0].kind is not inspect.Parameter.VAR_POSITIONAL
    return only_one or (hasattr(team, "predict") and len(placed) < 2)


def _read_observe(observe: Any) -> tuple[bool, dict[str, str]]:
    """Whether agents see only their own component, and the parameter meant for the system."""
    words = list(observe) if isinstance(observe, tuple | list) else [observe]
    reach = [word for word in words if word in ("all", "own")]
    shown = [word for word in words if word in VIEWS]
    if len(reach) > 1 or len(shown) > 1 or len(reach + shown) != max(1, len(words)):
        raise ValueError(
            f"observe must be 'all' or 'own'; with noisy inspections also one of {list(VIEWS)}, "
            f"or a pair of both; got {observe!r}"
        )
    return reach == ["own"], {"observe": shown[0]} if shown else {}
