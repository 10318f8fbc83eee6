"""Every kind of policy behind one way of asking it."""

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


class View(NamedTuple):
    """What a policy may be told at one step of some runs, of which `number` steps are taken."""

    observations: Any
    number: int
    masks: Callable[[], Array]


@dataclass(frozen=True)
class OneAtATime:
    """Marks `function` as a policy that takes one observation and returns one action."""

    function: Callable[[Any], Any]

    def __call__(self, observations: Any) -> Array:
        return np.array([np.array(self.function(one)) for one in split(observations)])


@dataclass(frozen=True)
class WithMemory:
    """A policy that remembers. `start()` gives each run its own function of one observation."""

    start: Callable[[], Callable[[Any], Any]]

    def predict(self, observation: Any, state: Any = None) -> tuple[Array, Any]:
        each = split(observation)
        state = state or [self.start() for _ in each]
        actions = [np.array(act(one)) for act, one in zip(state, each, strict=True)]
        return np.array(actions), state


class Actor:
    """Asks a policy for a batch of actions, and carries its memory from step to step.

    is_ours, is_sb3: its code is known to treat the rows of a batch apart, and to hide no state.
    timed: it is told the number of steps taken.
    remembers: it has handed back a state.
    by_single: it is asked about one observation at a time, without the batch's axis.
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
        """The chance of a random action, for a DQN that is not asked to be deterministic."""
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
    def hears_of_starts(self) -> bool:
        return "episode_start" in self._takes

    def __call__(self, view: View) -> Any:
        if self.by_single:
            return np.array([self._ask(one, view, None) for one in split(view.observations)])
        n = _length(view.observations)
        actions = self._ask(view.observations, view, n)
        if self.exploration is None:
            return actions
        # Its own `predict` would toss one coin for all runs, which would tie them together.
        anything = self._rng.integers(self.policy.action_space.n, size=n)
        return np.where(self._rng.random(n) < self.exploration, anything, actions)

    def greedy(self, view: View) -> Any:
        return self._ask(view.observations, view, _length(view.observations))

    def _ask(self, observations: Any, view: View, n: int | None) -> Any:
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
