"""The training audit: an agent's steps, its CPU time, and its use of privileged information.

Envs count their own steps, and their resets to chosen states, in `step_counter`. The audit reads
those counts before and after training.

An agent is privileged if it uses a system's model, directly or through a solver. To see that, the
audit wraps the few members of the system's class that reveal the model, notes which module calls
them, and restores them afterwards. This catches honest mistakes. It is no sandbox.
"""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator
from functools import cached_property, wraps
from types import FrameType
from typing import Any

from cbm_envs.adapters import step_counter
from cbm_envs.interface import Simulator, System
from cbm_envs.parameters import check_number

# The members of a system that reveal its model. `laws` and `engine` are aliases.
MODEL_MEMBERS = ("cached_model", "laws", "model", "cached_simulator", "engine", "simulator")
# Anyone may read `parameters`, but `cbm_baselines` finds a shipped optimum by them alone.
AUDITED = (*MODEL_MEMBERS, "parameters")


class TrainingAudit:
    """Audits the training within its `with` block.

    Args:
        built_in: Whether the agent is one of ours, which report their steps and are only timed.
        kind: The class of the task's system, which may override members of `System`.

    Attributes:
        noticed: The privileged information that the agent was seen to use.
        seconds: The CPU time of the training thread.
    """

    def __init__(self, built_in: bool, kind: type[System] = System) -> None:
        self.noticed: set[str] = set()
        self.seconds = 0.0
        self._built_in, self._kind, self._steps = built_in, kind, 0
        self._began = 0.0
        self._before = step_counter.read()
        self._wrappers = contextlib.ExitStack()

    @property
    def steps(self) -> int | None:
        """The steps taken, or None if none were seen, as when an agent has its own simulator."""
        return self._steps or None

    def steps_at(self, reported: Any) -> int:
        """The steps so far, for an agent that says it has taken `reported`."""
        if self._built_in:
            self._steps = int(reported)
            return self._steps
        reported = check_number("report_policy's first argument, the steps done,", reported)
        counted = self._steps + step_counter.read().steps - self._before.steps
        return counted or int(reported)

    def __enter__(self) -> None:
        self._began = time.thread_time()
        if self._built_in:
            return
        self._before = step_counter.read()
        for owner in self._kind.__mro__:
            for name in vars(owner).keys() & AUDITED:
                member = vars(owner)[name]
                setattr(owner, name, self._wrapped(name, member))
                self._wrappers.callback(setattr, owner, name, member)

    def __exit__(self, *_: object) -> None:
        self.seconds += time.thread_time() - self._began
        if self._built_in:
            return
        self._wrappers.close()
        now = step_counter.read()
        self._steps += now.steps - self._before.steps
        if now.chosen_starts > self._before.chosen_starts:
            self.noticed.add("resets to chosen states")

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
        """Suspend the audit, so that scoring a checkpoint is not charged to the agent."""
        self.__exit__()
        try:
            yield
        finally:
            self.__enter__()

    def _wrapped(self, name: str, member: Any) -> Any:
        """A method or a property that does what `member` does, and notes its caller."""

        def noting(function: Callable[..., Any]) -> Callable[..., Any]:
            @wraps(function)
            def noted(*arguments: Any, **options: Any) -> Any:
                if what := _privileged_use(sys._getframe(1), name):
                    self.noticed.add(what)
                return function(*arguments, **options)

            return noted

        if isinstance(member, property | cached_property):
            return property(noting(member.__get__))
        return noting(member)


def _privileged_use(caller: FrameType, name: str) -> str | None:
    """How to report that `caller` used a system's member `name`, or None if that is harmless."""
    module = caller.f_globals.get("__name__", "")
    if module.startswith("cbm_envs."):
        return None
    if module.startswith("cbm_baselines."):
        return "cbm_baselines"
    if module.startswith("cbm_agents."):
        return "the structured agent" if module.startswith("cbm_agents.structured.") else None
    if name in MODEL_MEMBERS and not isinstance(caller.f_locals.get("self"), System | Simulator):
        return f"system.{name}"
    return None
