"""The policy that a command's `--policy` names."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import cbm_agents
from cbm_baselines import evaluate, heuristics
from cbm_envs.interface import System
from cbm_envs.parameters import unknown


def find_policy(system: System, wanted: str, others: Sequence[str] = ()) -> tuple[str, Any]:
    """The name and the policy of a saved agent's file, of a heuristic, or of the best "heuristic".

    An error also lists the `others` that the command takes.
    """
    if is_agent_file(wanted):
        agent = cbm_agents.load(wanted, system)
        return agent.name, agent
    rules = heuristics(system)
    if wanted == "heuristic":
        wanted = min(rules, key=lambda name: evaluate(system, rules[name]).cost_rate)
    if wanted not in rules:
        raise ValueError(
            unknown("--policy", wanted, [*others, "heuristic", *rules])
            + " A saved agent's file will do too."
        )
    return wanted, rules[wanted]


def is_agent_file(wanted: str) -> bool:
    return wanted.endswith(".safetensors") or Path(wanted).is_file()
