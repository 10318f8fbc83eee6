"""`evaluate`: a policy's cost rate, and how far it is from the best reference there is."""

import math
import warnings
from dataclasses import dataclass
from typing import Any, Literal

from cbm_baselines.bounds.control import steadied_costs
from cbm_baselines.bounds.shares import can_bound, lower_bound
from cbm_baselines.rates.exact import TABULATE_UP_TO, NotTabulable, exact_rate, is_symmetric
from cbm_baselines.rates.policies import as_rows
from cbm_baselines.rates.simulation import DEFAULT_STEPS, N_COPIES, simulate
from cbm_baselines.references import optimum, reference
from cbm_baselines.solving.solution import Solution
from cbm_envs.interface import System, system_of
from cbm_envs.machine.memory import TooLargeError
from cbm_envs.parameters import check_number

METHODS = ("auto", "exact", "advantage", "control", "simulation")
DRIFTING = (
    "the simulated rate still drifts with steps={:,}, so it may be further from the long-run rate "
    "than its interval says. Give evaluate more steps"
)

Reference = Literal["optimum", "lower bound", "best known"]


class DriftWarning(RuntimeWarning):
    """A simulation was too short to forget its start."""


@dataclass(frozen=True)
class Score:
    """A policy's long-run cost per unit of time, from the all-new state.

    gap: `excess` as a fraction of the size of `reference_rate`, not counting any constant benefit.
        Against a lower bound it overstates the true gap; against the best known it understates it.
    excess: `cost_rate - reference_rate`.
    exact: whether `cost_rate` was calculated, not estimated.
    interval: proven bounds on `cost_rate` if exact, else a 95% confidence interval.
    reference: what it is compared with.
    method: "exact", "advantage", "control" or "simulation".
    """

    cost_rate: float
    gap: float
    excess: float
    exact: bool
    interval: tuple[float, float]
    reference: Reference
    reference_rate: float
    method: str


def evaluate(
    env: Any,
    policy: Any,
    *,
    method: str = "auto",
    steps: int = DEFAULT_STEPS,
    seed: int = 0,
    solution: Solution | None = None,
) -> Score:
    """Score a function from a batch of observations to a batch of actions, or an SB3 model.

    method: "exact" tabulates the policy and solves for its rate. "advantage" simulates it and sums
        the regret of its actions, which needs the optimum. "control" sums its costs less a control
        variate, which needs independent wear. "simulation" sums its plain costs. "auto" takes the
        first that applies, tabulating up to two million states.
    steps, seed: of a simulation; up to 256 copies share the steps, of which 30% are warm-up.
    solution: the result of `solve(env)`. Otherwise it is solved here, once per env, if feasible.
    """
    system, act = system_of(env), as_rows(env, policy)
    if method not in METHODS:
        raise ValueError(f"method must be one of {METHODS}, got {method!r}")
    steps = check_number("steps", steps, at_least=10 * N_COPIES, whole=True)
    seed = check_number("seed", seed, whole=True)
    act(system.engine.observe(system.engine.start(2)))  # a broken policy fails before a long solve
    if solution is None:
        solution = optimum(system)
    elif not (solution._values.objective.is_long_run and solution._solves(system)):
        raise ValueError("solution must be solve(env) of this env, without discount or horizon")
    kind, rate = _reference(system, solution)

    def score(lower: float, upper: float, how: str) -> Score:
        cost_rate = (lower + upper) / 2
        excess = cost_rate - rate
        if how == "exact" and solution is not None and lower <= solution.upper:
            excess = 0.0  # within the solver's tolerance
        gap = relative_gap(excess, rate - system.offset)
        return Score(cost_rate, gap, excess, how == "exact", (lower, upper), kind, rate, how)

    def estimate(measure: Any) -> tuple[float, float]:
        found = simulate(system, act, steps, seed, measure)
        if found.drifting:
            warnings.warn(DRIFTING.format(steps), DriftWarning, stacklevel=3)
        return found.rate, found.half_width

    if method in ("auto", "exact"):
        limit = TABULATE_UP_TO if method == "auto" else math.inf
        try:
            return score(*exact_rate(system, act, is_symmetric(policy), limit), "exact")
        except (NotTabulable, TooLargeError) as error:
            if method == "exact":
                raise ValueError(f"method='exact' does not apply: {error}") from None
    if solution is not None and solution.exact and method in ("auto", "advantage"):
        show, regret = system.engine.show, solution.regret
        excess, half = estimate(lambda x, a: regret(show(x), show(a)))
        return score(solution.lower + excess - half, solution.upper + excess + half, "advantage")
    if method == "advantage":
        raise ValueError("method='advantage' needs the exact optimum, which this env does not have")
    if method == "control" and not can_bound(system):
        raise ValueError("method='control' needs components that wear independently on a grid")
    steadied = steadied_costs(system) if method != "simulation" and can_bound(system) else None
    cost_rate, half = estimate(steadied)
    return score(cost_rate - half, cost_rate + half, "control" if steadied else "simulation")


def relative_gap(excess: float, scale: float) -> float:
    if abs(scale) > 1e-11 * abs(excess):
        return excess / abs(scale)
    return math.copysign(math.inf, excess) if excess else 0.0


def _reference(system: System, solution: Solution | None) -> tuple[Reference, float]:
    if solution is not None and solution.exact:
        return "optimum", solution.cost_rate
    if can_bound(system):
        return "lower bound", lower_bound(system)
    return "best known", reference(system).upper
