"""The tasks of the core suite follow the rule that chose them."""

import tomllib
from importlib.resources import files

import gymnasium as gym

from cbm_baselines import best_component_rule
from cbm_baselines.references import shipped
from cbm_envs.registry import make_system
from cbm_experiments.suites.suite import SELECTED, SELECTED_LATER, find_suite
from tools.choose_tasks import (
    DRAWN,
    HARD,
    LARGE,
    SEARCHED,
    is_eligible,
    kept_tasks,
    large_task,
    margin,
    options_matter,
)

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


def test_core_v2_follows_its_rule_as_far_as_that_needs_no_tuning():
    tasks = find_suite("core-v2").tasks
    named = [(task.env_id, task.parameters) for task in tasks]
    assert named[:5] + named[8:] == [*kept_tasks(), *map(large_task, LARGE)]
    for (env_id, size), task in zip(DRAWN, tasks[5:8], strict=True):
        assert (env_id, size | {"instance": task.parameters["instance"]}) in named
        assert task.system in SELECTED_LATER
    assert options_matter(*named[7]) and not options_matter(
        named[7][0], DRAWN[2][1] | {"instance": 2}
    )
    systems = [make_system(*pair) for pair in named]
    assert all(shipped(system) and is_eligible(system) for system in systems)
    assert not is_eligible(make_system("cbm/MultiSite30-Crews5-v0"))
    assert len({type(system) for system in systems}) == 7
    assert sum(system.cached_model.n_states > 10**20 for system in systems) == 3


def test_the_quick_suite_has_the_smallest_exact_tasks_and_the_other_only_unseen_instances():
    systems = {x.title: make_system(x.env_id, x.parameters) for x in find_suite("core-v2").tasks}
    exact = {
        x: system.cached_model.n_states for x, system in systems.items() if shipped(system).exact
    }
    quick = find_suite("core-quick").tasks
    assert {task.title for task in quick} == set(sorted(exact, key=exact.get)[:3])
    assert all(exact[task.title] <= task.scoring_steps for task in quick)
    unseen = find_suite("generalisation")
    assert unseen.trainings == [0, 0, 0, 3]
    assert all(
        max(x.instances) < 100 and x.trained_on["instances"] == "train" for x in unseen.tasks
    )
