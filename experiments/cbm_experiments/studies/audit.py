"""What an agent takes while it trains: steps, time, and anything that an env does not show.

Envs count their own steps and chosen starts, in `tally`. While a user's agent trains, the few
members of a system that give its model away are wrapped, as a test's spy would wrap them, to note
who uses them. This catches honest mistakes. It is no sandbox.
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

PRIVILEGED = ("cached_model", "laws", "model", "cached_simulator", "engine", "simulator")
WATCHED = (*PRIVILEGED, "parameters")  # by those, `cbm_baselines` finds a shipped reference


class TrainingAudit:
    """Watches the training within its `with` block. A `built_in` agent counts its own steps.

    `kind` is the class of the task's system, which may override what `System` defines.
    """

    def __init__(self, built_in: bool, kind: type[System] = System) -> None:
        self.noticed: set[str] = set()
        self.seconds = 0.0
        self._built_in, self._kind, self._steps = built_in, kind, 0
        self._began = 0.0
        self._before = step_counter.Tally(0, 0)
        self._spies = contextlib.ExitStack()

    @property
    def steps(self) -> int | None:
        """None if none were seen, as with an agent that has a simulator of its own."""
        return self._steps or None

    def steps_at(self, reported: Any) -> int:
        """The steps so far, for an agent that says it has taken `reported`."""
        if self._built_in:
            self._steps = int(reported)
            return self._steps
        reported = check_number("report_policy's first argument, the steps done,", reported)
        return self._steps + step_counter.read().steps - self._before.steps or int(reported)

    def __enter__(self) -> None:
        self._began = time.thread_time()
        if self._built_in:
            return
        self._before = step_counter.read()
        for owner in self._kind.__mro__:
            for name in vars(owner).keys() & WATCHED:
                member = vars(owner)[name]
                setattr(owner, name, self._spy(name, member))
                self._spies.callback(setattr, owner, name, member)

    def __exit__(self, *_: object) -> None:
        self.seconds += time.thread_time() - self._began
        if self._built_in:
            return
        self._spies.close()
        now = step_counter.read()
        self._steps += now.steps - self._before.steps
        if now.chosen_starts > self._before.chosen_starts:
            self.noticed.add("resets to chosen states")

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
        """For scoring, which is none of the agent's doing."""
        self.__exit__()
        try:
            yield
        finally:
            self.__enter__()

    def _spy(self, name: str, member: Any) -> Any:
        """A method or a property that does what `member` does, and notes its caller."""

        def noting(function: Callable[..., Any]) -> Callable[..., Any]:
            @wraps(function)
            def noted(*arguments: Any, **options: Any) -> Any:
                if what := _privilege(sys._getframe(1), name):
                    self.noticed.add(what)
                return function(*arguments, **options)

            return noted

        if isinstance(member, property | cached_property):
            return property(noting(member.__get__))
        return noting(member)


def _privilege(caller: FrameType, name: str) -> str | None:
    """What it means that `caller` asks a system for `name`, unless any model-free agent does so."""
    module = caller.f_globals.get("__name__", "")
    if module.startswith("cbm_envs."):
        return None
    if module.startswith("cbm_baselines."):
        return "cbm_baselines"
    if module.startswith("cbm_agents."):
        return "the structured agent" if module.startswith("cbm_agents.structured.") else None
    if name in PRIVILEGED and not isinstance(caller.f_locals.get("self"), System | Simulator):
        return f"system.{name}"
    return None
