"""A policy's occupancy measure: how often it takes each action in each state.

The weights x(s, a) are visits per unit of time in the long run. Under a discount they are the
expected discounted numbers of visits from the start, divided by `Objective.length`. Either way, the
sum of x(s, a) c(s, a) is the policy's cost rate, and any other function of a step is averaged
alike.

For a tabulated policy they solve the balance equations of its Markov chain (Puterman 1994, sections
6.9 and 8.8). For any other they are the steps of a simulation.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from cbm_baselines.dp.enumeration import list_rows
from cbm_baselines.dp.markov_chain import MarkovChain, Mixture
from cbm_baselines.dp.objective import Objective
from cbm_baselines.dp.operators.base import BellmanOperator, chunks
from cbm_baselines.dp.operators.factored import FactoredOperator
from cbm_baselines.dp.operators.joint_options import JointOptions
from cbm_baselines.evaluation.policy_adapter import PolicyAdapter
from cbm_baselines.simulation.estimators import after_warm_up
from cbm_baselines.simulation.rollouts import CHUNK, Schedule
from cbm_envs.interface import Array

MOST_STATES = 500_000  # of a chain whose balance equations are solved
DIRECT_UP_TO = 50_000  # states of a sparse chain, which is then factorised
SLIGHT_DISCOUNT = 1e-11  # per shortest step: discounted visits then are the long run's
RESTART, MOST_RESTARTS = 40, 25  # of GMRES
TOLERANCE = 1e-6  # between the cost that the weights give and the proven one, relative


class Visits(NamedTuple):
    """State-action pairs with their weights. A pair may occur more than once."""

    states: Array  # the simulator's own
    observations: Array
    actions: Array
    costs: Array  # in an exact measure, these and the durations are expectations
    durations: Array
    weights: Array
    runs: Array  # these and the steps' numbers within them are 0 in an exact measure
    numbers: Array

    def where(self, which: Array | slice) -> "Visits":
        return Visits(*(column[which] for column in self))


def simulated_visits(adapter: PolicyAdapter, schedule: Schedule, seed: int) -> Iterator[Visits]:
    """The steps that enter a score. For the long run, their weights are yet to be normalised."""
    objective, runs = adapter.objective, adapter.runs(schedule, seed)
    if objective.is_long_run:
        runs = (steps for steps, _ in after_warm_up(runs, schedule))
    for steps in runs:
        weights = objective.criterion.discount_factor(steps.elapsed)
        weights /= schedule.n_runs * objective.length
        pairs = steps.states, steps.observations, steps.actions
        yield Visits(*pairs, steps.costs, steps.durations, weights, steps.runs, steps.numbers)


def exact_visits(adapter: PolicyAdapter, chain: MarkovChain, cost_rate: float) -> Visits | None:
    """The occupancy measure of a tabulated policy, or None if it is out of reach.

    It must reproduce the proven `cost_rate`. Lumped states are shown by one of their orders.
    """
    operator, simulator = chain.operator, adapter.system.cached_simulator
    if len(chain.states) * adapter.n_choices() > MOST_STATES:
        return None
    found = []
    for part in chunks(len(chain.states), CHUNK):
        shown = operator.observations(chain.states[part])
        answer = adapter.action_distribution(shown)
        if not isinstance(answer, Mixture):
            answer = Mixture(np.arange(len(shown)), answer, np.ones(len(shown)))
        shown = shown[answer.owners]
        own = part.start + answer.owners, shown, answer.actions, answer.probabilities
        found.append((*own, *operator.outcome(shown, answer.actions)))
    owners, shown, actions, probabilities, post_states, costs, durations = map(
        np.concatenate, zip(*found, strict=True)
    )
    choices = _Choices(owners, probabilities, post_states, durations)
    by_state = _solve_balance(chain, choices, adapter.objective)
    if by_state is None:
        return None
    weights = np.maximum(by_state, 0)[owners] * probabilities
    offset = adapter.system.offset * durations * adapter.objective.is_long_run
    if not abs(weights @ costs - cost_rate) <= TOLERANCE * weights @ abs(costs - offset) + 1e-12:
        return None
    try:
        states = simulator.restore(shown)
    except ValueError:  # a user's simulator that cannot start at an observation
        return None
    zeros = np.zeros(len(weights), np.int64)
    return Visits(states, shown, actions, costs, durations, weights, zeros, zeros)


class _Choices(NamedTuple):
    owners: Array  # the places of their states in the chain
    probabilities: Array
    post_states: Array
    durations: Array


def _solve_balance(chain: MarkovChain, choices: _Choices, objective: Objective) -> Array | None:
    """The weight of each of the chain's states."""
    from scipy import sparse
    from scipy.sparse import linalg

    n, (distinct, rows) = len(chain.states), np.unique(choices.post_states, return_inverse=True)
    onward = choices.probabilities * objective.criterion.discount_factor(choices.durations)
    decide = sparse.csr_array((onward, (rows, choices.owners)), (len(distinct), n))
    durations = np.bincount(choices.owners, choices.probabilities * choices.durations, n)
    start = chain.start / objective.length
    if chain.operator.sparse and n <= DIRECT_UP_TO:
        leaks = SLIGHT_DISCOUNT * durations / durations.min() * objective.is_long_run
        flows = chain.operator.rows(distinct)[:, chain.states].T @ decide
        found = linalg.splu((sparse.diags_array(1 + leaks) - flows).tocsc()).solve(start)
        return np.asarray(found / (found @ durations) if objective.is_long_run else found)
    if (wear := _forward(chain.operator, distinct, chain.states)) is None:
        return None

    def outflow(visits: Array) -> Array:
        return np.asarray(visits - wear(decide @ visits))

    def solve(function: Callable[[Array], Array], target: Array) -> Array | None:
        matrix = linalg.LinearOperator((n, n), function, dtype=float)
        limits = {"rtol": 1e-11, "atol": 1e-14, "restart": RESTART, "maxiter": MOST_RESTARTS}
        found, failed = linalg.gmres(matrix, target, **limits)
        return None if failed else found

    if not objective.is_long_run:
        return solve(outflow, start)
    # The unknowns are shares of time. GMRES only adds net flows to the start, so each closed class
    # ends with the probability of reaching it, even though the equations are singular.
    change = solve(lambda shares: outflow(shares / durations), -outflow(start / durations))
    return None if change is None else np.asarray((start + change) / durations)


def _forward(
    operator: BellmanOperator, post_states: Array, states: Array
) -> Callable[[Array], Array] | None:
    """A function from a mass on each of the distinct `post_states` to that on the next `states`."""
    if operator.sparse or not isinstance(operator, FactoredOperator):
        matrix = list_rows(operator, post_states, states)
        return None if matrix is None else matrix.T.dot
    repairs: list[Any] = []
    if isinstance(operator, JointOptions):
        repairs, post_states = operator.resolve_repairs(post_states)
    modes, cells = np.divmod(post_states, operator.n_states)

    def forward(mass: Array) -> Array:
        for step in repairs:
            mass = mass @ step
        reached = np.zeros(operator.n_states)
        for mode in np.unique(modes).tolist():
            own = np.bincount(cells, mass * (modes == mode), operator.n_states)
            operator.push(own, mode, reached)
        return np.asarray(reached[states])

    return forward
