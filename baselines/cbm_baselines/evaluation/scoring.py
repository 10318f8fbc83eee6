"""`evaluate`: what a policy costs when it steps an env, and how far that is from optimal."""

import itertools
import math
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from cbm_baselines.dp.bracket import Bracket
from cbm_baselines.dp.markov_chain import MarkovChain
from cbm_baselines.dp.objective import Objective
from cbm_baselines.dp.operators.counts import CountOperator
from cbm_baselines.dp.policy_evaluation import (
    TABULATE_UP_TO,
    NotTabulable,
    chain_cost,
    is_symmetric,
    operator_for,
    total_by_time,
)
from cbm_baselines.dp.solution import Solution
from cbm_baselines.dp.solver import solve
from cbm_baselines.evaluation.estimators import choose_estimator
from cbm_baselines.evaluation.instances import score_each
from cbm_baselines.evaluation.intervals import Sample, largest_event, limits
from cbm_baselines.evaluation.policy_adapter import FEW_RUNS, PolicyAdapter
from cbm_baselines.evaluation.purity import INCONSISTENT, is_truly_symmetric, repeats_its_table
from cbm_baselines.evaluation.score import ReferenceBounds, Score, compare
from cbm_baselines.evaluation.stack import lock_of
from cbm_baselines.heuristic_policies.belief_policies import is_hidden
from cbm_baselines.references import is_solvable, optimum, reference
from cbm_baselines.references.best_known import best_known
from cbm_baselines.references.noisy import ends_to_horizon
from cbm_baselines.simulation.estimators import STRETCH, estimate_long_run, estimate_total
from cbm_baselines.simulation.rollouts import CHUNK, N_COPIES, Schedule, Steps
from cbm_baselines.simulation.time_scale import DriftWarning
from cbm_baselines.sites.relaxation import relaxation
from cbm_envs.interface import (
    Policy,
    System,
    departure_at,
    instances_of,
    per_system,
    same_system,
    system_of,
)
from cbm_envs.parameters import check_number
from cbm_envs.runtime.memory import TooLargeError

METHODS = ("auto", "exact", "advantage", "control", "simulation")


class _Cost(NamedTuple):
    """An average cost per unit of time, or an expected total, with its interval and its source."""

    point: float
    lower: float
    upper: float
    method: str
    chain: MarkovChain | None = None
    schedule: Schedule | None = None


def evaluate(
    env: Any,
    policy: Any,
    *,
    discount: float | None = None,
    horizon: int | None = None,
    deterministic: bool = True,
    method: str = "auto",
    steps: int | None = None,
    seed: int = 0,
    solution: Solution | None = None,
) -> Any:
    """Score what `policy` costs when it steps `env`, through whatever wrappers that has.

    Args:
        env: A cbm environment, single or vector, wrapped or not; a PettingZoo team; or a `System`.
        policy: A function from a batch of observations to a batch of actions; an object with
            Stable-Baselines3's `predict`; or a `OneAtATime` or a `WithMemory`.
        discount: The discount factor per unit of time. By default the average cost is scored.
        horizon: A finite horizon, in steps.
        deterministic: Passed on to `predict`.
        method: "exact" tabulates the policy and solves its Markov chain. "advantage" simulates it
            and sums the regret of its actions, which needs the optimum. "control" sums its costs
            with a control variate. "simulation" sums its plain costs. "auto" takes the first that
            applies, tabulating up to two million states.
        steps: The budget of a simulation. By default 512,000: fewer where each step takes long,
            and more where the system deteriorates slowly.
        seed: The seed of a simulation.
        solution: The result of `solve` for this env. Otherwise it is solved here, if need be.

    Returns:
        A `Score`: the cost, its interval and its gap to the optimum of the same objective. If
        `env` draws `instances`, an `InstanceScores` with one for each; of "train", for 100 to 199.

    Raises:
        ValueError: If an argument is out of range, `method` does not apply, `solution` is another
            env's, or the policy's actions are outside the action space.
        TypeError: If `env` is no cbm environment, or `policy` cannot be called.

    Example:
        >>> import gymnasium as gym
        >>> from cbm_baselines import evaluate
        >>> score = evaluate(gym.make("cbm/LoadSharing-v0"), lambda levels: levels >= 4)
        >>> print(f"{score.cost_rate:.4f} {score.exact} {score.reference}")
        1.6895 True optimum
    """
    system = system_of(env)
    if method not in METHODS:
        raise ValueError(f"method must be one of {METHODS}, got {method!r}")
    if method not in ("auto", "simulation"):
        system.cached_model.require(f"method={method!r}")
    steps, seed = check_options(steps, seed, deterministic)
    objective = Objective.checked(system, discount, horizon)
    instances = instances_of(env)
    if solution is not None and instances:
        raise ValueError("solution is that of one system, but env draws instances: leave it out")
    if solution is not None and not _fits(system, objective, solution):
        raise ValueError("solution must be solve(env) of this env, at this discount and horizon")

    def score() -> Score:
        adapter = PolicyAdapter(
            env, policy, objective, deterministic, seed, vouched=method == "exact"
        )
        return score_policy(adapter, method, solution, steps, seed)[0]

    with lock_of(env):
        return score_each(env, instances, score) if instances else score()


