"""The threshold policy of Rasmekomen and Parlikad (2016), tuned by simulated annealing."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cbm_baselines.papers.tubes_objective import Objective, survival
from cbm_envs.interface import Array, Policy, system_of
from cbm_envs.parameters import check_list, check_number
from cbm_envs.systems.tubes import Tubes

__all__ = ["TubesRule", "anneal", "full_search", "ignoring_interaction", "individual_guess"]

MAX_TRIALS = 200  # per temperature; Appendix A would wait for ever where nothing is accepted
SCHEDULES = ("exponential", "linear")


@dataclass(frozen=True)
class TubesRule:
    """Clean tubes seen above their `thresholds`, in Pa (section 5.1).

    With costly inspections, order one once the chance that all tubes are within their safety limits
    tomorrow is below `reliability`. `cost_rate` is what a search estimated, over the horizon.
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
        system, shown = self.system, np.asarray(observations)
        pressures = shown[..., : system.n_components] * system.grid_step
        clean = pressures > self.thresholds
        if not system.inspection_cost:
            return np.asarray(clean, np.int8)
        days = shown[..., -1:]
        over = shown[..., :-1] == system.tops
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
    """Appendices A and B, by default with the settings of Table 1. Returns the best rule seen.

    A worse rule is accepted with probability `exp(-increase / temperature)`; the paper prints the
    opposite sign.

    schedule: "exponential" multiplies the temperature by `cooling`. "linear" spreads as many
        temperatures evenly from the initial to the final one.
    initial_guess: a rule, such as `individual_guess(env)`, or thresholds. By default the safety
        limits.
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
    """Section 5.4: each variable at its own best value, for tubes that foul independently.

    Each is found by complete search, with the others at `anneal`'s default guess.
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
    """The best rule among all thresholds `step` Pa apart, on the objective that `anneal` uses."""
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
    """Section 5.6: the rule that annealing finds when the tubes are taken to foul independently."""
    return anneal(replace(system_of(env, Tubes), interaction_scale=0), seed=seed)


def policies(system: Tubes) -> dict[str, Policy]:
    return {
        "safety limits": TubesRule(system, system.safety_limit, 0.5),
        "annealing": anneal(system),
        "ignore interaction": ignoring_interaction(system),
    }
