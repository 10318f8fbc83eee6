"""What a dataset's policy costs in the long run, however lucky its episodes were."""

import math
from typing import NamedTuple

import numpy as np

from cbm_baselines import MultichainError, evaluate, reference, solve, to_arrays
from cbm_baselines.references import optimum
from cbm_baselines.scoring.evaluation import relative_gap
from cbm_envs import TooLargeError
from cbm_envs.faces.encoding import Encoding
from cbm_envs.interface import System, step_law
from cbm_envs.systems.tabular import Tabular
from cbm_experiments.datasets.behaviour import Behaviour

# A mixture's rate is calculated if the model has at most about so many transitions.
MAX_TRANSITIONS = 3 * 10**7
MAX_FLAT_ACTIONS = 2**12


class Quality(NamedTuple):
    """As in a `Score`. `gap_range` is the least and the most that the true gap can be."""

    cost_rate: float
    interval: tuple[float, float]
    exact: bool
    gap: float
    gap_against: str
    gap_range: tuple[float, float]


def measure(behaviour: Behaviour, seed: int) -> Quality:
    system = behaviour.system
    if not behaviour.epsilon:
        score = evaluate(system, behaviour.policy, seed=seed)
    elif bounds := _mixture_bounds(behaviour):
        rate, best = sum(bounds) / 2, reference(system)
        least = (best.lower + best.upper) / 2
        gap = relative_gap(max(rate - least, 0), least - system.offset)
        return Quality(rate, bounds, True, gap, "optimum", _gap_range(system, *bounds))
    else:
        # A policy that tosses coins cannot be tabulated, so a simulation is asked for by name.
        solution, rng = optimum(system), np.random.default_rng([seed, 2])
        method = "advantage" if solution and solution.exact else "simulation"
        score = evaluate(system, lambda x: behaviour.act(x, rng), method=method, seed=seed)
    ends = _gap_range(system, *score.interval)
    return Quality(score.cost_rate, score.interval, score.exact, score.gap, score.reference, ends)


def _gap_range(system: System, low: float, high: float) -> tuple[float, float]:
    """For a cost rate between `low` and `high`."""
    best = reference(system)
    cheapest, dearest = best.lower, min(best.upper + best.upper_error, high)
    least = relative_gap(max(low - dearest, 0), dearest - system.offset)
    if cheapest == -math.inf or cheapest < system.offset <= dearest:
        return least, math.inf
    gaps = [relative_gap(max(high - x, 0), x - system.offset) for x in (cheapest, dearest)]
    return least, max(gaps)


def _mixture_bounds(behaviour: Behaviour) -> tuple[float, float] | None:
    """Proven bounds on the rate of a small model's mixture: that of a table with one action."""
    from scipy import sparse

    system, engine = behaviour.system, behaviour.system.engine
    if system.fidelity != "exact" or not reference(system).exact or not _is_small(system):
        return None
    try:
        arrays = to_arrays(system)
    except TooLargeError:
        return None
    n, flat = len(arrays.costs), Encoding(system, flat_actions=True)
    allowed = flat.masks(engine.masks(arrays.observations.reshape(n, -1)))
    chances = behaviour.epsilon * allowed / allowed.sum(axis=1, keepdims=True)
    chosen = flat.show_actions(engine.check_actions(behaviour.policy(arrays.observations), n))
    chances[np.arange(n), chosen] += 1 - behaviour.epsilon
    if (chances[np.isinf(arrays.costs)] > 0).any():
        return None  # the env decides what a forbidden action does
    states, actions = chances.nonzero()
    pairs = states * chances.shape[1] + actions
    mix = sparse.csr_array((chances[states, actions], (states, pairs)), shape=(n, chances.size))
    chain = Tabular(
        transitions=mix @ arrays.transitions,
        costs=(mix @ arrays.costs.ravel())[:, None],
        durations=(mix @ arrays.durations.ravel())[:, None],
        start=arrays.start,
    )
    try:
        found = solve(chain, cache=False)
    except MultichainError:
        return None
    return found.lower, found.upper


def _is_small(system: System) -> bool:
    engine = system.engine
    n_actions = math.prod(engine.action_sizes.tolist())
    if n_actions > MAX_FLAT_ACTIONS:
        return False
    start = engine.observe(engine.start(1))
    allowed = engine.masks(start).argmax() if engine.scalar else 0
    law = step_law(system.laws, start, np.full((1, len(engine.action_sizes)), float(allowed)))
    n_outcomes = math.prod(chances.shape[1] for _, chances in law.parts)
    return system.laws.n_states * n_actions * n_outcomes <= MAX_TRANSITIONS
