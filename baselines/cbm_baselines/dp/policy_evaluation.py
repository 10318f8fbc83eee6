"""The exact cost of a policy that is a function of the present observation."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from cbm_baselines.dp.bracket import Bracket, ConvergenceError
from cbm_baselines.dp.markov_chain import MarkovChain, tabulate
from cbm_baselines.dp.objective import Objective
from cbm_baselines.dp.operators.base import BellmanOperator
from cbm_baselines.dp.plan import plan
from cbm_envs.interface import Array, Policy, System, per_system
from cbm_envs.runtime.memory import format_count

TABULATE_UP_TO = 2_000_000  # states, unless asked for


class NotTabulable(ValueError):
    """The policy has no exact score; the message says why."""


def exact_rate(
    system: System, act: Policy, symmetric: bool = False, limit: float = TABULATE_UP_TO
) -> tuple[float, float]:
    """Proven bounds on the average cost of `act`. That it is `symmetric` is not checked."""
    objective, operator = Objective(), operator_for(system, symmetric, limit)
    return chain_cost(MarkovChain(operator, act, objective.criterion, system.offset), objective)[:2]


def operator_for(system: System, symmetric: bool, limit: float) -> BellmanOperator:
    """The Bellman operator on whose states a policy is tabulated, if they are within `limit`.

    Identical components are lumped if the policy is `symmetric` and the model allows it.
    """
    if system.fidelity != "exact":
        raise NotTabulable("the env is not a finite model")
    if system.cached_model.sites:
        raise NotTabulable("the joint states of several sites are never listed")
    if (size := plan(system.cached_model, counts=symmetric, quick=True).n_states) <= limit:
        size = plan(system.cached_model, counts=symmetric).n_states
    if size > limit:
        raise NotTabulable(f"{format_count(size)} states are too many to list")
    return _operator(system, symmetric)


def chain_cost(chain: MarkovChain, objective: Objective) -> Bracket:
    """Bounds on a chain's cost under an objective, or `NotTabulable` if they stay loose."""
    try:
        return chain.total(objective.horizon) if objective.horizon else chain.cost()
    except ConvergenceError as error:
        raise NotTabulable(str(error)) from None


def total_by_time(
    operator: BellmanOperator, behave: Callable[..., Any], objective: Objective
) -> Bracket:
    """The cost up to the horizon of a policy `behave(observations, time=time)`."""
    stages, states = [], operator.initial_distribution()[0]
    for time in range(objective.horizon or 0):
        stages.append(tabulate(operator, partial(behave, time=time), states))
        states = operator.successors(stages[-1][0].post_states)
    signed = any(choices.costs.min() < 0 for choices, _ in stages)

    def total(cost_of: Callable[[Array], Array]) -> float:
        values: Array = np.zeros(operator.n_states)
        for choices, probabilities in reversed(stages):
            ahead = objective.criterion.discount * operator.lookahead(values)(choices.post_states)
            totals = probabilities * (cost_of(choices.costs) + ahead)
            values = np.bincount(choices.states, totals, len(values))
        return operator.at_start(values)

    found = total(np.positive)
    slack = len(stages) * operator.rounding * (total(np.abs) if signed else found)
    return Bracket(found - slack, found + slack, slack)


@per_system
def _operator(system: System, counts: bool) -> BellmanOperator:
    return plan(system.cached_model, counts=counts).build()


def is_symmetric(policy: Any) -> bool:
    """Whether a policy declares that it treats identical components alike."""
    return getattr(policy, "symmetric", False) is True
