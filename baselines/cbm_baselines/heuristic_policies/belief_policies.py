"""Turning a function of beliefs into a policy for a partially observed env."""

from collections.abc import Callable
from typing import Any

import numpy as np

from cbm_baselines.simulation.belief_rollouts import Information, Rule
from cbm_envs.interface import NOTHING, Array, NoisyModel, System

BeliefRule = Callable[[Array], Array]  # from beliefs `[n, component, level]` to actions


def is_hidden(system: System) -> bool:
    """Whether it is a single POMDP, whose model describes its simulator."""
    model = system.cached_model
    return model.partially_observed and not model.sites and system.follows_model


def hidden_model(system: System) -> NoisyModel:
    """The system's POMDP."""
    if not system.cached_model.partially_observed:
        raise ValueError("this needs a NoisyModel with observe='belief' or 'readings'")
    return system.cached_model.expect(NoisyModel)


def rule_of(policy: Any) -> BeliefRule:
    """The inverse of `belief_policy`."""
    rule: BeliefRule = policy.rule if isinstance(policy, BeliefPolicy) else policy.rule.rule
    return rule


def belief_policy(system: System, rule: BeliefRule) -> Any:
    """A memoryless policy if the env shows beliefs, and else one with a Bayes filter of its own."""
    if hidden_model(system).observe == "belief":
        return BeliefPolicy(system, rule)
    return FilterPolicy(system, OnBeliefs(rule))


class OnBeliefs:
    """A `Rule` that looks at the beliefs alone."""

    def __init__(self, rule: BeliefRule) -> None:
        self.rule = rule

    def __call__(self, information: Information) -> Array:
        return self.rule(information.beliefs)


class BeliefPolicy:
    """Maps beliefs, one or a batch, to actions."""

    raw = True

    def __init__(self, system: System, rule: BeliefRule) -> None:
        self.system, self.rule = system, rule

    def __call__(self, observations: Any) -> Array:
        simulator = self.system.cached_simulator
        rows, single = simulator.check_observations(observations)
        beliefs = rows.astype(float).reshape(len(rows), len(simulator.action_sizes), -1)
        return simulator.show_actions(self.rule(beliefs), single)


class FilterPolicy:
    """A policy with a Bayes filter, which is called as Stable-Baselines3's recurrent models are.

    If the env shows readings, it computes the beliefs. If the env shows beliefs, it infers the
    readings: the likeliest, where several lead to the same belief.
    """

    raw = True

    def __init__(self, system: System, rule: Rule) -> None:
        hidden_model(system)
        self.system, self.rule = system, rule

    def predict(
        self,
        observation: Any,
        state: tuple[Array, ...] | None = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Array, tuple[Array, ...]]:
        """The actions, and the `state` to pass with the next observation. None starts afresh."""
        model, simulator = hidden_model(self.system), self.system.cached_simulator
        rows, single = simulator.check_observations(observation)
        n, start = len(rows), model.stacked.start
        if state is None:
            state = np.zeros((n, *start.shape)), np.zeros((n, len(start)), int), np.zeros(n, int)
        beliefs, actions, time = state
        time = time if episode_start is None else np.where(episode_start, 0, time)
        first = time == 0
        if model.observe == "belief":
            observed = rows.astype(float).reshape(beliefs.shape)
            beliefs, readings = observed, model.forecast(beliefs, actions).recognise(observed)
        else:
            readings, actions = np.hsplit(rows, 2)
            if actions[first].any():
                raise ValueError("this policy has memory: pass the state that it last returned")
            beliefs = model.forecast(beliefs, actions).after(readings)
            beliefs[first] = start
        readings = np.where(first[:, None], model.no_reading, readings)
        last_actions = np.where(first[:, None], NOTHING, actions)
        actions = self.rule(Information(beliefs, readings, last_actions, time))
        return simulator.show_actions(actions, single), (beliefs, actions, time + 1)
