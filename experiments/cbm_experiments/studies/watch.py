"""What an agent takes while it trains: steps, time, and anything that an env does not show.

This catches honest mistakes. It is no sandbox: an agent runs with all the rights of its user.
"""

import contextlib
import hashlib
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from types import FrameType
from typing import Any

from cbm_agents.training import AGENTS, find_agent
from cbm_envs.faces import tally
from cbm_envs.interface import Simulator, System
from cbm_envs.parameters import check_number

LAWS = frozenset({"laws", "model", "engine", "simulator"})


def declaration_of(agent: str) -> bool | None:
    """Its attribute `model_free`, if it has one."""
    declared = getattr(find_agent(agent), "model_free", None)
    if not isinstance(declared, bool | None):
        raise ValueError(f"agent {agent!r}: model_free must be True or False, got {declared!r}")
    return declared


def source_of(agent: str) -> str | None:
    """A digest of the file of a user's agent, once that is imported."""
    path = getattr(sys.modules.get(agent.partition(":")[0]), "__file__", None)
    if agent in AGENTS or not path or not Path(path).is_file():
        return None
    return hashlib.sha256(Path(path).read_bytes().replace(b"\r\n", b"\n")).hexdigest()[:10]


class Watch:
    """Watches the training within its `with` block. A `built_in` agent counts its own steps."""

    def __init__(self, built_in: bool) -> None:
        self.noticed: set[str] = set()
        self.seconds = 0.0
        self._built_in, self._steps = built_in, 0
        self._began = 0.0
        self._before = tally.Tally(0, 0)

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
        return self._steps + tally.read().steps - self._before.steps or int(reported)

    def __enter__(self) -> None:
        self._began = time.thread_time()
        if self._built_in:
            return
        self._before = tally.read()

        def look_up(system: System, name: str) -> Any:
            if what := _privilege(sys._getframe(1), name):
                self.noticed.add(what)
            return object.__getattribute__(system, name)

        System.__getattribute__ = look_up  # type: ignore[method-assign, assignment]

    def __exit__(self, *_: object) -> None:
        self.seconds += time.thread_time() - self._began
        if self._built_in:
            return
        del System.__getattribute__
        now = tally.read()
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


def _privilege(caller: FrameType, name: str) -> str | None:
    """What it means that `caller` asks a system for `name`, unless any model-free agent does so."""
    module = caller.f_globals.get("__name__", "")
    if module.startswith("cbm_envs."):
        return None
    if module.startswith("cbm_baselines."):
        return "cbm_baselines"
    if module.startswith("cbm_agents."):
        return "the structured agent" if module.startswith("cbm_agents.structured.") else None
    if name in LAWS and not isinstance(caller.f_locals.get("self"), System | Simulator):
        return f"system.{name}"
    return None
