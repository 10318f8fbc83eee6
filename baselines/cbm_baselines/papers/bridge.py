"""The decomposition heuristic of Hontelez and Wijnmalen (1993)."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cbm_baselines.papers.bridge_component import Indicators, Limits, Single
from cbm_envs.interface import Array, Policy, system_of
from cbm_envs.parameters import check_number
from cbm_envs.systems.bridge import Bridge

__all__ = ["Decomposition", "decompose"]

STOPPING_RULES = ("strategy", "probabilities", "cost")


@dataclass(frozen=True, eq=False)
class Decomposition:
    """The heuristic's result, and a policy in the env. Lists have an entry per type.

    limits: `repair[3]` and `inspect[level, 3]`: upper, first lower and second lower limits.
    indicators: cost rate with discounts, cycle, lifetime, inspections, failure probability and
        availability.
    cost_rate: step four's estimate for the system, `correction` included. It takes components to
        act independently; `evaluate` gives the policy's true rate.
    converged: false if `max_rounds` ended it.
    """

    system: Bridge = field(repr=False)
    limits: list[Limits]
    indicators: list[Indicators]
    cost_rate: float
    correction: float
    rounds: int
    converged: bool

    def __call__(self, observations: Any) -> Array:
        levels, years = np.split(np.asarray(observations), 2, axis=-1)
        kinds = np.repeat(np.arange(self.system.n_types), self.system.counts)

        def act(reached: Array) -> Array:
            """Mandatory actions, and those that a mandatory one makes worthwhile."""
            due = reached[..., 0]
            own_type = (due @ (kinds[:, None] == kinds)).astype(bool)
            anyone = due.any(axis=-1, keepdims=True)
            return np.asarray(due | anyone & reached[..., 1] | own_type & reached[..., 2])

        lowest = np.array([self.limits[kind].repair for kind in kinds])
        repair = act((levels[..., None] >= lowest) & (years == 0)[..., None])
        levels = np.where(repair, 0, levels)
        waits = [self.limits[kind].inspect[levels[..., i]] for i, kind in enumerate(kinds)]
        inspect = act(years[..., None] + 1 >= np.stack(waits, axis=-2))
        return np.concatenate([repair, inspect], axis=-1).astype(np.int8)


def decompose(
    env: Any, *, stop: str = "strategy", tolerance: float = 2e-4, max_rounds: int = 50
) -> Decomposition:
    """The five steps of section 2. `max_rounds=0` gives step one alone, as in Table 2.

    stop: end when the "strategy" repeats, or when the discount "probabilities" or the system's
        "cost" change by less than `tolerance`, relatively.
    """
    system = system_of(env, Bridge)
    if stop not in STOPPING_RULES:
        raise ValueError(f"stop must be one of {STOPPING_RULES}, got {stop!r}")
    check_number("tolerance", tolerance, above=0)
    max_rounds = check_number("max_rounds", max_rounds, whole=True)
    single_component_relaxation = [Single(system, kind) for kind in range(system.n_types)]
    upper = [single.optimise() for single in single_component_relaxation]
    shown = [
        single.indicators(limits)
        for single, limits in zip(single_component_relaxation, upper, strict=True)
    ]
    total = float(np.dot(system.counts, [row.cost_rate for row in shown]))
    result = Decomposition(system, upper, shown, total, 0.0, 0, False)
    for rounds in range(1, max_rounds + 1):
        before = np.array([single.probabilities for single in single_component_relaxation])
        probabilities = _discount_chances(system, _frequencies(result.indicators))
        for single, own in zip(single_component_relaxation, probabilities, strict=True):
            single.probabilities = own
        limits = [
            single.optimise(top)
            for single, top in zip(single_component_relaxation, upper, strict=True)
        ]
        shown = [
            single.indicators(own)
            for single, own in zip(single_component_relaxation, limits, strict=True)
        ]
        correction = _correction(system, _frequencies(shown))
        total = float(np.dot(system.counts, [row.cost_rate for row in shown])) + correction
        pairs = zip(limits, result.limits, strict=True)
        done = {
            "strategy": all(all(map(np.array_equal, new, old)) for new, old in pairs),
            "probabilities": bool((abs(probabilities - before) <= tolerance * before).all()),
            "cost": abs(total - result.cost_rate) <= tolerance * result.cost_rate,
        }[stop]
        result = Decomposition(system, limits, shown, total, correction, rounds, done)
        if done:
            break
    return result


def _frequencies(indicators: list[Indicators]) -> Array:
    """`[type, 2]`: a component's chance of a repair, and of an inspection, in a year."""
    return np.array([[1 / row.cycle, min(1, row.inspections / row.cycle)] for row in indicators])


def _discount_chances(system: Bridge, frequencies: Array) -> Array:
    """Step two, `[type, 2, 3]`: no other component acts; only other types do; its own type does."""
    counts = np.array(system.counts)[:, None]
    idle = (1 - frequencies) ** counts
    own_idle = (1 - frequencies) ** np.maximum(counts - 1, 0)
    others_idle = np.array(
        [np.delete(idle, kind, axis=0).prod(axis=0) for kind in range(len(idle))]
    )
    return np.stack([own_idle * others_idle, own_idle * (1 - others_idle), 1 - own_idle], axis=-1)


def _correction(system: Bridge, frequencies: Array) -> float:
    """Step four: when several act together each took the discount, so one set-up is still owed."""
    counts = np.array(system.counts)[:, None]
    idle = (1 - frequencies) ** counts
    probabilities = _discount_chances(system, frequencies)
    several = 1 - idle.prod(axis=0) - (counts * frequencies * probabilities[..., 0]).sum(axis=0)
    several_of_type = 1 - idle - counts * frequencies * (1 - probabilities[..., 2])
    by_type = np.column_stack([system.type_setup_cost, system.type_inspection_setup_cost])
    overall = several @ [system.setup_cost, system.inspection_setup_cost]
    return float(overall + (several_of_type * by_type).sum())


def policies(system: Bridge) -> dict[str, Policy]:
    return {"separate": decompose(system, max_rounds=0), "decomposition": decompose(system)}
