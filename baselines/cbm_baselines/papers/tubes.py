"""The threshold policy of Rasmekomen and Parlikad (2016), tuned by simulated annealing."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cbm_baselines.papers.tubes_objective import Objective, survival
from cbm_baselines.simulation.policies import within_capacity
from cbm_envs.interface import Array, Policy, system_of
from cbm_envs.parameters import check_list, check_number
from cbm_envs.systems.tubes import Tubes

__all__ = ["TubesRule", "anneal", "full_search", "ignoring_interaction", "individual_guess"]

MAX_TRIALS = 200  # per temperature; Appendix A would wait for ever where nothing is accepted
SCHEDULES = ("exponential", "linear")


@dataclass(frozen=True)
class TubesRule:
    """The paper's policy: clean each tube that is seen above its threshold (section 5.1).

    The paper has no `capacity`. With one, the most fouled tubes are cleaned first.

    Attributes:
        system: The tubes system. An environment may be given for it.
        thresholds: A pressure in Pa for each tube.
        reliability: Where inspections cost, one is ordered once the probability that all tubes are
            within their safety limits tomorrow is below this.
        cost_rate: The average cost over the horizon, as a search estimated it.

    Raises:
        ValueError: If there is not one threshold per tube, or `reliability` is not from 0 to 1.

    Example:
        >>> import gymnasium as gym
        >>> from cbm_baselines.papers.tubes import TubesRule
        >>> rule = TubesRule(gym.make("cbm/Tubes-v0", grid_step=10), thresholds=(120, 100))
        >>> rule([13, 9]).tolist()
        [1, 0]
    """

    system: Tubes
    thresholds: tuple[float, ...]
    reliability: float = 1.0
    cost_rate: float = math.nan

    def __post_init__(self) -> None:
        object.__setattr__(self, "system", system_of(self.system, Tubes))
        if len(check_list("thresholds", self.thresholds)) != self.system.n_components:
            raise ValueError(f"thresholds takes one number per tube ({self.system.n_components})")
        check_number("reliability", self.reliability, at_most=1)

    def __call__(self, observations: Any) -> Array:
        system, observed = self.system, np.asarray(observations)
        pressures = observed[..., : system.n_components] * system.grid_step
        clean = within_capacity(system, observed, pressures > self.thresholds)
        if not system.inspection_cost:
            return np.asarray(clean, np.int8)
        days = observed[..., -1:]
        over = observed[..., :-1] == system.tops
        left = np.where(over, system.corrective_residual, system.preventive_residual)
        known = np.where((clean | over) & (days == 0), np.minimum(pressures, left), pressures)
        probability = survival(system, known.reshape(-1, system.n_components), days.ravel() + 1)
        due = probability.reshape(days.shape) < self.reliability
        return np.concatenate([clean, due], axis=-1).astype(np.int8)


def _rule(system: Tubes, x: Any, cost: float) -> TubesRule:
    return TubesRule(system, tuple(map(float, x[:-1])), float(x[-1]), cost)


def anneal(
    env: Any,
    *,
    seed: int = 0,
    initial_temperature: float = 1.0,
    final_temperature: float = 1e-4,
    cooling: float = 0.9,
    required_accepted: int = 20,
    schedule: str = "exponential",
    initial_guess: TubesRule | Sequence[float] | None = None,
) -> TubesRule:
    """Tune a `TubesRule` by simulated annealing (Appendices A and B; defaults from Table 1).

    A worse rule is accepted with probability `exp(-increase / temperature)`. The paper prints the
    opposite sign.

    Args:
        env: A tubes environment or system.
        seed: The seed of the proposals.
        initial_temperature: The first temperature.
        final_temperature: The search ends below this temperature.
        cooling: The factor from one temperature to the next.
        required_accepted: The number of accepted proposals after which the temperature falls.
        schedule: "exponential" multiplies the temperature by `cooling`. "linear" spreads as many
            temperatures evenly from the initial to the final one.
        initial_guess: A rule, such as `individual_guess(env)`, or thresholds. By default the safety
            limits.

    Returns:
        The best rule seen.

    Raises:
        TypeError: If `env` is another system.
        ValueError: If a setting is out of range.

    Example:
        >>> import gymnasium as gym
        >>> from cbm_baselines.papers.tubes import anneal
        >>> rule = anneal(gym.make("cbm/Tubes-v0", horizon=400, grid_step=10), cooling=0.5)
        >>> round(rule.cost_rate)
        -122
    """
    system, rng = system_of(env, Tubes), np.random.default_rng(seed)
    temperatures = cool(schedule, initial_temperature, final_temperature, cooling)
    check_number("required_accepted", required_accepted, at_least=1, whole=True)
    objective = Objective(system)
    limits = np.append(system.safety_limit, 1.0)
    deviations = np.append(np.divide(system.safety_limit, 6), 1.0)
    n_free = system.n_components + bool(system.inspection_cost)
    current = _start(system, initial_guess)
    cost = objective(current)
    best = cost, current
    for temperature in temperatures:
        accepted = 0
        for _ in range(MAX_TRIALS):
            trial, i = current.copy(), rng.integers(n_free)
            trial[i] = _perturb(current[i], deviations[i] * temperature, limits[i], rng)
            new = objective(trial)
            if new <= cost or rng.random() < math.exp((cost - new) / temperature):
                current, cost, accepted = trial, new, accepted + 1
                best = min(best, (cost, current), key=lambda pair: pair[0])
            if accepted == required_accepted:
                break
    return _rule(system, best[1], best[0])


def cool(schedule: str, initial: float, final: float, cooling: float) -> list[float]:
    """The temperatures of `anneal`, in turn."""
    if schedule not in SCHEDULES:
        raise ValueError(f"schedule must be one of {SCHEDULES}, got {schedule!r}")
    temperature = check_number("initial_temperature", initial, above=0)
    check_number("final_temperature", final, above=0)
    check_number("cooling", cooling, above=0, below=1)
    temperatures = []
    while temperature >= final:
        temperatures.append(temperature)
        temperature *= cooling
    if schedule == "linear":
        return list(np.linspace(initial, final, len(temperatures)))
    return temperatures


def _start(system: Tubes, guess: TubesRule | Sequence[float] | None) -> Array:
    """The thresholds of a guess, then its reliability."""
    reliability = guess.reliability if isinstance(guess, TubesRule) else 0.5
    given = guess.thresholds if isinstance(guess, TubesRule) else guess
    thresholds = check_list("initial_guess", system.safety_limit if given is None else given)
    if len(thresholds) != system.n_components or np.greater(thresholds, system.safety_limit).any():
        raise ValueError(
            f"initial_guess takes a threshold per tube, up to the safety limits "
            f"{system.safety_limit}; got {thresholds}"
        )
    return np.append(thresholds, reliability if system.inspection_cost else 1.0)


def _perturb(value: float, deviation: float, limit: float, rng: np.random.Generator) -> float:
    """Appendix B: a normal step, drawn again until it stays within the bounds."""
    while True:
        moved = value + rng.normal(0, deviation)
        if 0 < moved < limit:
            return moved


def individual_guess(env: Any) -> TubesRule:
    """Set each variable to its own best value, for tubes that foul independently (section 5.4).

    Each is found by exhaustive search, with the others at the default guess of `anneal`.

    Args:
        env: A tubes environment or system.

    Returns:
        A rule to start `anneal` from. Its `cost_rate` includes the interaction.

    Raises:
        TypeError: If `env` is another system.

    Example:
        >>> import gymnasium as gym
        >>> from cbm_baselines.papers.tubes import individual_guess
        >>> individual_guess(gym.make("cbm/Tubes-v0", horizon=400, grid_step=10)).thresholds
        (110.0, 90.0)
    """
    system = system_of(env, Tubes)
    independent, start = Objective(replace(system, interaction_scale=0)), _start(system, None)
    axes = [np.arange(limit, 0, -system.grid_step) for limit in system.safety_limit]
    axes.append(np.linspace(0.01, 0.99, 99) if system.inspection_cost else np.ones(1))
    guess = []
    for i, values in enumerate(axes):
        trials = np.tile(start, (len(values), 1))
        trials[:, i] = values
        guess.append(min(trials, key=independent)[i])
    return _rule(system, guess, Objective(system)(guess))


def full_search(
    env: Any, *, step: float | None = None, reliabilities: Sequence[float] = (0.01, 0.5, 0.99)
) -> TubesRule:
    """Try every rule on a grid of thresholds, with the objective that `anneal` uses.

    Args:
        env: A tubes environment or system.
        step: The distance in Pa between thresholds. By default the system's `grid_step`.
        reliabilities: The values of `reliability` to try, where inspections cost.

    Returns:
        The best of those rules.

    Raises:
        TypeError: If `env` is another system.
        ValueError: If there are more than a million rules.

    Example:
        >>> import gymnasium as gym
        >>> from cbm_baselines.papers.tubes import full_search
        >>> full_search(gym.make("cbm/Tubes-v0", horizon=400), step=20).thresholds
        (120.0, 90.0)
    """
    system = system_of(env, Tubes)
    step = check_number("step", system.grid_step if step is None else step, above=0)
    axes = [np.arange(limit, 0, -step) for limit in system.safety_limit]
    axes.append(np.array(reliabilities if system.inspection_cost else [1.0]))
    if math.prod(map(len, axes)) > 10**6:
        raise ValueError("more than a million rules to try: choose a larger step")
    objective = Objective(system)
    cost, x = min((objective(np.array(x)), x) for x in itertools.product(*axes))
    return _rule(system, x, cost)


def ignoring_interaction(env: Any, *, seed: int = 0) -> TubesRule:
    """The rule that `anneal` finds if the tubes are assumed to foul independently (section 5.6).

    Args:
        env: A tubes environment or system.
        seed: The seed of the annealing.

    Returns:
        The rule. Its `cost_rate` is estimated without the interaction too.

    Raises:
        TypeError: If `env` is another system.

    Example:
        >>> import gymnasium as gym
        >>> from cbm_baselines.papers.tubes import ignoring_interaction
        >>> rule = ignoring_interaction(gym.make("cbm/Tubes-v0", horizon=400, grid_step=10))
        >>> rule.system.interaction_scale
        0.0
    """
    return anneal(replace(system_of(env, Tubes), interaction_scale=0), seed=seed)


def policies(system: Tubes) -> dict[str, Policy]:
    return {
        "safety limits": TubesRule(system, system.safety_limit, 0.5),
        "annealing": anneal(system),
        "ignore interaction": ignoring_interaction(system),
    }
