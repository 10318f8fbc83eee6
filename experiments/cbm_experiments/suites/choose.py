"""`python -m cbm_experiments.suites.choose [ID ...]` applies the rule of `core-v1.toml` again.

It uses rules and references alone, never an agent.
"""

import sys
import tomllib
from collections.abc import Iterator
from importlib.resources import files
from itertools import chain

from cbm_baselines import best_component_rule, evaluate, heuristics, reference
from cbm_envs.interface import Policy, System
from cbm_envs.registry import make_system

HARD, TRIES = 0.03, 10


def margin(system: System, effort: float = 3.0) -> float:
    """How far the best rule is above the best known policy, less the sampling error of both.

    A longer search for the fair rule gets its chance, unless the margin is small already.
    """
    best = reference(system)
    known, least = best.upper + best.upper_error, float("inf")

    def longer() -> Iterator[Policy]:
        if least >= HARD:
            yield best_component_rule(system, effort=effort)

    for rule in chain(heuristics(system).values(), longer()):
        least = min(least, evaluate(system, rule).interval[0] / known - 1)
    return least


def main(ids: list[str]) -> None:
    suite = tomllib.loads((files("cbm_experiments.suites") / "core-v1.toml").read_text("utf-8"))
    for task in suite["task"]:
        if "margin" in task and task["id"] in (ids or [task["id"]]):
            for instance in range(TRIES):
                found = margin(make_system(task["id"], {"instance": instance}))
                print(f"{task['id']}: instance {instance} has a margin of {found:.4f}", flush=True)
                if found >= HARD:
                    break


if __name__ == "__main__":
    main(sys.argv[1:])
