"""A PettingZoo parallel environment with one agent per component."""

import inspect
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Self

import gymnasium as gym
import numpy as np

from cbm_envs.adapters.fixed import FixedParameters
from cbm_envs.adapters.rendering import RENDER_METADATA, check_render_mode
from cbm_envs.adapters.single import MaintenanceEnv
from cbm_envs.arrays import Array, Policy
from cbm_envs.models import ComponentModel, NoisyModel
from cbm_envs.models.noisy import VIEWS
from cbm_envs.parameters import check_number, unknown
from cbm_envs.registry import make_system
from cbm_envs.runtime.extras import require_extra

require_extra("multiagent", "pettingzoo")

from pettingzoo import ParallelEnv  # noqa: E402


class ComponentTeam(FixedParameters, ParallelEnv):  # type: ignore[misc]
    """A team in which agent `component_i` maintains component i and all get the system's reward.

    An agent's action is 0 or 1 to replace, plus 2 to inspect where components are inspected. With
    `observe="all"` each sees the whole system; with `"own"` only its component. The other keywords
    are those of `gym.make(env_id)`. Of these, `flat_actions` changes nothing, as each agent's
    actions are numbered already, and there is no checker to disable.

    Where inspections are noisy, an action is 0, 1 to repair or 2 to inspect, and `observe` also
    takes the system's own choices, alone or in a pair such as `("own", "readings")`.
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
        self.system = make_system(env_id, parameters | shown)
        model, simulator = self.system.cached_model, self.system.cached_simulator
        if not (
            isinstance(model, NoisyModel)
            or (isinstance(model, ComponentModel) and model.waits is None)
        ):
            raise ValueError(f"{env_id} does not split into one decision per component")
        self.system_env = MaintenanceEnv(
            self.system, render_mode, float_observations=float_observations
        )
        self.encoding = self.system_env.encoding
        self.max_episode_steps, self._steps = None, 0
        if max_episode_steps not in (None, -1):
            self.max_episode_steps = check_number(
                "max_episode_steps", max_episode_steps, at_least=1, whole=True
            )
        n, sizes = len(model.components), simulator.observation_sizes
        if isinstance(model, NoisyModel):
            self._n_actions = 3
            entries = np.arange(len(sizes))
            views = (
                entries.reshape(n, -1) if model.observe == "belief" else entries.reshape(-1, n).T
            )
        else:
            # Entries beyond the components' own, as the tubes' common inspection, are everyone's.
            self._own_bits = 1 + model.inspected
            self._n_bits = self._own_bits + len(simulator.action_sizes) - n * self._own_bits
            self._n_actions = 2**self._n_bits
            n_own = n * len(model.components[0].shape)
            views = np.array([np.r_[i:n_own:n, n_own : len(sizes)] for i in range(n)])
        self.possible_agents = [f"component_{i}" for i in range(n)]
        self.agents: list[str] = []
        self._views = {
            agent: self.encoding.places(view if own else np.arange(len(sizes)))
            for agent, view in zip(self.possible_agents, views, strict=True)
        }
        self.state_space = self.system_env.observation_space
        self.observation_spaces = {
            agent: gym.spaces.Box(0, 1, view.shape, np.float32)
            if isinstance(self.state_space, gym.spaces.Box)
            else gym.spaces.MultiDiscrete(sizes[view])
            for agent, view in self._views.items()
        }
        self.action_spaces = {agent: gym.spaces.Discrete(self._n_actions) for agent in self._views}
        self._fix(self.system, "observe")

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
        return self._split(whole), {agent: dict(info) for agent in self.agents}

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
        return self._split(whole), *shared, {agent: dict(info) for agent in team}

    def state(self) -> Array:
        return np.asarray(self.system_env._observe())

    def render(self) -> Any:
        return self.system_env.render()

    def central_policy(self, team: Any) -> Policy:
        """The team as one policy, for `evaluate(env, env.central_policy(team))`.

        `team` maps each agent to its policy, or is one policy that all share, or is a function of
        an agent's name and a batch of its observations. A policy with `predict` may have memory,
        and each agent keeps its own.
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

    def _split(self, whole: Array) -> dict[str, Array]:
        return {agent: whole[view] for agent, view in self._views.items()}

    def _split_batch(self, rows: Array) -> dict[str, Array]:
        """Each agent's observations, from the system's own or from those that `state` shows."""
        shown = rows if rows.dtype.kind == "f" else self.encoding.observations(rows)
        return {agent: shown[:, view] for agent, view in self._views.items()}

    def _check_agents(self, given: Mapping[str, Any]) -> None:
        for agent in given.keys() - self._views.keys():
            raise ValueError(unknown("agent", str(agent), self._views))
        for agent in self._views.keys() - given.keys():
            raise ValueError(f"nothing was given for agent {agent!r}")

    def _join(self, actions: Mapping[str, Any]) -> Array:
        self._check_agents(actions)
        codes = np.column_stack([actions[agent] for agent in self._views])
        if codes.shape[1] != len(self._views) or not np.isin(codes, range(self._n_actions)).all():
            raise ValueError(f"each agent's action must be in Discrete({self._n_actions})")
        if isinstance(self.system.cached_model, NoisyModel):
            return codes.astype(np.int64)
        bits = [(codes.astype(np.int64) >> bit) & 1 for bit in range(self._n_bits)]
        common = [bit.max(axis=1, keepdims=True) for bit in bits[self._own_bits :]]
        return np.hstack(bits[: self._own_bits] + common)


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
