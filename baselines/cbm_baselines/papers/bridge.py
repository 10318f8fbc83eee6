"""The decomposition heuristic of Hontelez and Wijnmalen (1993).

Each component is optimised alone. The others appear to it only as random opportunities, at which
the set-up cost is already paid: the paper's *discounts*. Their probabilities follow from how often
the others act, so the heuristic alternates between those probabilities and the control limits.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from cbm_baselines.papers.bridge_component import Indicators, Limits, SingleComponent
from cbm_envs.interface import Array, Policy, system_of
from cbm_envs.parameters import check_number
from cbm_envs.systems.bridge import Bridge

__all__ = ["Decomposition", "decompose"]

STOPPING_RULES = ("strategy", "probabilities", "cost")


@dataclass(frozen=True, eq=False)
class Decomposition:
    """The result of `decompose`, which is also a policy. Lists have an entry per component type.

    Attributes:
        system: The system that it acts on.
        limits: `repair[3]` and `inspect[level, 3]`: upper, first lower and second lower limits.
        indicators: The cost rate with discounts, cycle length, lifetime, number of inspections,
            failure probability and availability.
        cost_rate: The estimate of step four for the system, `correction` included. It assumes that
            components act independently; `evaluate` gives the policy's true average cost.
        correction: The yearly set-up cost that is still owed when several components act together.
        rounds: The number of iterations made.
        converged: False if `max_rounds` ended the iteration.

    Example:
        >>> import gymnasium as gym
        >>> from cbm_baselines.papers.bridge import decompose
        >>> result = decompose(gym.make("cbm/Bridge-Published-v0"), max_rounds=0)
        >>> [round(row.cost_rate, 2) for row in result.indicators]
        [1170.73, 567.12]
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
        intervals = [self.limits[kind].inspect[levels[..., i]] for i, kind in enumerate(kinds)]
        inspect = act(years[..., None] + 1 >= np.stack(intervals, axis=-2))
        return np.concatenate([repair, inspect], axis=-1).astype(np.int8)


def decompose(
    env: Any, *, stop: str = "strategy", tolerance: float = 2e-4, max_rounds: int = 50
) -> Decomposition:
    """Run the five steps of the paper's section 2.

    Args:
        env: A bridge environment or system.
        stop: End when the "strategy" repeats, or when the discount "probabilities" or the system's
            "cost" change by less than `tolerance`.
        tolerance: The relative change that counts as none.
        max_rounds: The most iterations. 0 gives step one alone, as in the paper's Table 2.

    Returns:
        The control limits and their estimated cost, as a policy.

    Raises:
        TypeError: If `env` is another system.
        ValueError: If a setting is out of range, or the bridge has a `capacity`.

    Example:
        >>> import gymnasium as gym
        >>> from cbm_baselines.papers.bridge import decompose
        >>> result = decompose(gym.make("cbm/Bridge-Published-v0"), max_rounds=1)
        >>> [round(row.cost_rate) for row in result.indicators]
        [1080, 538]
    """
    system = system_of(env, Bridge)
    if system.cached_model.capacity_binds:
        raise ValueError(
            "decompose does not take a capacity: its components never wait for one another. "
            "best_component_rule does"
        )
    if stop not in STOPPING_RULES:
        raise ValueError(f"stop must be one of {STOPPING_RULES}, got {stop!r}")
    check_number("tolerance", tolerance, above=0)
    max_rounds = check_number("max_rounds", max_rounds, whole=True)
    components = [SingleComponent(system, kind) for kind in range(system.n_types)]
    upper = [component.optimise() for component in components]
    indicators = list(map(SingleComponent.indicators, components, upper))
    total = float(np.dot(system.counts, [row.cost_rate for row in indicators]))
    result = Decomposition(system, upper, indicators, total, 0.0, 0, False)
    for rounds in range(1, max_rounds + 1):
        before = np.array([component.probabilities for component in components])
        probabilities = _discount_probabilities(system, _frequencies(result.indicators))
        for component, own in zip(components, probabilities, strict=True):
            component.probabilities = own
        limits = list(map(SingleComponent.optimise, components, upper))
        indicators = list(map(SingleComponent.indicators, components, limits))
        correction = _correction(system, _frequencies(indicators))
        total = float(np.dot(system.counts, [row.cost_rate for row in indicators])) + correction
        pairs = zip(limits, result.limits, strict=True)
        done = {
            "strategy": all(all(map(np.array_equal, new, old)) for new, old in pairs),
            "probabilities": bool((abs(probabilities - before) <= tolerance * before).all()),
            "cost": abs(total - result.cost_rate) <= tolerance * result.cost_rate,
        }[stop]
        result = Decomposition(system, limits, indicators, total, correction, rounds, done)
        if done:
            break
    return result


def _frequencies(indicators: list[Indicators]) -> Array:
    """`[type, 2]`: a component's probability of a repair, and of an inspection, in a year."""
    return np.array([[1 / row.cycle, min(1, row.inspections / row.cycle)] for row in indicators])


def _discount_probabilities(system: Bridge, frequencies: Array) -> Array:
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
    probabilities = _discount_probabilities(system, frequencies)
    several = 1 - idle.prod(axis=0) - (counts * frequencies * probabilities[..., 0]).sum(axis=0)
    several_of_type = 1 - idle - counts * frequencies * (1 - probabilities[..., 2])
    by_type = np.column_stack([system.type_setup_cost, system.type_inspection_setup_cost])
    overall = several @ [system.setup_cost, system.inspection_setup_cost]
    return float(overall + (several_of_type * by_type).sum())


def policies(system: Bridge) -> dict[str, Policy]:
    if system.cached_model.capacity_binds:
        return {"ignore capacity": decompose(replace(system, capacity=None))}
    return {"separate": decompose(system, max_rounds=0), "decomposition": decompose(system)}
