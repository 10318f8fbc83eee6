"""`python -m tools.choose_tasks core-v1` or `core-v2` applies the rule that chose a suite's tasks.

It compares heuristics with optima, bounds and best known policies, and trains no agent.

The rule of `core-v2`. A system is *eligible* if its optimum is known, or if the best known policy,
with its sampling error, is within 1.5% of the proven lower bound. An agent's network does not
count as that policy. The tasks are:

1. For each kind of system in `core-v1`, its eligible task with the most states.
2. For each of `DRAWN`, which has what those lack, the first of ten instances on which every
   heuristic costs at least 3% more than the optimum. If there is none, the one that comes closest.
   The ten are the lowest on which any capacity or repairs change the optimum by at least 1%.
3. For each of the scaling series in `LARGE`, its first eligible id with over 1e20 states.

A task's scoring steps are those of `evaluate`, doubled until the 95% interval of its best heuristic
is within 0.05% of the optimum on either side. That leaves room, up to 0.1%, for worse policies. The
heuristic is scored as an agent would be, with no use of any symmetry.
"""

import argparse
import itertools
from collections.abc import Iterable, Iterator
from typing import Any

from cbm_baselines import best_component_rule, evaluate, heuristics, reference
from cbm_baselines.dp.policy_evaluation import is_symmetric
from cbm_baselines.evaluation.score import gap_half_width
from cbm_baselines.references import shipped
from cbm_baselines.references.best_known import TRAINED, best_known
from cbm_baselines.simulation.estimators import budget_for
from cbm_envs.interface import Policy, System
from cbm_envs.registry import SCALING_SERIES, make_system
from cbm_experiments.parameters import label
from cbm_experiments.studies.jobs import Job
from cbm_experiments.studies.scorer import Scorer
from cbm_experiments.suites.suite import find_suite

Named = tuple[str, dict[str, Any]]  # an id, and parameters

HARD = 0.03  # the least gap of every heuristic on a hard task
# The system and size of each hard task of core-v1. `suites.suite.SELECTED` has those it found.
SEARCHED: list[Named] = [
    ("cbm/LoadSharing-v0", {"n_components": 5}),
    ("cbm/LoadSharing-v0", {"n_components": 7}),
    ("cbm/Bridge-v1", {"counts": [1, 1]}),
    ("cbm/KOutOfN-v0", {"n_components": 4}),
    ("cbm/KOutOfN-v0", {"n_components": 12}),
]

WIDEST, NOISIEST, MANY_STATES, N_TRIED = 0.015, 0.0005, 10**20, 10
DRAWN: list[Named] = [
    ("cbm/Series-v0", {"n_components": 4}),
    ("cbm/LoadSharing-v0", {"n_components": 6, "capacity": 2}),
    ("cbm/LoadSharing-v0", {"n_components": 5, "repair_cost": 2}),
]
OPTIONS, LEAST_EFFECT = {"capacity", "repair_cost"}, 0.01
LARGE = "fleet", "multi-site", "multi-site-crews"


def margin(system: System, policies: Iterable[Policy]) -> float:
    """How far the best of `policies` is above the best known policy, less both sampling errors."""
    best = reference(system)
    least: float = min(evaluate(system, policy).interval[0] for policy in policies)
    return least / (best.upper + best.upper_error) - 1


def choose_v1() -> None:
    for env_id, size in SEARCHED:
        for instance in range(100):
            system = make_system(env_id, size | {"instance": instance})
            found = margin(system, heuristics(system).values())
            if found >= HARD:  # confirm it with a longer search
                found = min(found, margin(system, [best_component_rule(system, effort=3)]))
            print(f"{env_id} {size} instance {instance}: {found:.2%}", flush=True)
            if found >= HARD:
                break


def is_eligible(system: System) -> bool:
    found, row = reference(system), shipped(system)
    highest = found.lower + WIDEST * abs(found.lower - system.offset)
    if not (found.exact or found.upper + found.upper_error <= highest):
        return False
    if row and row.upper.method == TRAINED:
        return sum(best_known(system, None, 1.0).cost) <= highest
    return True


def kept_tasks() -> Iterator[Named]:
    systems = {task.env_id: make_system(task.env_id) for task in find_suite("core-v1").tasks}
    for kind in dict.fromkeys(map(type, systems.values())):
        ids = [x for x, system in systems.items() if type(system) is kind and is_eligible(system)]
        if ids:
            yield max(ids, key=lambda x: systems[x].cached_model.n_states), {}


def options_matter(env_id: str, parameters: dict[str, Any]) -> bool:
    """Whether its capacity or repairs, if it has any, change the optimum."""
    plain = {name: x for name, x in parameters.items() if name not in OPTIONS}
    if plain == parameters:
        return True
    ours, theirs = (reference(make_system(env_id, x)).upper for x in (parameters, plain))
    return abs(ours / theirs - 1) >= LEAST_EFFECT


def drawn_task(env_id: str, size: dict[str, Any]) -> Named:
    drawn = (size | {"instance": instance} for instance in range(100))
    tried: list[tuple[float, dict[str, Any]]] = []
    for parameters in itertools.islice((x for x in drawn if options_matter(env_id, x)), N_TRIED):
        system = make_system(env_id, parameters)
        tried.append((found := margin(system, heuristics(system).values()), parameters))
        print(f"# {label(env_id, parameters)}: {found:.2%}", flush=True)
        if found >= HARD:
            break
    return env_id, max(tried, key=lambda pair: pair[0])[1]


def large_task(series: str) -> Named:
    systems = ((env_id, make_system(env_id)) for env_id in SCALING_SERIES[series])
    large = (pair for pair in systems if pair[1].cached_model.n_states > MANY_STATES)
    return next(env_id for env_id, system in large if is_eligible(system)), {}


def scoring_steps(env_id: str, parameters: dict[str, Any]) -> tuple[int, float]:
    """The steps, and the half-width of the best heuristic's interval as a share of the optimum."""
    system = make_system(env_id, parameters)
    steps = budget_for(system)
    rules = {name: _undeclared(policy) for name, policy in heuristics(system).items()}
    while True:
        scorer = Scorer(system, Job(env_id, parameters, scoring_steps=steps))
        scores = {name: scorer.score(name, policy) for name, policy in rules.items()}
        name, best = min(scores.items(), key=lambda item: item[1].cost_rate)
        noise = gap_half_width(best, system.offset)
        if noise <= NOISIEST:
            return steps, noise
        steps, rules = 2 * steps, {name: rules[name]}


def _undeclared(policy: Policy) -> Policy:
    """The policy, without any claim to be symmetric."""
    return (lambda observations: policy(observations)) if is_symmetric(policy) else policy


def choose_v2() -> None:
    for task in (*kept_tasks(), *(drawn_task(*x) for x in DRAWN), *map(large_task, LARGE)):
        steps, noise = scoring_steps(*task)
        print(f"{label(*task)}: {steps:,} scoring steps, ±{noise:.3%}", flush=True)


if __name__ == "__main__":
    rules = {"core-v1": choose_v1, "core-v2": choose_v2}
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("suite", choices=rules, nargs="?", default="core-v1")
    rules[parser.parse_args().suite]()
