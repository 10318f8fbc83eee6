"""What a dataset's policy costs in the long run, however lucky its episodes were."""

import math

import numpy as np

from cbm_baselines import Score, evaluate, reference
from cbm_baselines.rates.chain import Chain, Mixture
from cbm_baselines.rates.exact import TABULATE_UP_TO, NotTabulable, chain_cost, form_for
from cbm_baselines.rates.runs import N_COPIES
from cbm_baselines.scoring.score import Standard, compare
from cbm_baselines.solving.bracket import Bracket
from cbm_baselines.solving.objective import Objective
from cbm_envs import TooLargeError
from cbm_envs.faces.encoding import MAX_FLAT_ACTIONS, Encoding
from cbm_envs.faces.vector import MaintenanceVectorEnv
from cbm_envs.interface import Array
from cbm_experiments.datasets.behaviour import Behaviour, Player


def measure(behaviour: Behaviour, seed: int) -> Score:
    """A mixture's score is exact if all pairs of a state and an action can be listed."""
    system = behaviour.system
    if not behaviour.epsilon:
        return evaluate(system, behaviour.policy, seed=seed)
    try:
        rate = _exact_rate(behaviour)
    except (NotTabulable, TooLargeError):
        player = Player(behaviour, np.random.default_rng([seed, 2]))
        policy = player if behaviour.has_memory else lambda shown: player.predict(shown)[0]
        return evaluate(MaintenanceVectorEnv(system, N_COPIES), policy, seed=seed)
    best = reference(system)
    standard = Standard(best.lower, best.upper, best.exact, best.upper_error)
    return compare(rate.middle, (rate.lower, rate.upper), "exact", standard, system.offset)


def _exact_rate(behaviour: Behaviour) -> Bracket:
    system, engine, objective = behaviour.system, behaviour.system.engine, Objective()
    if behaviour.has_memory:
        raise NotTabulable("the policy has memory")
    n_actions = math.prod(engine.action_sizes.tolist())
    if n_actions > MAX_FLAT_ACTIONS:
        raise NotTabulable("there are too many actions to list")
    form = form_for(system, False, TABULATE_UP_TO // n_actions)
    flat = Encoding(system, flat_actions=True)

    def behave(rows: Array) -> Mixture:
        allowed = flat.masks(engine.masks(rows))
        chances = behaviour.epsilon * allowed / allowed.sum(axis=1, keepdims=True)
        chosen = engine.check_actions(behaviour.policy(engine.show(rows)), len(rows))
        chances[np.arange(len(rows)), flat.show_actions(chosen)] += 1 - behaviour.epsilon
        owners, numbers = chances.nonzero()
        return Mixture(owners, flat.actions(numbers, len(numbers)), chances[owners, numbers])

    return chain_cost(Chain(form, behave, objective.criterion), objective)
