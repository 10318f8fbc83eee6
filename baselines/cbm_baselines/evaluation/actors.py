"""One calling convention for every kind of policy: functions, recurrent and masked models."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from cbm_baselines.evaluation.wrappers import join, snapshot, split
from cbm_envs.interface import Array

OUR_PACKAGES = ("cbm_baselines.", "cbm_agents.")
SB3_PACKAGES = ("stable_baselines3.", "sb3_contrib.")


class PolicyInput(NamedTuple):
    """What a policy may be given at one step of a batch of runs, after `number` earlier steps."""

    observations: Any
    number: int
    masks: Callable[[], Array]


@dataclass(frozen=True)
class OneAtATime:
    """Marks `function` as a policy that takes one observation and returns one action.

    Attributes:
        function: Maps one observation to one action.

    Example:
        >>> import gymnasium as gym
        >>> from cbm_baselines import OneAtATime, evaluate
        >>> policy = OneAtATime(lambda levels: [levels[0] >= 4, levels[1] >= 4])
        >>> round(evaluate(gym.make("cbm/LoadSharing-v0"), policy).cost_rate, 4)
        1.6895
    """

    function: Callable[[Any], Any]

    def __call__(self, observations: Any) -> Array:
        return np.array([np.array(self.function(one)) for one in split(observations)])


@dataclass(frozen=True)
class WithMemory:
    """Marks a history-dependent policy, of which every run needs a fresh copy.

    Attributes:
        start: Returns a new function from one observation to one action, with empty memory.

    Example:
        >>> import itertools
        >>> import gymnasium as gym
        >>> from cbm_baselines import WithMemory, evaluate
        >>> def every_fifth_step():
        ...     clock = itertools.count(1)
        ...     return lambda levels: [next(clock) % 5 == 0] * 2
        >>> env = gym.make("cbm/LoadSharing-v0")
        >>> evaluate(env, WithMemory(every_fifth_step), steps=5_000).exact
        False
    """

    start: Callable[[], Callable[[Any], Any]]

    def predict(self, observation: Any, state: Any = None) -> tuple[Array, Any]:
        """Act on a batch, as Stable-Baselines3's recurrent models do.

        Args:
            observation: A batch of observations, one per run.
            state: What the last call returned, or None to start new runs.

        Returns:
            The actions, and the state for the next call.
        """
        each = split(observation)
        state = state or [self.start() for _ in each]
        actions = [np.array(act(one)) for act, one in zip(state, each, strict=True)]
        return np.array(actions), state


class PolicyCaller:
    """Asks a policy for a batch of actions, and carries its memory from step to step.

    Attributes:
        is_ours, is_sb3: Its code is known to treat the rows of a batch independently.
        timed: It is given the number of steps taken, as a finite horizon allows.
        remembers: It has returned a recurrent state.
        by_single: It is given one observation at a time, without the batch axis.
    """

    def __init__(self, policy: Any, deterministic: bool, tell_time: bool, seed: int) -> None:
        self.policy, self.deterministic = policy, deterministic
        self.predicts = hasattr(policy, "predict")
        self._function = policy.predict if self.predicts else policy
        if not callable(self._function):
            raise TypeError(f"policy must be a function or have a predict method, got {policy!r}")
        if inspect.isclass(policy):
            raise TypeError(
                f"policy is a class: pass an instance, or WithMemory({policy.__name__})"
            )
        marked = isinstance(policy, OneAtATime | WithMemory)
        self.is_ours = home_module(self._function).startswith(OUR_PACKAGES) and not marked
        self.is_sb3 = home_module(self._function).startswith(SB3_PACKAGES)
        self.is_slow = marked
        self._takes = _keywords(self._function) if self.predicts or tell_time else set()
        self.timed = tell_time and "time" in self._takes and getattr(policy, "timed", True)
        self.remembers = self.by_single = False
        self._state: Any = None
        self._rng = np.random.default_rng([seed, 1])

    @property
    def exploration(self) -> float | None:
        """The probability of a random action, for a DQN that is not asked to be deterministic."""
        explores = self.is_sb3 and not self.deterministic
        return getattr(self.policy, "exploration_rate", None) if explores else None

    @property
    def is_vetted(self) -> bool:
        """Whether all of its code is known. A network may have layers of the user's own."""
        if not (self.is_sb3 and self.deterministic):
            return self.is_ours or self.is_sb3
        network = getattr(self.policy, "policy", self.policy)
        layers = network.modules() if hasattr(network, "modules") else []
        known = ("torch.", *SB3_PACKAGES, *OUR_PACKAGES)
        return all(type(layer).__module__.startswith(known) for layer in layers)

    @property
    def takes_masks(self) -> bool:
        return "action_masks" in self._takes

    @property
    def takes_episode_start(self) -> bool:
        return "episode_start" in self._takes

    def __call__(self, view: PolicyInput) -> Any:
        if self.by_single:
            return np.array([self._ask(one, view, None) for one in split(view.observations)])
        n = _length(view.observations)
        actions = self._ask(view.observations, view, n)
        if self.exploration is None:
            return actions
        # Its own `predict` would explore in all runs at once, which would correlate them.
        anything = self._rng.integers(self.policy.action_space.n, size=n)
        return np.where(self._rng.random(n) < self.exploration, anything, actions)

    def greedy(self, view: PolicyInput) -> Any:
        return self._ask(view.observations, view, _length(view.observations))

    def _ask(self, observations: Any, view: PolicyInput, n: int | None) -> Any:
        """The answer is a copy, as a policy may write every answer into the same array."""
        options: dict[str, Any] = {"time": view.number} if self.timed else {}
        if not self.predicts:
            return snapshot(self._function(observations, **options))
        offered = {
            "state": self._state if view.number else None,
            "episode_start": np.full(n or 1, not view.number),
            "deterministic": self.deterministic or self.exploration is not None,
        }
        options |= {name: x for name, x in offered.items() if {name, "**"} & self._takes}
        if self.takes_masks:
            options["action_masks"] = view.masks() if n else view.masks()[0]
        answer = self._function(observations, **options)
        if not (isinstance(answer, tuple) and len(answer) == 2):
            raise TypeError(f"policy.predict must return (actions, state), got {answer!r}")
        actions, self._state = answer
        self.remembers |= self._state is not None
        return snapshot(actions)


def as_batch(observation: Any) -> Any:
    return join([observation])


def _length(batch: Any) -> int:
    if isinstance(batch, dict | tuple):
        return _length(next(iter(batch.values() if isinstance(batch, dict) else batch)))
    return len(batch)


def home_module(function: Any) -> str:
    """The module in which the code that will run was written."""
    while isinstance(function, functools.partial):
        function = function.func
    code = function if inspect.isroutine(function) else type(function).__call__
    return getattr(code, "__module__", None) or ""


def _keywords(function: Any) -> set[str]:
    try:
        found = inspect.signature(function).parameters.values()
    except ValueError:  # built in
        return set()
    return {"**" if x.kind is x.VAR_KEYWORD else x.name for x in found}
