"""The behaviour policies that generate datasets."""

from typing import Any, NamedTuple

import numpy as np

from cbm_baselines import reference
from cbm_baselines.heuristic_policies.belief_policies import FilterPolicy
from cbm_envs.interface import Array, Policy, Simulator, System
from cbm_experiments.policies import find_policy


class Behaviour(NamedTuple):
    """An epsilon-greedy policy: with probability `epsilon`, a uniformly random allowed action."""

    system: System
    name: str
    policy: Any  # a function, or with memory an object that has `predict`
    epsilon: float

    @property
    def has_memory(self) -> bool:
        return not callable(self.policy)


class RolloutPolicy(NamedTuple):
    """A behaviour policy with its generator, called as Stable-Baselines3's recurrent models are."""

    behaviour: Behaviour
    rng: np.random.Generator

    def predict(
        self, observation: Array, state: Any = None, episode_start: Array | None = None
    ) -> tuple[Array, Any]:
        """Actions for a batch of the plain env's observations, and the policy's memory."""
        system, _, policy, epsilon = self.behaviour
        simulator, n = system.cached_simulator, len(observation)
        if self.behaviour.has_memory:
            chosen, state = policy.predict(observation, state, episode_start)
        else:
            chosen = policy(observation)
        rows = simulator.check_actions(chosen, n)
        if epsilon and (explores := self.rng.random(n) < epsilon).any():
            rows[explores] = _random_actions(
                simulator, observation.reshape(n, -1)[explores], self.rng
            )
        actions = simulator.show_actions(rows, False)
        if isinstance(policy, FilterPolicy):  # it must filter by the actions really taken
            beliefs, _, time = state
            state = beliefs, rows.astype(np.int64), time
        return actions, state


def find_behaviour(system: System, wanted: str, epsilon: float) -> Behaviour:
    """`wanted` is best, optimal, heuristic, random, a heuristic's name, or a saved agent's file."""
    if wanted == "random":
        return Behaviour(system, "random", _first_allowed(system.cached_simulator), 1.0)
    if wanted in ("best", "optimal"):
        found = reference(system)
        if wanted == "optimal" and not found.exact:
            raise ValueError("this env's optimum is not known. --policy best takes the best known")
        return Behaviour(system, "optimal" if found.exact else "best known", found.policy, epsilon)
    name, policy = find_policy(system, wanted, ["best", "optimal", "random"])
    return Behaviour(system, name, policy, epsilon)


def _random_actions(simulator: Simulator, observations: Array, rng: np.random.Generator) -> Array:
    """Each entry is drawn from its allowed values, and the whole is cut down to any capacity."""
    masks = simulator.masks(observations)
    drawn = _best_values(simulator, masks * (1 + rng.random(masks.shape)))
    return simulator.feasible(observations, drawn.astype(float))


def _first_allowed(simulator: Simulator) -> Policy:
    return lambda shown: simulator.show(
        _best_values(simulator, simulator.masks(shown.reshape(len(shown), -1)))
    )


def _best_values(simulator: Simulator, merits: Array) -> Array:
    """For each action entry, the value of highest merit. `merits` is laid out as masks are."""
    entries = np.split(merits, simulator.action_sizes.cumsum()[:-1], axis=1)
    return np.column_stack([entry.argmax(axis=1) for entry in entries])
