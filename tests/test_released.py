"""What was released keeps working: names, arguments, flags, saved specs and stored values.

`python tests/test_released.py` records the present version, as `data/released-VERSION.json`.
"""

import dataclasses
import importlib
import inspect
import json
import re
from pathlib import Path

import gymnasium as gym
import pytest
from gymnasium.envs.registration import EnvSpec

import cbm_envs
from cbm_baselines.dp.cache import fingerprint
from cbm_experiments.cli import build_parser

DATA = Path(__file__).parent / "data"
MODULES = [
    "cbm_envs",
    "cbm_envs.multi_agent",
    "cbm_baselines",
    "cbm_agents",
    "cbm_experiments.fit",
    *(
        f"cbm_baselines.papers.{x}"
        for x in ("bridge", "geometric", "k_out_of_n", "load_sharing", "series", "tubes")
    ),
]


def arguments(function):
    """Each argument's name, whether it has a place in the order, and whether it is required."""
    try:
        found = inspect.signature(function).parameters.values()
    except ValueError:  # an exception with Python's own constructor
        return []
    variable = (inspect.Parameter.VAR_KEYWORD, inspect.Parameter.VAR_POSITIONAL)
    return [
        [x.name, x.kind is x.POSITIONAL_OR_KEYWORD, x.default is x.empty]
        for x in found
        if x.kind not in variable and not x.name.startswith("_")
    ]


def members(kind):
    """The public attributes that our own classes give `kind`, with the arguments of methods."""
    names = {x for base in kind.__mro__ if base.__module__.startswith("cbm") for x in vars(base)}
    if dataclasses.is_dataclass(kind):
        names |= {field.name for field in dataclasses.fields(kind)}
    found = {name: getattr(kind, name, None) for name in sorted(names) if name[0] != "_"}
    return {name: arguments(x) if callable(x) else None for name, x in found.items()}


def describe(path):
    module, name = path.split(":")
    found = getattr(importlib.import_module(module), name)
    return {
        "arguments": arguments(found),
        "members": members(found) if inspect.isclass(found) else {},
    }


def flags():
    (commands,) = (x for x in build_parser()._actions if x.dest == "command")
    return {
        name: sorted(flag for x in parser._actions for flag in x.option_strings or [x.dest])
        for name, parser in commands.choices.items()
    }


def record():
    envs = {name: gym.make(name) for name in gym.registry if name.startswith("cbm/")}
    paths = [f"{x}:{name}" for x in MODULES for name in importlib.import_module(x).__all__]
    paths += sorted({env.spec.kwargs["system"] for env in envs.values()})
    return {
        "names": {path: describe(path) for path in paths},
        "flags": flags(),
        "specs": {name: env.spec.to_json() for name, env in envs.items()},
        "fingerprints": {name: fingerprint(env.unwrapped.system) for name, env in envs.items()},
    }


if __name__ == "__main__":
    sections = (
        f'"{title}": {{\n' + ",\n".join(f" {json.dumps(k)}: {json.dumps(v)}" for k, v in x.items())
        for title, x in record().items()
    )
    path = DATA / f"released-{cbm_envs.__version__}.json"
    path.write_text("{" + "\n},\n".join(sections) + "\n}}\n")

RELEASES = {
    path.stem.removeprefix("released-"): json.loads(path.read_text())
    for path in sorted(DATA.glob("released-*.json"))
}
NAMES = [(version, path) for version, release in RELEASES.items() for path in release["names"]]
# The manual never described these: the packages used them among themselves.
INTERNAL = {"memo"}


def assert_accepts(now, then):
    placed = [[name for name, in_order, _ in x if in_order] for x in (now, then)]
    assert placed[0][: len(placed[1])] == placed[1]
    assert {name for name, *_ in then} <= {name for name, *_ in now}
    required = [{name for name, _, needed in x if needed} for x in (now, then)]
    assert required[0] <= required[1]


def test_every_earlier_version_in_the_changelog_has_a_record():
    changelog = (DATA.parents[1] / "CHANGELOG.md").read_text("utf-8")
    latest, *earlier = re.findall(r"^## (\S+)", changelog, re.M)
    assert latest == cbm_envs.__version__
    assert set(earlier) == RELEASES.keys() - {latest}


@pytest.mark.parametrize(("version", "path"), NAMES)
def test_a_released_name_takes_what_it_took(version, path):
    now, then = describe(path), RELEASES[version]["names"][path]
    assert_accepts(now["arguments"], then["arguments"])
    public = then["members"].keys() - INTERNAL
    assert public - now["members"].keys() == set()
    for name in public:
        if then["members"][name] is not None:
            assert_accepts(now["members"][name], then["members"][name])


@pytest.mark.parametrize("version", RELEASES)
def test_released_flags_remain(version):
    now = flags()
    for command, released in RELEASES[version]["flags"].items():
        assert set(released) <= set(now[command])


@pytest.mark.parametrize("version", RELEASES)
def test_saved_specs_make_the_same_system_and_find_its_stored_values(version):
    for name, text in RELEASES[version]["specs"].items():
        spec = EnvSpec.from_json(text)
        systems = [x.unwrapped.system for x in (gym.make(spec), gym.make_vec(spec), gym.make(name))]
        assert {fingerprint(x) for x in systems} == {RELEASES[version]["fingerprints"][name]}, name
