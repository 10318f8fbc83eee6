"""The policies that make datasets."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

import cbm_agents
from cbm_baselines import evaluate, heuristics, reference
from cbm_envs.interface import Array, Policy, Simulator, System
from cbm_envs.parameters import unknown


class Behaviour(NamedTuple):
    """`policy`, except that with chance `epsilon` a step takes any allowed action, evenly."""

    system: System
    name: str
    policy: Policy
    epsilon: float

    def act(self, observations: Array, rng: np.random.Generator) -> Array:
        """Actions for a batch of the plain env's observations."""
        engine, n = self.system.engine, len(observations)
        rows = engine.check_actions(self.policy(observations), n)
        if self.epsilon and (strays := rng.random(n) < self.epsilon).any():
            rows[strays] = _random_actions(engine, observations.reshape(n, -1)[strays], rng)
        return engine.show_actions(rows, False)


def find_behaviour(system: System, wanted: str, epsilon: float) -> Behaviour:
    """`wanted` is best, optimal, heuristic, random, a heuristic's name, or a saved agent's file."""
    if wanted == "random":
        return Behaviour(system, "random", _first_allowed(system.engine), 1.0)
    if wanted in ("best", "optimal"):
        found = reference(system)
        if wanted == "optimal" and not found.exact:
            raise ValueError("this env's optimum is not known. --policy best takes the best known")
        return Behaviour(system, "optimal" if found.exact else "best known", found.policy, epsilon)
    if wanted.endswith(".safetensors") or Path(wanted).is_file():
        agent = cbm_agents.load(wanted, system)
        return Behaviour(system, agent.name, agent, epsilon)
    rules = heuristics(system)
    if wanted == "heuristic":
        wanted = min(rules, key=lambda name: evaluate(system, rules[name]).cost_rate)
    if wanted not in rules:
        raise ValueError(
            unknown("--policy", wanted, ["best", "optimal", "heuristic", "random", *rules])
            + " A saved agent's file will do too."
        )
    return Behaviour(system, wanted, rules[wanted], epsilon)


def _random_actions(engine: Simulator, observations: Array, rng: np.random.Generator) -> Array:
    masks = engine.masks(observations)
    return _best_values(engine, masks * (1 + rng.random(masks.shape)))


def _first_allowed(engine: Simulator) -> Policy:
    return lambda shown: engine.show(
        _best_values(engine, engine.masks(shown.reshape(len(shown), -1)))
    )


def _best_values(engine: Simulator, merits: Array) -> Array:
    """Each action entry's value of most merit, from merits in the layout of masks."""
    entries = np.split(merits, engine.action_sizes.cumsum()[:-1], axis=1)
    return np.column_stack([entry.argmax(axis=1) for entry in entries])
