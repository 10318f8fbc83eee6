"""The long-run average cost of a behaviour policy, independent of the episodes that were drawn."""

import math
from typing import cast

import numpy as np

from cbm_baselines import Score, evaluate
from cbm_baselines.dp.bracket import Bracket
from cbm_baselines.dp.markov_chain import MarkovChain, Mixture
from cbm_baselines.dp.objective import Objective
from cbm_baselines.dp.policy_evaluation import (
    TABULATE_UP_TO,
    NotTabulable,
    chain_cost,
    operator_for,
)
from cbm_baselines.evaluation.score import compare
from cbm_baselines.simulation.rollouts import N_COPIES
from cbm_envs import TooLargeError
from cbm_envs.adapters.encoding import MAX_FLAT_ACTIONS, Encoding, flatten_masks
from cbm_envs.adapters.vector import MaintenanceVectorEnv
from cbm_envs.interface import Array
from cbm_experiments.datasets.behaviour import Behaviour, RolloutPolicy
from cbm_experiments.studies.rescoring import reference_bounds_of


def measure(behaviour: Behaviour, seed: int) -> Score:
    """Its score. With exploration, that is exact if all state-action pairs can be listed."""
    system = behaviour.system
    if not behaviour.epsilon:
        return cast(Score, evaluate(system, behaviour.policy, seed=seed))
    try:
        rate = _exact_rate(behaviour)
    except (NotTabulable, TooLargeError):
        mixture = RolloutPolicy(behaviour, np.random.default_rng([seed, 2]))
        policy = mixture if behaviour.has_memory else lambda shown: mixture.predict(shown)[0]
        return cast(Score, evaluate(MaintenanceVectorEnv(system, N_COPIES), policy, seed=seed))
    bounds = reference_bounds_of(system)
    return compare(rate.middle, (rate.lower, rate.upper), "exact", bounds, system.offset)


def _exact_rate(behaviour: Behaviour) -> Bracket:
    system, simulator, objective = behaviour.system, behaviour.system.cached_simulator, Objective()
    if behaviour.has_memory:
        raise NotTabulable("the policy has memory")
    n_actions = math.prod(simulator.action_sizes.tolist())
    if n_actions > MAX_FLAT_ACTIONS:
        raise NotTabulable("there are too many actions to list")
    operator = operator_for(system, False, TABULATE_UP_TO // n_actions)
    flat = Encoding(system, flat_actions=True)

    def behave(rows: Array) -> Mixture:
        # Random actions are drawn before they are cut down to a capacity, as the model does too.
        allowed = flatten_masks(simulator.masks(rows), simulator.action_sizes)
        probabilities = behaviour.epsilon * allowed / allowed.sum(axis=1, keepdims=True)
        chosen = simulator.check_actions(behaviour.policy(simulator.show(rows)), len(rows))
        probabilities[np.arange(len(rows)), flat.show_actions(chosen)] += 1 - behaviour.epsilon
        owners, numbers = probabilities.nonzero()
        return Mixture(owners, flat.actions(numbers, len(numbers)), probabilities[owners, numbers])

    return chain_cost(MarkovChain(operator, behave, objective.criterion), objective)