def check_options(steps: int | None, seed: int, deterministic: bool) -> tuple[int | None, int]:
    """The checked `steps` and `seed`."""
    if steps is not None:
        steps = check_number("steps", steps, at_least=10 * N_COPIES, whole=True)
    if not isinstance(deterministic, bool):
        raise ValueError(f"deterministic must be True or False, got {deterministic!r}")
    return steps, check_number("seed", seed, whole=True)


def score_policy(
    adapter: PolicyAdapter, method: str, solution: Solution | None, steps: int | None, seed: int
) -> tuple[Score, _Cost]:
    """`evaluate` for checked arguments, with the cost that is behind the score."""
    system, objective = adapter.system, adapter.objective
    cost = _exact_cost(adapter, method, solution) or _simulated_cost(
        adapter, method, solution, steps, seed
    )
    if cost.method != "simulation":
        _check_own_simulator(adapter, seed)
    rate, *interval = (x / objective.length for x in cost[:3])
    bounds = reference_bounds(system, objective, solution)
    score = compare(rate, (interval[0], interval[1]), cost.method, bounds, system.offset)
    if objective.is_long_run:
        return score, cost
    return replace(score, value=cost.point, value_interval=(cost.lower, cost.upper)), cost


@per_system
def _fits(system: System, objective: Objective, solution: Solution) -> bool:
    if not isinstance(solution, Solution):
        return False
    return solution._values.objective == objective and solution._solves(system)


@per_system
def optimum_under(system: System, objective: Objective) -> Solution | None:
    """As `optimum`, for any objective."""
    if not objective.horizon:
        return optimum(system, objective.discount)
    try:
        return solve(system, **objective._asdict()) if is_solvable(system) else None
    except TooLargeError:
        return None


def reference_bounds(
    system: System, objective: Objective, solution: Solution | None = None
) -> ReferenceBounds:
    """What is known of the optimal rate. A total counts as the constant rate with that sum."""
    if not system.cached_model.is_known:
        return ReferenceBounds(-math.inf, math.inf, exact=False)
    if solution is None and objective.horizon:
        solution = optimum_under(system, objective)
    if solution is not None and solution.exact:
        return ReferenceBounds(solution.lower, solution.upper, exact=True)
    if objective.horizon:
        return _best_known_total(system, objective)
    found, length = reference(system, objective.discount), objective.length
    return ReferenceBounds(
        found.lower / length, found.upper / length, found.exact, found.upper_error / length
    )


@per_system
def _best_known_total(system: System, objective: Objective) -> ReferenceBounds:
    """Bounds for a finite horizon whose optimum is out of reach.

    A POMDP has both, and so have sites that can each be solved. Otherwise there is only an upper
    one: the cost of the policy that is optimal on the grid, or else of the best known policy for
    the average cost.
    """
    length = objective.length
    if is_hidden(system):
        lower, upper = ends_to_horizon(system, objective)
        return ReferenceBounds(
            lower.value / length, upper.value / length, False, upper.error / length
        )
    grid = optimum_under(system, objective)
    adapter = PolicyAdapter(system, grid.policy if grid else best_policy(system, None), objective)
    cost = _exact_cost(adapter, "auto", None) or _simulated_cost(adapter, "auto", None, None, 2**31)
    relaxed = relaxation(system, objective) if system.cached_model.sites else None
    least = relaxed.bound if relaxed and all(relaxed.sites) else -math.inf
    return ReferenceBounds(
        least / length, max(least, cost.point) / length, False, (cost.upper - cost.point) / length
    )


def best_policy(system: System, discount: float | None) -> Policy:
    """The reference's, unless that would start a very long solve."""
    found = reference(system, discount)
    if found.exact and not is_solvable(system):
        return best_known(system, discount, 1.0).policy
    return found.policy


def _exact_cost(adapter: PolicyAdapter, method: str, solution: Solution | None) -> _Cost | None:
    if method not in ("auto", "exact"):
        return None
    try:
        limit = TABULATE_UP_TO if method == "auto" else math.inf
        claimed = is_symmetric(adapter.policy)
        return _tabulated(adapter, claimed, limit) or _tabulated(adapter, False, limit)
    except (NotTabulable, TooLargeError) as error:
        if method == "exact":
            raise ValueError(f"method='exact' does not apply: {error}") from None
        if solution is None or not (solution.exact and adapter.is_unwrapped(solution.policy)):
            return None
    return _proven(
        Bracket(*(x * adapter.objective.length for x in (solution.lower, solution.upper)))
    )


def _proven(bracket: Bracket, chain: MarkovChain | None = None) -> _Cost:
    return _Cost(bracket.middle, bracket.lower, bracket.upper, "exact", chain)


