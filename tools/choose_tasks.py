"""`python -m tools.choose_tasks` finds the hard tasks of `core-v1` again.

It compares heuristics with the best known policies, and trains no agent.
"""

from collections.abc import Iterable
from typing import Any

from cbm_baselines import best_component_rule, evaluate, heuristics, reference
from cbm_envs.interface import Policy, System
from cbm_envs.registry import make_system

HARD = 0.03  # the least gap of every heuristic on a hard task
# The system and size of each hard task. `suites.suite.SELECTED` has the instances that were found.
SEARCHED: list[tuple[str, dict[str, Any]]] = [
    ("cbm/LoadSharing-v0", {"n_components": 5}),
    ("cbm/LoadSharing-v0", {"n_components": 7}),
    ("cbm/Bridge-v1", {"counts": [1, 1]}),
    ("cbm/KOutOfN-v0", {"n_components": 4}),
    ("cbm/KOutOfN-v0", {"n_components": 12}),
]


def margin(system: System, policies: Iterable[Policy]) -> float:
    """How far the best of `policies` is above the best known policy, less both sampling errors."""
    best = reference(system)
    least = min(evaluate(system, policy).interval[0] for policy in policies)
    return least / (best.upper + best.upper_error) - 1


def main() -> None:
    for env_id, size in SEARCHED:
        for instance in range(100):
            system = make_system(env_id, size | {"instance": instance})
            found = margin(system, heuristics(system).values())
            if found >= HARD:  # confirm it with a longer search
                found = min(found, margin(system, [best_component_rule(system, effort=3)]))
            print(f"{env_id} {size} instance {instance}: {found:.2%}", flush=True)
            if found >= HARD:
                break


if __name__ == "__main__":
    main()
