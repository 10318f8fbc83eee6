"""The inspect-and-repair heuristic of Bhustali, Morato, Papakonstantinou and Andriotis."""

from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np

from cbm_baselines.dp.objective import Objective
from cbm_baselines.heuristic_policies.belief_policies import FilterPolicy, hidden_model
from cbm_baselines.heuristic_policies.thresholds import ThresholdPolicy, descend, search_rate
from cbm_baselines.simulation.belief_rollouts import Known, rule_cost
from cbm_envs.interface import INSPECT, NOTHING, REPAIR, Array, NoisyModel, System, system_of
from cbm_envs.parameters import check_number

__all__ = ["best_inspect_and_repair", "inspect_and_repair"]

TUNING_WORK = 600_000  # steps times components, for each rule that is tried


@dataclass(frozen=True)
class InspectAndRepair:
    model: NoisyModel
    interval: int
    n_inspected: int
    repair_at: int

    def __call__(self, known: Known) -> Array:
        # Rounding makes ties, which go to the first, the same from beliefs as from readings.
        risks = np.einsum("nix,ix->ni", known.beliefs, self.model.stacked.failed).round(5)
        actions = np.full(risks.shape, NOTHING)
        due = np.flatnonzero((known.time > 0) & (known.time % self.interval == 0))
        likeliest = np.argsort(-risks[due], axis=1, kind="stable")[:, : self.n_inspected]
        actions[due[:, None], likeliest] = INSPECT
        actions[(known.actions == INSPECT) & (known.readings >= self.repair_at)] = REPAIR
        return actions


def inspect_and_repair(env: Any, interval: int, n_inspected: int, repair_at: int) -> FilterPolicy:
    """Every `interval` steps, inspect the `n_inspected` components likeliest to have failed.

    Repair instead any whose inspection in the last step read `repair_at` or more.
    """
    system = system_of(env)
    model = hidden_model(system)
    rule = InspectAndRepair(
        model,
        check_number("interval", interval, at_least=1, whole=True),
        check_number("n_inspected", n_inspected, at_most=len(model.sizes), whole=True),
        check_number("repair_at", repair_at, below=model.no_reading, whole=True),
    )
    return FilterPolicy(system, rule)


def best_inspect_and_repair(
    env: Any, *, discount: float | None = None, horizon: int | None = None
) -> FilterPolicy:
    """The heuristic, tuned by simulation with common random numbers. Its `rule` has the settings.

    For each reading to repair at, and several first intervals, the search is local.
    """
    system = system_of(env)
    model, objective = hidden_model(system), Objective.checked(system, discount, horizon)
    n, longest = len(model.sizes), round(1.5 * model.memory)

    @cache
    def cost(settings: tuple[int, ...]) -> float:
        rule = InspectAndRepair(model, *settings)
        return rule_cost(model, objective, rule, TUNING_WORK // (n + 1), seed=1, tuning=True).mean

    found = [
        descend(cost, start, [range(1, longest + 1), range(n + 1), range(reading, reading + 1)])
        for reading in range(min(1, model.no_reading - 1), model.no_reading)
        for start in ((1, (n + 1) // 2, reading), (max(2, longest // 4), n, reading))
    ]
    return inspect_and_repair(system, *min(found, key=cost))


def policies(system: System) -> dict[str, Any]:
    model = system.cached_model
    assert isinstance(model, NoisyModel)
    if model.hidden:
        return {"inspect and repair": best_inspect_and_repair(system)}
    rules = map(ThresholdPolicy, range(1, max(model.sizes)))
    return {"threshold": min(rules, key=partial(search_rate, system))}
