"""Imports run one way, in no circle, and through stated interfaces."""

import ast
import graphlib
import os
import subprocess
import sys
from pathlib import Path


def test_imports_stay_light():
    code = """
import sys, cbm_envs, gymnasium
gymnasium.make("cbm/LoadSharing-v0")
assert not {"torch", "numba", "scipy", "cbm_baselines", "cbm_agents"} & set(sys.modules)
from cbm_experiments.cli import main
main(["list"])
assert not {"torch", "numba", "matplotlib"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True, env=os.environ)


ROOT = Path(__file__).parents[1]
# From the bottom up. A module may import from its own layer and from those before it.
LAYERS = {
    "cbm_envs": (
        "arrays runtime parameters models processes simulators system systems registry adapters"
    ),
    "cbm_baselines": "dp simulation heuristic_policies papers bounds references evaluation",
    "cbm_experiments": (
        "parameters tables reading brackets plans suites studies reports "
        "fit datasets reproduce commands"
    ),
}
MAY_IMPORT = {
    "cbm_envs": set(),
    "cbm_baselines": {"cbm_envs"},
    "cbm_agents": {"cbm_envs"},  # so an agent cannot read the solution that it is scored against
    "cbm_experiments": {"cbm_envs", "cbm_baselines", "cbm_agents"},
}
BEHIND_THE_INTERFACE = {"arrays", "models", "simulators", "system"}


def find_modules():
    for package in MAY_IMPORT:
        (folder,) = [*ROOT.glob(package), *ROOT.glob(f"[!.]*/{package}")]
        for path in folder.rglob("*.py"):
            name = ".".join(path.relative_to(folder.parent).with_suffix("").parts)
            yield name.removesuffix(".__init__"), path


MODULES = dict(find_modules())


def find_imports():
    """Who imports which name from where, within functions too."""
    for module, path in MODULES.items():
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((module, x.name, "") for x in node.names if x.name in MODULES)
            elif isinstance(node, ast.ImportFrom) and node.module in MODULES:
                for x in node.names:
                    whole = f"{node.module}.{x.name}"
                    yield module, whole if whole in MODULES else node.module, x.name


IMPORTS = list(find_imports())


def test_no_modules_import_each_other():
    graph = graphlib.TopologicalSorter()
    for module, source, _ in IMPORTS:
        graph.add(module, source)
    assert len(list(graph.static_order())) > 100  # a circle raises


def test_imports_go_down_the_layers():
    for module, source, _ in IMPORTS:
        (package, layer, *_), (other, lower, *_) = (f"{x}.".split(".") for x in (module, source))
        order = LAYERS.get(package, "").split()
        if other != package:
            assert other in MAY_IMPORT[package], (module, source)
        elif layer in order:
            assert lower in order[: order.index(layer) + 1], (module, source)


def test_packages_meet_only_at_their_interfaces():
    for module, source, name in IMPORTS:
        package, *inside = source.split(".")
        assert name == "__version__" or not name.startswith("_"), (module, name)
        if package == "cbm_envs" and not module.startswith(package):
            assert not BEHIND_THE_INTERFACE & set(inside[:1]), (module, source)
