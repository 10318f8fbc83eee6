"""Importing a user's agent, and recording which version of its file was imported."""

import contextlib
import hashlib
import importlib
import os
import sys
from collections.abc import Iterable, Iterator
from functools import partial
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any, NamedTuple

from cbm_agents.training import AGENTS, find_agent
from cbm_experiments.studies.jobs import Failure
from cbm_experiments.studies.worker import call_in_worker


class AgentFile(NamedTuple):
    """An agent's module: its path, a hash of its code, and the working directory after import."""

    path: str | None
    source: str | None
    folder: str


_imported: dict[str, tuple[ModuleType, AgentFile]] = {}


def check_agents(agents: Iterable[str]) -> dict[str, AgentFile]:
    """Check that the agents exist, and return the files of those that are a user's.

    Users' modules are imported in another process, where they cannot harm this one.
    """
    own = []
    for agent in dict.fromkeys(agents):
        if agent in AGENTS or ":" not in agent:
            find_agent(agent)
        else:
            own.append(agent)
    found = call_in_worker(partial(_import_each, own)) if own else {}
    if isinstance(found, Failure):
        raise ValueError(f"cannot import {', '.join(own)}: {found.reason}")
    return found


def _import_each(agents: list[str]) -> dict[str, AgentFile] | Failure:
    try:
        files = {agent: import_agent(agent) for agent in agents}
        for agent in agents:
            declaration_of(agent)
    except Exception as error:
        if os.environ.get("CBM_DEBUG"):
            raise
        return Failure.of(error)
    return files


def declaration_of(agent: str) -> bool | None:
    """Whether an agent declares itself model-free: its attribute `model_free`, or None."""
    declared = getattr(find_agent(agent), "model_free", None)
    if not isinstance(declared, bool | None):
        raise ValueError(f"agent {agent!r}: model_free must be True or False, got {declared!r}")
    return declared


def import_agent(agent: str) -> AgentFile:
    """Import the module of `module:factory`. Later edits of its file do not change the result."""
    name = agent.partition(":")[0]
    if name not in _imported or _imported[name][0] is not sys.modules.get(name):
        with contextlib.chdir(os.getcwd()), _SourceImporter.of(name) as importer:
            module, folder = importlib.import_module(name), os.getcwd()
        path = getattr(module, "__file__", None)
        _imported[name] = module, AgentFile(path, importer.source or source_now(path), folder)
    return _imported[name][1]


def source_now(path: str | None) -> str | None:
    """The digest of a file as it is, if there is one."""
    return _digest(Path(path).read_bytes()) if path and os.path.isfile(path) else None


def _digest(code: bytes) -> str:
    return hashlib.sha256(code.replace(b"\r\n", b"\n")).hexdigest()[:10]


class _SourceImporter(SourceFileLoader):
    """Imports one module from the very bytes that it digests.

    Python's cached bytecode misses an edit that keeps a file's size and its second of change.
    """

    source: str | None = None

    @classmethod
    @contextlib.contextmanager
    def of(cls, name: str) -> Iterator["_SourceImporter"]:
        importer = cls(name, "")
        sys.meta_path.insert(sys.meta_path.index(PathFinder), importer)
        try:
            yield importer
        finally:
            sys.meta_path.remove(importer)

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        spec = PathFinder.find_spec(name, path) if name == self.name else None
        if spec and type(spec.loader) is SourceFileLoader:
            self.path, spec.loader = spec.loader.path, self
        return spec

    def get_code(self, fullname: str) -> CodeType:
        code = self.get_data(self.path)
        self.source = _digest(code)
        return self.source_to_code(code, self.path)
