"""The statistics that are shown for a suite of version 2, whose gaps are to proven bounds."""

import itertools
import math
from typing import Any

import numpy as np

from cbm_envs.interface import Array
from cbm_experiments.reports.standings import Standing
from cbm_experiments.suites import aggregates
from cbm_experiments.suites.aggregates import Interval
from cbm_experiments.tables import Table, percent

STATISTICS = {
    "IQM": aggregates.interquartile_mean,
    "mean": aggregates.mean,
    "worst task": aggregates.worst_task,
}
TRACKS = 100_000, 1_000_000  # smaller budgets, in steps
NOT_RANKED = "not ranked"
EXPLANATION = (
    "Gaps are to the optimum, or else to the proven lower bound. The floor is what the best known "
    "policies score, so an optimal agent scores no more. IQM is the interquartile mean over tasks "
    "and seeds, and the worst task is that with the largest mean. In brackets are 95% intervals, "
    "from a stratified bootstrap over seeds. An agent is ranked only if all its runs gave a policy."
)

Estimate = tuple[float, Interval | None]


def estimates(standing: Standing, budget: int | None = None) -> dict[str, Estimate]:
    """Each statistic of the final policies, or of the last checkpoints within a smaller budget."""
    gaps = standing.gaps if budget is None else standing.gaps_within(budget)
    if not (standing.is_ranked and np.isfinite(gaps).all()):
        return dict.fromkeys(STATISTICS, (math.inf, None))
    return {name: (float(x(gaps)), standing.interval_of(gaps, x)) for name, x in STATISTICS.items()}


def floors(found: list[Standing]) -> Array:
    """Each task's floor: its best known policy's gap to the bound. NaN if it has no run yet."""
    known = np.array([[cell.floor for cell in standing.cells] for standing in found])
    return np.asarray(np.fmax.reduce(known))


def floor(found: list[Standing]) -> dict[str, float]:
    """Each statistic of an agent that would find the best known policies with every seed."""
    gaps = floors(found)[:, None].repeat(len(found[0].suite.seeds), axis=1)
    whole = not np.isnan(gaps).any()
    return {name: float(x(gaps)) if whole else math.nan for name, x in STATISTICS.items()}


def statistic_cells(standing: Standing, budget: int | None = None) -> dict[str, str]:
    missing = "no result" if standing.is_ranked else NOT_RANKED
    return {name: _text(*x) or missing for name, x in estimates(standing, budget).items()}


def tracks(found: list[Standing]) -> Table:
    """The statistics at smaller budgets, of the ranked agents that reported their policies."""
    return Table.of(
        {"agent": standing.name, "within steps": f"{budget:,}"} | cells
        for budget in TRACKS
        for standing in found
        if standing.is_ranked and not standing.is_rule and budget < standing.suite.steps
        if "no result" not in (cells := statistic_cells(standing, budget)).values()
    )


def improvements(found: list[Standing]) -> Table:
    """A row for each pair of ranked agents."""
    return Table.of(
        {
            "agent": first.name,
            "beats": second.name,
            "with probability": _text(*_beats(first, second), 0),
        }
        for first, second in itertools.combinations((x for x in found if x.is_ranked), 2)
    )


def as_json(standing: Standing, found: list[Standing]) -> dict[str, Any]:
    """What version 2 adds to a standing's JSON. `found` are all that it is compared with."""

    def statistics(budget: int | None) -> dict[str, Any]:
        pairs = estimates(standing, budget).items()
        return {_key(name): {"value": x, "interval": ends} for name, (x, ends) in pairs}

    rivals = [x for x in found if x is not standing and x.is_ranked and standing.is_ranked]
    beats = {x.name: _beats(standing, x) for x in rivals}
    return {
        "ranked": standing.is_ranked,
        "statistics": statistics(None),
        "floor": {_key(name): x for name, x in floor(found).items()},
        "tracks": {str(x): statistics(x) for x in TRACKS if x < standing.suite.steps},
        "beats": {name: {"value": x, "interval": ends} for name, (x, ends) in beats.items()},
    }


def _beats(first: Standing, second: Standing) -> Estimate:
    pair = first.gaps, second.gaps
    chance = float(aggregates.probability_of_improvement(*pair))
    return chance, aggregates.improvement_interval(*pair, first.suite.trainings)


def _key(name: str) -> str:
    return name.lower().replace(" ", "_")


def _text(value: float, ends: Interval | None, digits: int = 2) -> str:
    if not math.isfinite(value):
        return ""
    interval = f" ({100 * ends[0]:,.{digits}f} to {100 * ends[1]:,.{digits}f})" if ends else ""
    return percent(value, digits) + interval
