"""`evaluate`: what a policy costs when it steps an env, and how far that is from optimal."""

import itertools
import math
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from cbm_baselines.rates.chain import Chain
from cbm_baselines.rates.exact import (
    TABULATE_UP_TO,
    NotTabulable,
    chain_cost,
    form_for,
    is_symmetric,
    total_by_time,
)
from cbm_baselines.rates.runs import CHUNK, N_COPIES, Schedule, Steps
from cbm_baselines.rates.simulation import STRETCH, estimate_long_run, estimate_total
from cbm_baselines.rates.time_scale import DriftWarning
from cbm_baselines.references import is_solvable, optimum, reference
from cbm_baselines.references.best_known import best_known
from cbm_baselines.references.noisy import ends_to_horizon
from cbm_baselines.rules.beliefs import is_hidden
from cbm_baselines.scoring.entrant import FEW_RUNS, Entrant
from cbm_baselines.scoring.habits import UNSTEADY, keeps_its_word, repeats_its_table
from cbm_baselines.scoring.intervals import Sample, largest_event, limits
from cbm_baselines.scoring.meters import choose_meter
from cbm_baselines.scoring.score import Score, Standard, compare
from cbm_baselines.scoring.stack import using
from cbm_baselines.solving.bracket import Bracket
from cbm_baselines.solving.forms.counts import CountForm
from cbm_baselines.solving.objective import Objective
from cbm_baselines.solving.solution import Solution
from cbm_baselines.solving.solver import solve
from cbm_envs.interface import Policy, System, departure_at, per_system, system_of
from cbm_envs.machine.memory import TooLargeError
from cbm_envs.parameters import check_number

METHODS = ("auto", "exact", "advantage", "control", "simulation")


class _Cost(NamedTuple):
    """A long-run rate, or a total."""

    point: float
    lower: float
    upper: float
    method: str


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
) -> Score:
    """Score what `policy` costs when it steps `env`, through whatever wrappers that has.

    policy: a function from a batch of observations to a batch of actions; an object with
        Stable-Baselines3's `predict`; or a `OneAtATime` or a `WithMemory`.
    discount, horizon: as for `solve`. The expected total is then the score's `value`.
    deterministic: passed on to `predict`.
    method: "exact" tabulates the policy and solves for its rate. "advantage" simulates it and sums
        the regret of its actions, which needs the optimum. "control" sums its costs less a control
        variate. "simulation" sums its plain costs. "auto" takes the first that applies, tabulating
        up to two million states.
    steps, seed: of a simulation. By default 512,000 steps, and fewer where each takes long.
    solution: the result of `solve` for this env. Otherwise it is solved here, if need be.
    """
    system = system_of(env)
    if method not in METHODS:
        raise ValueError(f"method must be one of {METHODS}, got {method!r}")
    if steps is not None:
        steps = check_number("steps", steps, at_least=10 * N_COPIES, whole=True)
    seed = check_number("seed", seed, whole=True)
    if not isinstance(deterministic, bool):
        raise ValueError(f"deterministic must be True or False, got {deterministic!r}")
    objective = Objective.checked(system, discount, horizon)
    if solution is not None and not _fits(system, objective, solution):
        raise ValueError("solution must be solve(env) of this env, at this discount and horizon")
    with using(env):
        entrant = Entrant(env, policy, objective, deterministic, seed, vouched=method == "exact")
        cost = _calculated(entrant, method, solution) or _simulated(
            entrant, method, solution, steps, seed
        )
        if cost.method != "simulation":
            _check_own_simulator(entrant, seed)
    rate, *interval = (x / objective.length for x in cost[:3])
    standard = _standard(system, objective, solution)
    score = compare(rate, (interval[0], interval[1]), cost.method, standard, system.offset)
    if objective.is_long_run:
        return score
    return replace(score, value=cost.point, value_interval=(cost.lower, cost.upper))


@per_system
def _fits(system: System, objective: Objective, solution: Solution) -> bool:
    if not isinstance(solution, Solution):
        return False
    return solution._values.objective == objective and solution._solves(system)


@per_system
def _optimum(system: System, objective: Objective) -> Solution | None:
    if not objective.horizon:
        return optimum(system, objective.discount)
    try:
        return solve(system, **objective._asdict()) if is_solvable(system) else None
    except TooLargeError:
        return None


def _standard(system: System, objective: Objective, solution: Solution | None) -> Standard:
    if solution is None and objective.horizon:
        solution = _optimum(system, objective)
    if solution is not None and solution.exact:
        return Standard(solution.lower, solution.upper, exact=True)
    if objective.horizon:
        return _best_known_total(system, objective)
    found, length = reference(system, objective.discount), objective.length
    return Standard(
        found.lower / length, found.upper / length, found.exact, found.upper_error / length
    )


@per_system
def _best_known_total(system: System, objective: Objective) -> Standard:
    """Without an optimum for the horizon: a bracket, the grid's policy, or the long run's."""
    length = objective.length
    if is_hidden(system):
        lower, upper = ends_to_horizon(system, objective)
        return Standard(lower.value / length, upper.value / length, False, upper.error / length)
    grid = _optimum(system, objective)
    entrant = Entrant(system, grid.policy if grid else _long_run_policy(system), objective)
    cost = _calculated(entrant, "auto", None) or _simulated(entrant, "auto", None, None, 2**31)
    return Standard(-math.inf, cost.point / length, False, (cost.upper - cost.point) / length)


