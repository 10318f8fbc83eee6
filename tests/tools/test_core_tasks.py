"""The tasks of the core suite follow the rule that chose them."""

import tomllib
from importlib.resources import files

import gymnasium as gym

from cbm_baselines import best_component_rule
from cbm_envs.registry import make_system
from cbm_experiments.suites.suite import SELECTED
from tools.choose_tasks import HARD, SEARCHED, margin

FILE = files("cbm_experiments.suites") / "data" / "core-v1" / "suite.toml"
TASKS = tomllib.loads(FILE.read_text("utf-8"))["tasks"]


def test_they_cover_every_system_on_instances_for_reporting():
    systems = [make_system(task) for task in TASKS]
    assert len({type(system) for system in systems}) == 6
    sizes = [system.cached_model.n_states for system in systems]
    assert min(sizes) < 10**4 and max(sizes) > 10**15
    instances = [gym.spec(task).kwargs.get("instance") for task in TASKS]
    assert [x is None for x in instances] == [system._family is None for system in systems]
    assert max(filter(None, instances)) < 100


def test_half_of_them_are_the_selected_instances():
    systems = [make_system(task) for task in TASKS]
    for (env_id, size), task in zip(SEARCHED, SELECTED, strict=True):
        instance = gym.spec(task).kwargs["instance"]
        assert make_system(env_id, size | {"instance": instance}) == make_system(task)
        assert make_system(task) in systems
    assert 2 * len(SEARCHED) >= len(TASKS)


def test_the_tuned_heuristic_is_a_few_per_cent_off_on_the_first():
    system = make_system(TASKS[0])
    assert HARD < margin(system, [best_component_rule(system, effort=0.1)]) < 2 * HARD
