"""The inspect-and-repair heuristic of Bhustali, Morato, Papakonstantinou and Andriotis."""

from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np

from cbm_baselines.dp.objective import Objective
from cbm_baselines.heuristic_policies.belief_policies import FilterPolicy, hidden_model
from cbm_baselines.heuristic_policies.local_search import coordinate_descent, search_rate
from cbm_baselines.heuristic_policies.thresholds import ThresholdPolicy
from cbm_baselines.simulation.belief_rollouts import Information, simulate_on_beliefs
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

    def __call__(self, information: Information) -> Array:
        # Rounding makes ties, which go to the first, the same from beliefs as from readings.
        risks = np.einsum("nix,ix->ni", information.beliefs, self.model.stacked.failed).round(5)
        actions = np.full(risks.shape, NOTHING)
        due = np.flatnonzero((information.time > 0) & (information.time % self.interval == 0))
        likeliest = np.argsort(-risks[due], axis=1, kind="stable")[:, : self.n_inspected]
        actions[due[:, None], likeliest] = INSPECT
        was_inspected = information.actions == INSPECT
        worn = was_inspected & (information.readings >= self.repair_at)
        actions[worn] = REPAIR
        if capacity := self.model.capacity:
            places = np.argsort(np.where(worn, -risks, 1), axis=1, kind="stable").argsort(axis=1)
            actions[worn & (places >= capacity)] = INSPECT
        return actions


def inspect_and_repair(env: Any, interval: int, n_inspected: int, repair_at: int) -> FilterPolicy:
    """The heuristic that inspects periodically, and repairs after a bad reading.

    The paper has no `capacity`. With one, the components likeliest to have failed are repaired
    first, and those that must wait are inspected again.

    Args:
        env: An environment or a system with hidden levels.
        interval: The number of steps between inspections.
        n_inspected: How many components are inspected: those likeliest to have failed.
        repair_at: A component whose inspection in the last step read this or more is repaired.

    Returns:
        A policy with memory, which has a `predict` method.

    Raises:
        ValueError: If the levels are not hidden, or a setting is out of range.

    Example:
        >>> import gymnasium as gym
        >>> from cbm_baselines.papers.k_out_of_n import inspect_and_repair
        >>> env = gym.make("cbm/KOutOfN-1of2-v0")
        >>> policy = inspect_and_repair(env, interval=1, n_inspected=2, repair_at=2)
        >>> action, memory = policy.predict(env.reset(seed=0)[0])
        >>> policy.predict(env.step(action)[0], memory)[0].tolist()  # 2 inspects
        [2, 2]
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
    """Tune `inspect_and_repair` by simulation, with common random numbers.

    A local search runs for each value of `repair_at`, from two starting points.

    Args:
        env: An environment or a system with hidden levels.
        discount: The discount factor. Without it or a horizon, average cost is minimised.
        horizon: The number of steps over which costs are summed.

    Returns:
        The tuned policy. Its `rule` has the settings.

    Raises:
        ValueError: If the levels are not hidden, or `discount` or `horizon` is out of range.

    Example:
        >>> import gymnasium as gym
        >>> from cbm_baselines.papers.k_out_of_n import best_inspect_and_repair
        >>> env = gym.make("cbm/KOutOfN-v0", n_components=1, damage_chance=0.3)
        >>> rule = best_inspect_and_repair(env, discount=0.8, horizon=20).rule
        >>> rule.interval, rule.n_inspected, rule.repair_at
        (2, 1, 2)
    """
    system = system_of(env)
    model, objective = hidden_model(system), Objective.checked(system, discount, horizon)
    n, longest = len(model.sizes), round(1.5 * model.longest_sojourn)

    @cache
    def cost(settings: tuple[int, ...]) -> float:
        rule = InspectAndRepair(model, *settings)
        return simulate_on_beliefs(
            model, objective, rule, TUNING_WORK // (n + 1), seed=1, tuning=True
        ).mean

    found = [
        coordinate_descent(
            cost, start, [range(1, longest + 1), range(n + 1), range(reading, reading + 1)]
        )
        for reading in range(min(1, model.no_reading - 1), model.no_reading)
        for start in ((1, (n + 1) // 2, reading), (max(2, longest // 4), n, reading))
    ]
    return inspect_and_repair(system, *min(found, key=cost))


def policies(system: System) -> dict[str, Any]:
    model = system.cached_model.expect(NoisyModel)
    if model.partially_observed:
        return {"inspect and repair": best_inspect_and_repair(system)}
    rules = map(ThresholdPolicy, range(1, max(model.sizes)))
    return {"threshold": min(rules, key=partial(search_rate, system))}