def _long_run_policy(system: System) -> Policy:
    """The reference's, unless that would start a very long solve."""
    found = reference(system)
    if found.exact and not is_solvable(system):
        return best_known(system, None, 1.0).policy
    return found.policy


def _calculated(entrant: Entrant, method: str, solution: Solution | None) -> _Cost | None:
    if method not in ("auto", "exact"):
        return None
    try:
        limit = TABULATE_UP_TO if method == "auto" else math.inf
        claimed = is_symmetric(entrant.policy)
        found = _tabulated(entrant, claimed, limit) or _tabulated(entrant, False, limit)
    except (NotTabulable, TooLargeError) as error:
        if method == "exact":
            raise ValueError(f"method='exact' does not apply: {error}") from None
        if solution is None or not (solution.exact and entrant.is_plainly(solution.policy)):
            return None
        found = Bracket(*(x * entrant.objective.length for x in (solution.lower, solution.upper)))
    assert found is not None
    return _Cost(found.middle, found.lower, found.upper, "exact")


def _tabulated(entrant: Entrant, symmetric: bool, limit: float) -> Bracket | None:
    """None if the claim of symmetry is false."""
    objective, timed = entrant.objective, entrant.actor.timed
    if entrant.why_inexact:
        raise NotTabulable(entrant.why_inexact)
    if (n_choices := entrant.n_choices()) == math.inf:
        raise NotTabulable("the policy is random, over too many actions to list")
    per_state = n_choices * max(1, (objective.horizon or 0) * timed / 8) * (1 + 9 * entrant.is_slow)
    vouched = entrant.trusted and entrant.actor.is_ours
    if symmetric and not vouched and (timed or entrant.is_random):
        return None
    form = form_for(entrant.system, symmetric, limit / per_state)
    if timed:
        return total_by_time(form, entrant.behave, objective)
    offset = entrant.system.offset * objective.length
    chain = Chain(form, entrant.behave, objective.criterion, offset)
    if not (entrant.trusted or repeats_its_table(entrant.play, form, chain.states, chain.posts)):
        entrant.step_for_real(UNSTEADY)
    entrant.check_purity()
    if entrant.why_inexact:
        raise NotTabulable(entrant.why_inexact)
    if isinstance(form, CountForm) and not vouched:
        bare = entrant.policy if entrant.stack.is_bare else None
        if not keeps_its_word(entrant.play, form, chain.states, bare):
            return None
    return chain_cost(chain, objective)


def _simulated(
    entrant: Entrant, method: str, solution: Solution | None, steps: int | None, seed: int
) -> _Cost:
    system, objective = entrant.system, entrant.objective
    if solution is None and method in ("auto", "advantage") and system.fidelity == "exact":
        solution = _optimum(system, objective)
    meter = choose_meter(system, objective, solution, method)
    budget = steps or entrant.default_steps
    sample, was_stepped = Sample(budget), entrant.stepped

    def runs_of(schedule: Schedule) -> Iterator[Steps]:
        return sample.watch(entrant.runs(schedule, seed))

    run = None
    if objective.is_long_run:
        most = budget if steps or entrant.is_slow else STRETCH * budget
        run = estimate_long_run(system, entrant.schedule, runs_of, meter.measure, budget, most)
        found = run.estimate
    else:
        schedule = entrant.schedule(budget)
        found = estimate_total(runs_of(schedule), schedule, meter.measure, objective)
    entrant.check_purity()
    if entrant.stepped and not was_stepped:  # it showed a state of its own, in some rare state
        return _simulated(entrant, method, solution, min(budget, entrant.default_steps), seed)
    if run and run.is_too_short:
        found = found._replace(half_width=math.inf)
        warnings.warn(
            f"this system wears too slowly for {run.steps:,} steps to tell its long-run cost, so "
            f"the score has no interval. Give evaluate steps={1.1 * run.steps_needed:.2g} or more",
            DriftWarning,
            stacklevel=3,
        )
    elif found.drifting:
        warnings.warn(
            f"the simulated rate still drifts with steps={budget:,}, so it may be further from the "
            "long-run rate than its interval says. Give evaluate more steps",
            DriftWarning,
            stacklevel=3,
        )
    play = None if entrant.why_inexact or entrant.actor.timed else entrant.play
    with entrant.seeded(seed):
        lower, upper = limits(found, largest_event(system, sample.steps, meter.measure, play))
    if meter.method == "advantage" and objective.is_long_run:
        lower = max(lower, 0.0)
    base = meter.base
    return _Cost(base.middle + found.rate, base.lower + lower, base.upper + upper, meter.method)


def _check_own_simulator(entrant: Entrant, seed: int) -> None:
    """A score that comes from the model holds only if a user's simulator follows that model.

    Random actions have shown no departure. This tries the states and actions of the policy.
    """
    system = entrant.system
    if not system.has_own_simulator or system.fidelity != "exact":
        return
    budget = entrant.default_steps // 4
    chunks = entrant.runs(entrant.schedule(budget), seed)
    some = itertools.islice(chunks, 1 + budget // CHUNK if not entrant.stepped else FEW_RUNS)
    steps = Steps(*map(np.concatenate, zip(*some, strict=True)))
    if found := departure_at(system.laws, system.engine, steps.states, steps.actions, seed):
        raise ValueError(
            f"under this policy the system's simulator departs from its model: {found}. Mend "
            "either, or give the system a property fidelity that returns 'approximate'"
        )
