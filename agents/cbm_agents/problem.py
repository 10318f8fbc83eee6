"""What an agent is asked to solve: a system or its instances, any context, and an objective."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

from cbm_envs.adapters.encoding import Encoding
from cbm_envs.adapters.vector import ContinuingVectorEnv, MaintenanceVectorEnv
from cbm_envs.interface import (
    Array,
    Instances,
    SpaceLayout,
    System,
    check_objective,
    instances_of,
    problem_of,
)

# A discounted total is counted from the initial state, so training returns there. An episode lasts
# this many times 1 / (1 - discount).
EPISODE_SPAN = 5


@dataclass(frozen=True)
class Problem:
    """With `instances`, `system` is any one of them. They all have the same spaces.

    Without a `discount` or a `horizon`, the objective is the average cost.
    """

    system: System
    instances: Instances | None = None
    context: bool = False
    discount: float | None = None
    horizon: int | None = None

    @classmethod
    def of(cls, env: Any, caller: str) -> Self:
        """The problem of `env`, with a warning that names all that `caller` thereby ignores."""
        instances = instances_of(env)
        system = problem_of(env, caller, draws=instances is not None)
        encoding = options_of(env)[0]
        return cls(system, instances, encoding is not None and encoding.context is not None)

    def under(self, discount: float | None, horizon: int | None) -> Self:
        """The same with the objective that a user asked for."""
        discount, horizon = check_objective(self.system, discount, horizon)
        return replace(self, discount=discount, horizon=horizon)

    def discounting(self, gamma: float, durations: Array) -> tuple[Array | float, Array]:
        """The discount factor of steps of these durations, and the time that each counts for.

        Subtracting a constant rate for that time from every cost changes no decision. For the
        average cost, `gamma` only reduces variance, and applies per step.
        """
        if self.discount is None or self.discount == 1:
            return gamma, durations
        factors = self.discount**durations
        return factors, (1 - factors) / (1 - self.discount)

    @cached_property
    def layout(self) -> SpaceLayout:
        """The system's, with the entries of any context."""
        return Encoding(self.system, context=self.context).space_layout

    def env_keywords(self) -> dict[str, Any]:
        """What a vector env takes to pose this problem in episodes."""
        keywords = self._system_keywords()
        if self.horizon:
            return keywords | {"horizon": self.horizon}
        if self.discount is not None and not self.instances:  # whose resets are slow
            return keywords | {"horizon": max(EPISODE_SPAN / (1 - self.discount), 20)}
        return keywords

    def continuing_batch(self, n: int) -> ContinuingVectorEnv:
        return ContinuingVectorEnv(num_envs=n, **self._system_keywords())

    def _system_keywords(self) -> dict[str, Any]:
        context = {"context": True} if self.context else {}
        if (drawn := self.instances) is None:
            return {"system": self.system} | context
        return {"system": drawn.kind, "instances": drawn.name} | drawn.parameters | context


def options_of(env: Any) -> tuple[Encoding | None, int | None]:
    """The encoding and the step limit of `env`, or of its first copy. A bare system has neither."""
    inner = getattr(env, "unwrapped", env)
    inner = getattr(inner, "native", inner)
    if isinstance(inner, MaintenanceVectorEnv):
        return inner.encoding, inner.max_episode_steps
    if hasattr(inner, "get_attr"):  # a vector env of Gymnasium or Stable-Baselines3
        encoding, spec = (inner.get_attr(name)[0] for name in ("encoding", "spec"))
    else:
        encoding, spec = getattr(inner, "encoding", None), getattr(env, "spec", None)
    return encoding, getattr(spec or inner, "max_episode_steps", None)
