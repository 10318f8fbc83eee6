"""Imports run one way, in no circle, and through stated interfaces."""

import ast
import graphlib
import os
import subprocess
import sys

from source_files import MODULES


def test_imports_stay_light():
    code = """
import sys, cbm_envs, gymnasium
gymnasium.make("cbm/LoadSharing-v0")
assert not {"jax", "torch", "numba", "scipy", "cbm_baselines", "cbm_agents"} & set(sys.modules)
from cbm_experiments.cli import main
main(["list"])
assert not {"torch", "numba", "matplotlib"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True, env=os.environ)


# The parts of each folder, from the bottom up. A part may import from those before it. In a
# sub-folder, "*" stands for all modules that are not named; every folder must be named.
LAYERS = {
    "cbm_envs": (
        "arrays runtime parameters models learning processes simulators context system "
        "objective ids instances systems registry checker adapters interface "
        "env vector multi_agent jax"
    ),
    "cbm_baselines": (
        "dp simulation sites heuristic_policies papers bounds references evaluation moved"
    ),
    "cbm_baselines.dp": "bracket operators * solver",
    "cbm_baselines.bounds": "* lagrangian pomdp continuous methods",
    "cbm_agents": (
        "settings clock problem agent vec_env model_free ppo dqn scalable structured training"
    ),
    "cbm_agents.scalable": "embeddings spaces layout contextual * sites agent",
    "cbm_experiments": (
        "parameters policies tables reading brackets problems config_files suites studies "
        "reports fit datasets reproduce commands cli __main__"
    ),
    "cbm_experiments.fit": "* wear markov",
}
MAY_IMPORT = {
    "cbm_envs": set(),
    "cbm_baselines": {"cbm_envs"},
    "cbm_agents": {"cbm_envs"},  # so an agent cannot read the solution that it is scored against
    "cbm_experiments": {"cbm_envs", "cbm_baselines", "cbm_agents"},
}
BEHIND_THE_INTERFACE = {"arrays", "models", "simulators", "system"}


def is_ours(module):
    return module.split(".")[0] in {*MAY_IMPORT, "tools"}


def find_imports():
    """Who imports which name from where, within functions too."""
    for module, path in MODULES.items():
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            assert not getattr(node, "level", 0), f"{module} has a relative import"
            if isinstance(node, ast.Import):
                yield from ((module, x.name, "") for x in node.names if is_ours(x.name))
            elif isinstance(node, ast.ImportFrom) and is_ours(node.module):
                for x in node.names:
                    whole = f"{node.module}.{x.name}"
                    yield module, whole if whole in MODULES else node.module, x.name


IMPORTS = list(find_imports())


def test_no_modules_import_each_other():
    graph = graphlib.TopologicalSorter()
    for module, source, _ in IMPORTS:
        graph.add(module, source)
    assert len(list(graph.static_order())) > 100  # a circle raises


def test_every_folder_and_top_level_module_has_a_layer():
    for module, path in MODULES.items():
        folder, _, name = module.rpartition(".")
        assert not folder or folder in MODULES, f"{folder} lacks an __init__.py"
        if folder in MAY_IMPORT or (folder and path.name == "__init__.py"):
            assert name in LAYERS.get(folder, "").split(), f"give {module} a place in LAYERS"
    named = {f"{folder}.{name}" for folder, order in LAYERS.items() for name in order.split()}
    assert {name for name in named if not name.endswith("*")} - set(MODULES) == set()


def layer(folder, module):
    """The height of the part of `folder` that holds `module`. Its `__init__` is above all."""
    order = LAYERS[folder].split()
    if module == folder:
        return len(order)
    name = module.removeprefix(f"{folder}.").split(".")[0]
    return order.index(name if name in order else "*")


def test_imports_go_down_the_layers():
    for module, source, _ in IMPORTS:
        package, other = module.split(".")[0], source.split(".")[0]
        assert other == package or other in MAY_IMPORT[package], (module, source)
        for folder in LAYERS:
            if all(f"{x}.".startswith(f"{folder}.") for x in (module, source)):
                assert layer(folder, source) <= layer(folder, module), (module, source)


def test_packages_meet_only_at_their_interfaces():
    for module, source, name in IMPORTS:
        package, *inside = source.split(".")
        assert name == "__version__" or not name.startswith("_"), (module, name)
        if package == "cbm_envs" and not module.startswith(package):
            assert not BEHIND_THE_INTERFACE & set(inside[:1]), (module, source)