def _tabulated(adapter: PolicyAdapter, symmetric: bool, limit: float) -> _Cost | None:
    """The exact cost, or None if the policy claims to be `symmetric` and is not."""
    system, objective, timed = adapter.system, adapter.objective, adapter.caller.timed
    if adapter.why_inexact:
        raise NotTabulable(adapter.why_inexact)
    if (n_choices := adapter.n_choices()) == math.inf:
        raise NotTabulable("the policy is random, over too many actions to list")
    per_state = n_choices * max(1, (objective.horizon or 0) * timed / 8) * (1 + 9 * adapter.is_slow)
    # An agent of ours is symmetric in the components that were identical where it was trained.
    vouched = adapter.trusted and adapter.caller.is_ours
    vouched = vouched and same_system(getattr(adapter.policy, "system", system), system)
    if symmetric and not vouched and (timed or adapter.is_random):
        return None
    operator = operator_for(system, symmetric, limit / per_state)
    if timed:
        return _proven(total_by_time(operator, adapter.action_distribution, objective))
    offset = system.offset * objective.length
    chain = MarkovChain(operator, adapter.action_distribution, objective.criterion, offset)
    if not (
        adapter.trusted
        or repeats_its_table(adapter.act_on_rows, operator, chain.states, chain.post_states)
    ):
        adapter.step_the_env(INCONSISTENT)
    adapter.check_purity()
    if adapter.why_inexact:
        raise NotTabulable(adapter.why_inexact)
    if isinstance(operator, CountOperator) and not vouched:
        bare = adapter.policy if adapter.stack.is_bare else None
        if not is_truly_symmetric(adapter.act_on_rows, operator, chain.states, bare):
            return None
    return _proven(chain_cost(chain, objective), chain)


def _simulated_cost(
    adapter: PolicyAdapter, method: str, solution: Solution | None, steps: int | None, seed: int
) -> _Cost:
    system, objective = adapter.system, adapter.objective
    if solution is None and method in ("auto", "advantage") and system.fidelity == "exact":
        solution = optimum_under(system, objective)
    estimator = choose_estimator(system, objective, solution, method)
    budget = steps or adapter.default_steps
    sample, was_stepped = Sample(budget), adapter.stepped

    def runs_of(schedule: Schedule) -> Iterator[Steps]:
        return sample.watch(adapter.runs(schedule, seed))

    run = None
    if objective.is_long_run:
        most = budget if steps or adapter.is_slow else STRETCH * budget
        run = estimate_long_run(system, adapter.schedule, runs_of, estimator.measure, budget, most)
        found, schedule = run.estimate, run.schedule
    else:
        schedule = adapter.schedule(budget)
        found = estimate_total(runs_of(schedule), schedule, estimator.measure, objective)
    adapter.check_purity()
    if adapter.stepped and not was_stepped:  # it showed a state of its own, in some rare state
        return _simulated_cost(adapter, method, solution, min(budget, adapter.default_steps), seed)
    if run and run.is_too_short:
        found = found._replace(half_width=math.inf)
        warnings.warn(
            f"this system wears too slowly for {run.steps:,} steps to tell its long-run cost, so "
            f"the score has no interval. Give evaluate steps={1.1 * run.steps_needed:.2g} or more",
            DriftWarning,
            stacklevel=4,
        )
    elif found.drifting:
        warnings.warn(
            f"the simulated rate still drifts with steps={budget:,}, so it may be further from the "
            "long-run rate than its interval says. Give evaluate more steps",
            DriftWarning,
            stacklevel=4,
        )
    stationary = None if adapter.why_inexact or adapter.caller.timed else adapter.act_on_rows
    with adapter.seeded(seed):
        lower, upper = limits(
            found, largest_event(system, sample.steps, estimator.measure, stationary)
        )
    if estimator.method == "advantage" and objective.is_long_run:
        lower = max(lower, 0.0)
    base = estimator.base
    ends = base.lower + lower, base.upper + upper
    return _Cost(base.middle + found.rate, *ends, estimator.method, schedule=schedule)


def _check_own_simulator(adapter: PolicyAdapter, seed: int) -> None:
    """A score that comes from the model holds only if a user's simulator follows that model.

    Random actions have shown no departure. This tries the states and actions of the policy.
    """
    system = adapter.system
    if not system.has_own_simulator or system.fidelity != "exact":
        return
    budget = adapter.default_steps // 4
    chunks = adapter.runs(adapter.schedule(budget), seed)
    some = itertools.islice(chunks, 1 + budget // CHUNK if not adapter.stepped else FEW_RUNS)
    steps = Steps(*map(np.concatenate, zip(*some, strict=True)))
    if found := departure_at(
        system.cached_model, system.cached_simulator, steps.states, steps.actions, seed
    ):
        raise ValueError(
            f"under this policy the system's simulator departs from its model: {found}. Mend "
            "either, or give the system a property fidelity that returns 'approximate'"
        )
