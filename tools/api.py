"""The public API, as the site renders it and the tests check it."""

import importlib
import inspect
import re
from collections.abc import Iterator
from typing import Any

import griffe

from cbm_envs.registry import latest_id, make_system

SYSTEMS = (
    "LoadSharing",
    "Series",
    "Geometric",
    "Tubes",
    "Bridge",
    "KOutOfN",
    "MultiSite",
    "Tabular",
)
PAPERS = ("load_sharing", "series", "geometric", "tubes", "bridge", "k_out_of_n")
# Where each item of a system's description starts.
SYSTEM_ITEM = re.compile(r"\n(?=(?:Observation|Action|Parts of the cost):)")


def pages() -> dict[str, list[str]]:
    """The dotted path of every public function and class, by page of the API reference."""
    systems = [type(make_system(latest_id(name))) for name in SYSTEMS]
    return {
        "environments": list(_exports("cbm_envs", "cbm_envs.multi_agent")),
        "jax": list(_exports("cbm_envs.jax")),
        "systems": [f"{system.__module__}.{system.__name__}" for system in systems],
        "baselines": list(_exports("cbm_baselines")),
        "papers": list(_exports(*(f"cbm_baselines.papers.{name}" for name in PAPERS))),
        "agents": list(_exports("cbm_agents")),
        "fitting": list(_exports("cbm_experiments.fit")),
    }


def public_paths() -> list[str]:
    return [path for paths in pages().values() for path in paths]


def parse_docstring(documented: Any) -> list[griffe.DocstringSection]:
    """The sections of an object's own docstring, which is in Google style."""
    text = inspect.cleandoc(documented.__doc__ or "")
    return griffe.Docstring(text).parse("google", warnings=False)


def _exports(*modules: str) -> Iterator[str]:
    for module in modules:
        names = importlib.import_module(module).__all__
        yield from (f"{module}.{name}" for name in sorted(names, key=str.lower))
