"""Recomputing stored runs' gaps against today's reference bounds, which may be tighter.

The reference bounds L <= g* <= U enclose the optimal average cost g*. L is a proven lower bound and
U is the cost of the best known policy; they coincide if the system is solved. A policy of cost g
has the gap (g - g*) / |g* - c|, where c is the system's constant `offset`. A run stores g, so its
gap follows from new bounds without training or simulating again. Under a discount or a horizon,
g is the constant rate that adds up to the total. A run over instances keeps its gaps as they are.
"""

import math
import statistics
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

from cbm_agents.training import AGENTS
from cbm_baselines import Score
from cbm_baselines.dp.objective import Objective
from cbm_baselines.evaluation.score import ReferenceBounds, compare, relative_gap
from cbm_baselines.evaluation.scoring import reference_bounds
from cbm_baselines.references import shipped
from cbm_envs.interface import System
from cbm_envs.registry import make_system, registered_ids
from cbm_experiments.studies.runs import CurvePoint, Run
from cbm_experiments.tables import percent

TOLERANCE = 1e-6  # the solver's


class Gap(NamedTuple):
    """An optimality gap, as a fraction.

    Attributes:
        value: The gap to the optimum if `solved`, and otherwise to the best known policy.
        least: The least that the true gap can be, allowing for sampling noise.
        most: The most that it can be, likewise.
        solved: Whether the optimum is known.
    """

    value: float
    least: float
    most: float
    solved: bool

    @classmethod
    def of(cls, score: Score, run: Run) -> "Gap":
        value = to_best_known(score.gap, score, run)
        return cls(value, *score.gap_range, score.reference == "optimum")

    @classmethod
    def median(cls, gaps: Iterable["Gap"]) -> "Gap":
        values, least, most, solved = zip(*gaps, strict=True)
        middle = statistics.median
        return cls(middle(values), middle(least), middle(most), all(solved))

    def __str__(self) -> str:
        if self.solved or math.isnan(self.value):
            return percent(self.value)
        if self.most == math.inf:  # there is no lower bound
            return f"{percent(self.value)} over best known"
        return f"{percent(self.least).removesuffix('%')} to {percent(self.most)}"


NO_GAP = Gap(math.inf, math.inf, math.inf, True)  # of a run that gave no policy


def reference_bounds_of(system: System) -> ReferenceBounds:
    return reference_bounds(system, Objective())


def best_known_gap(bounds: ReferenceBounds, offset: float) -> float:
    """The best known policy's gap to the lower bound: the most that an optimal policy can score."""
    if bounds.exact or bounds.lower == -math.inf:
        return 0.0 if bounds.exact else math.inf
    return relative_gap(bounds.upper - bounds.lower, bounds.lower - offset)


def to_best_known(gap: float, score: Score, run: Run) -> float:
    """Convert a `gap` to the reference of `score` into one to the best known policy."""
    if score.reference != "lower bound":
        return gap
    if run.instances:
        return (1 + gap) / (1 + run.instances.best_known) - 1
    assert run.reference_bounds is not None
    upper = run.reference_bounds.upper
    rate = score.cost_rate if gap == score.gap else _rate(gap, score, run.offset)
    return relative_gap(rate - upper, upper - run.offset)


def bracket_width(run: Run) -> float:
    """How far the optimum may lie below the best known policy, as a fraction of its cost."""
    if run.instances:
        most = run.instances.best_known
        return most / (1 + most) if most < math.inf else most
    assert run.reference_bounds is not None
    lower, upper, exact, _ = run.reference_bounds
    if exact or upper == math.inf:  # the latter without a model, where there are no gaps at all
        return 0.0
    return relative_gap(upper - lower, upper - run.offset)


def up_to_date(runs: Iterable[Run]) -> list[Run]:
    """The runs, rescored against the shipped reference bounds, or else against their own."""
    groups: dict[tuple[str, str | None], list[Run]] = {}
    for run in runs:
        groups.setdefault((run.job.system, run.model), []).append(run)
    found = []
    for group in groups.values():
        if group[0].job.instances:
            found += group
            continue
        system, objective = _built_in_system(group[0]), group[0].job.objective
        today = None
        if system is not None and shipped(system, *objective):
            today = reference_bounds(system, objective)
        for run in group:
            if run.scores and run.reference_bounds is None:  # stored before runs kept these
                run = replace(
                    run, reference_bounds=_implied(run, group), offset=_offset(run, system)
                )
                if run.job.agent in AGENTS:
                    run = replace(run, model_free=run.job.agent != "structured")
            bounds = today or run.reference_bounds
            found.append(_compared(run, bounds) if bounds and run.scores else run)
    return found


def _built_in_system(run: Run) -> System | None:
    """The run's system if it is built in. Reading results must never import a user's module."""
    if not (run.job.env_id.startswith("cbm/") and run.job.env_id in registered_ids()):
        return None
    if run.model:  # its file may hold another fit by now
        return None
    try:
        return make_system(run.job.env_id, run.job.parameters)
    except (ValueError, TypeError, OSError):  # such as a model's file that is not here
        return None


def _compared(run: Run, bounds: ReferenceBounds) -> Run:
    """The run with its scores and its learning curve recomputed against `bounds`."""
    then = next(iter(run.scores.values()))
    scores = {
        name: replace(
            compare(x.cost_rate, x.interval, x.method, bounds, run.offset),
            value=x.value,
            value_interval=x.value_interval,
        )
        for name, x in run.scores.items()
    }
    curve, (_, rate) = run.curve, bounds.against
    if rate != then.reference_rate and then.reference != "none":
        excesses = [(x.steps, _rate(x.gap, then, run.offset) - rate) for x in curve]
        curve = tuple(CurvePoint(n, relative_gap(x, rate - run.offset)) for n, x in excesses)
    return replace(run, reference_bounds=bounds, scores=scores, curve=curve)


def _rate(gap: float, score: Score, offset: float) -> float:
    """The average cost that has this `gap` to the reference of `score`."""
    if math.isinf(gap):
        return gap
    return score.reference_rate + gap * abs(score.reference_rate - offset)


def _implied(run: Run, group: list[Run]) -> ReferenceBounds:
    """The reference bounds of a run that stored none, inferred from its scores.

    If it was scored against a lower bound, the upper bound is the best score in its `group`.
    """
    score = next(iter(run.scores.values()))
    rate = score.reference_rate
    if score.reference == "optimum":
        slack = TOLERANCE / 2 * abs(rate)
        return ReferenceBounds(rate - slack, rate + slack, True)
    if score.reference == "best known":
        return ReferenceBounds(-math.inf, rate, False)
    rivals = (x for other in group for x in other.scores.values() if x.reference_rate == rate)
    best = min(rivals, key=lambda x: x.cost_rate)
    return ReferenceBounds(
        rate, max(rate, best.cost_rate), False, best.interval[1] - best.cost_rate
    )


def _offset(run: Run, system: System | None) -> float:
    """The system's offset or, without the system, one that reproduces the stored gaps."""
    if system is not None:
        return system.offset
    scores = (x for x in run.scores.values() if 0 < abs(x.gap) < math.inf)
    return next((x.reference_rate - x.excess / x.gap for x in scores), 0.0)
