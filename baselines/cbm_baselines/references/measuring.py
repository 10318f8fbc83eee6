"""A policy's cost: exact where it can be tabulated, else simulated with a control variate."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cbm_baselines.bounds.continuous.methods import hidden_wear_control_variate
from cbm_baselines.bounds.lagrangian.control_variate import controlled_costs, has_control_variate
from cbm_baselines.dp.markov_chain import MarkovChain
from cbm_baselines.dp.objective import Objective
from cbm_baselines.dp.policy_evaluation import NotTabulable, chain_cost, is_symmetric, operator_for
from cbm_baselines.references.greedy import GreedyPolicy
from cbm_baselines.references.solvable import optimum
from cbm_baselines.simulation.estimators import STRETCH, Measure, estimate_long_run, estimate_total
from cbm_baselines.simulation.policies import as_rows
from cbm_baselines.simulation.rollouts import N_COPIES, Schedule, Steps, run_batch
from cbm_baselines.sites.control_variate import site_control_variate
from cbm_envs.interface import Policy, System
from cbm_envs.runtime.memory import TooLargeError

TABULATE_UP_TO = 200_000  # states
LENGTH = 2_000  # steps of a run, if there are enough


class Cost(NamedTuple):
    """An average or total cost, with the half-width of its 95% interval if it was simulated.

    The half-width is infinite if the runs were too short for the system to forget its start.
    """

    value: float
    error: float


def measure(system: System, policy: Policy, discount: float | None, steps: int, seed: int) -> Cost:
    act, objective = as_rows(system, policy), Objective(discount)
    try:
        operator = operator_for(system, is_symmetric(policy), TABULATE_UP_TO)
        chain = MarkovChain(operator, act, objective.criterion, system.offset * objective.length)
        return Cost(chain_cost(chain, objective).upper, 0.0)
    except (NotTabulable, TooLargeError):
        return _simulated(
            system, act, _step_costs(system, policy, discount), objective, steps, seed
        )


def _simulated(
    system: System, act: Policy, estimator: Measure, objective: Objective, steps: int, seed: int
) -> Cost:
    def schedule_of(steps: int, step_duration: float | None) -> Schedule:
        # Components that start new together stay in phase for long, so runs are few and long.
        most = min(max(steps // LENGTH, 16), N_COPIES)
        return Schedule.of(system, objective, steps, most, step_duration)

    def runs_of(schedule: Schedule) -> Iterator[Steps]:
        return run_batch(system, lambda rows, _: act(rows), schedule, np.random.default_rng(seed))

    if not objective.is_long_run:
        schedule = schedule_of(steps, None)
        found = estimate_total(runs_of(schedule), schedule, estimator, objective)
        return Cost(found.rate, found.half_width)
    run = estimate_long_run(system, schedule_of, runs_of, estimator, steps, STRETCH * steps)
    return Cost(run.estimate.rate, math.inf if run.is_too_short else run.estimate.half_width)


def _step_costs(system: System, policy: Policy, discount: float | None) -> Measure:
    """The cost to sum at each step: with a control variate, if the system has one."""
    if system.cached_model.sites:
        return site_control_variate(system, Objective(discount)) or (lambda steps: steps.costs)
    if has_control_variate(system):
        values = policy.own_values() if isinstance(policy, GreedyPolicy) else None
        controlled = controlled_costs(system, discount, values)
        return lambda steps: controlled(steps.observations, steps.actions)
    return hidden_wear_control_variate(system, discount, optimum) or (lambda steps: steps.costs)
