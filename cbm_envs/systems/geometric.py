"""One unit under imperfect maintenance, by geometric processes (Zhang, Xie and Gaudoin 2013)."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from cbm_envs.arrays import Array
from cbm_envs.machine.compiler import compiled
from cbm_envs.models.renewal import RenewalModel
from cbm_envs.parameters import check_list, custom, parameter
from cbm_envs.simulators.base import Simulator, bit_masks
from cbm_envs.system import Case, System

TYPES = "n_failure_types"


def _spread(first: float, last: float) -> Any:
    return lambda system: np.linspace(first, last, system.n_failure_types).round(12)


def _chances(system: "Geometric") -> Array:
    weights: Array = _spread(0.45, 0.55)(system)
    return np.asarray(weights / weights.sum())


@dataclass(frozen=True, kw_only=True)
class Geometric(System):
    """A unit whose lives shorten, and whose repairs lengthen, with everything that is done to it.

    A step may replace the unit, at once. It then runs until its reliability falls to the chosen
    level R, which brings a preventive action, or until it fails first and is repaired. Each action
    divides later lives by a life factor and repair times by a repair factor; a failure's factor
    already applies to its own repair. Steps differ in length: train with `CostRateReward`.

    Observation: preventive actions, then failures of each type, since the last replacement.
    Action: a replace bit, then the index of R in `reliability_levels`.
    Parts of the cost: `replacement`, `preventive`, `corrective`, `downtime`.

    Parameters, with the slides' symbols (* takes one number or one per failure type; with other
    than two types, the defaults are spread evenly between the slides' two values):
        n_failure_types: k.
        failure_probability: * p_s, summing to 1; by default 0.45 and 0.55.
        life_scale: eta, of the Weibull life of a new unit.
        life_shape: beta.
        repair_time: mu, the mean of the exponential repair time of a new unit.
        preventive_life_factor: a.
        preventive_repair_factor: b.
        failure_life_factor: * a_s; by default 1.1 and 1.2.
        failure_repair_factor: * b_s; by default 0.9 and 0.8.
        preventive_cost: C_p.
        corrective_cost: * c_s.
        downtime_cost: c_f, per unit of repair time.
        replacement_cost: C.
        reliability_levels: the choices of R; by default 0, 0.05, ..., 0.95.
        max_preventive: this many preventive actions force a replacement.
        max_failures: this many failures, of all types together, force a replacement.
        horizon: time per episode.
    """

    n_failure_types: int = parameter(2, at_least=1, at_most=10_000, whole=True)
    failure_probability: tuple[float, ...] = parameter(_chances, at_most=1, per=TYPES)
    life_scale: float = parameter(2000.0, above=0)
    life_shape: float = parameter(1.5, at_least=0.05)
    repair_time: float = parameter(240.0)
    preventive_life_factor: float = parameter(1.03, at_least=1)
    preventive_repair_factor: float = parameter(0.98, above=0, at_most=1)
    failure_life_factor: tuple[float, ...] = parameter(_spread(1.1, 1.2), at_least=1, per=TYPES)
    failure_repair_factor: tuple[float, ...] = parameter(
        _spread(0.9, 0.8), above=0, at_most=1, per=TYPES
    )
    preventive_cost: float = parameter(5000.0)
    corrective_cost: tuple[float, ...] = parameter(10000.0, per=TYPES)
    downtime_cost: float = parameter(100.0)
    replacement_cost: float = parameter(500000.0)
    reliability_levels: tuple[float, ...] = custom(
        tuple(j / 20 for j in range(20)), lambda name, value, _: check_list(name, value, below=1)
    )
    max_preventive: int = parameter(60, at_least=1, at_most=100_000, whole=True)
    max_failures: int = parameter(25, at_least=1, at_most=100_000, whole=True)
    horizon: float = parameter(1e6, above=0)

    def __post_init__(self) -> None:
        super().__post_init__()
        total = sum(self.failure_probability)
        if abs(total - 1) > 1e-6:
            raise ValueError(f"failure_probability must sum to 1, got {total:g}")
        logs = abs(self.log_factors())
        if (logs[0] * self.max_preventive + logs[1:].max(axis=0) * self.max_failures).max() > 300:
            raise ValueError("lives or repair times overflow: lower max_preventive or max_failures")

    def log_factors(self) -> Array:
        """`[counter, 2]`: what one count adds to the logarithms of the life and the repair time."""
        lives = [self.preventive_life_factor, *self.failure_life_factor]
        repairs = [self.preventive_repair_factor, *self.failure_repair_factor]
        return np.asarray(-np.log(np.array([lives, repairs])).T.copy())

    def chances(self) -> Array:
        """The failure probabilities, freed of rounding error."""
        return np.asarray(np.array(self.failure_probability) / sum(self.failure_probability))

    def mean_run(self, reliability: Any) -> Any:
        """The mean time until a new unit fails or its reliability falls to `reliability`."""
        from scipy.special import gammainc

        with np.errstate(divide="ignore"):
            hazard = -np.log(reliability)
        mean_life = self.life_scale * math.gamma(1 + 1 / self.life_shape)
        return mean_life * gammainc(1 / self.life_shape, hazard)

    def model(self) -> RenewalModel:
        levels, chances, logs = (
            np.array(self.reliability_levels),
            self.chances(),
            self.log_factors(),
        )
        repair = (1 - levels) * self.repair_time * (chances / self.failure_repair_factor).sum()
        fixed = levels * self.preventive_cost + (1 - levels) * (chances @ self.corrective_cost)
        zero = np.zeros(len(levels))
        types = range(1, self.n_failure_types + 1)
        return RenewalModel(
            names=("preventive actions", *(f"failures of type {s}" for s in types)),
            caps=((1, self.max_preventive), (self.n_failure_types, self.max_failures)),
            replacement_cost=self.replacement_cost,
            probabilities=np.column_stack([levels, np.outer(1 - levels, chances)]),
            # Features: one, then the life and the repair time relative to a new unit's.
            features=lambda counts: np.column_stack([np.ones(len(counts)), np.exp(counts @ logs)]),
            costs=np.column_stack([fixed, zero, self.downtime_cost * repair]),
            durations=np.column_stack([zero, self.mean_run(levels), repair]),
        )

    def simulator(self) -> Simulator:
        return _GeometricSimulator(self)


class _GeometricSimulator(Simulator):
    parts = ("replacement", "preventive", "corrective", "downtime")

    def __init__(self, system: Geometric) -> None:
        assert isinstance(system.laws, RenewalModel)
        self.model = system.laws
        self.observation_sizes = np.array(self.model.limits) + 1
        self.action_sizes = np.array([2, len(system.reliability_levels)])
        levels = np.array(system.reliability_levels)
        with np.errstate(divide="ignore"):
            planned = system.life_scale * (-np.log(levels)) ** (1 / system.life_shape)
        totals = system.chances().cumsum()
        self._tables = (
            np.column_stack([levels, planned]),
            np.column_stack([totals / totals[-1], system.corrective_cost]),
            system.log_factors(),
            np.array([
                system.life_scale, 1 / system.life_shape, system.repair_time,
                system.replacement_cost, system.preventive_cost, system.downtime_cost,
                system.max_preventive, system.max_failures,
            ]),
        )  # fmt: skip

    def step(self, state: Array, actions: Array, rng: np.random.Generator) -> Array:
        outcome = np.zeros((6, len(state)))
        _step(state, actions, rng.random((len(state), 3)), outcome, *self._tables)
        return outcome

    def masks(self, observations: Array) -> Array:
        forced = self.model.forced(observations)[:, None]
        levels = np.ones((len(forced), self.action_sizes[1]), bool)
        return np.hstack([bit_masks(forced, np.zeros_like(forced)), levels])


@compiled
def _step(
    counts: Array, actions: Array, noise: Array, outcome: Array,
    levels: Array, types: Array, logs: Array, settings: Array,
) -> None:  # fmt: skip
    scale, exponent, repair_time, replacement, preventive, downtime, max_pm, max_failures = settings
    for env in range(len(counts)):
        failures = 0
        for j in range(1, counts.shape[1]):
            failures += counts[env, j]
        replace = (actions[env, 0] > 0) | (counts[env, 0] >= max_pm) | (failures >= max_failures)
        outcome[2, env] = replace * replacement
        log_life = log_repair = 0.0
        for j in range(counts.shape[1]):
            counts[env, j] *= 1 - replace
            log_life += counts[env, j] * logs[j, 0]
            log_repair += counts[env, j] * logs[j, 1]
        level = int(actions[env, 1])
        survival = 1 - noise[env, 0]  # the reliability at which this life would end
        if survival <= levels[level, 0]:
            counts[env, 0] += 1
            outcome[1, env] = math.exp(log_life) * levels[level, 1]
            outcome[3, env] = preventive
        else:
            kind = 0
            for j in range(len(types) - 1):
                kind += types[j, 0] <= noise[env, 1]
            counts[env, 1 + kind] += 1
            life = scale * math.exp(log_life + exponent * math.log(-math.log(survival)))
            mean_repair = repair_time * math.exp(log_repair + logs[1 + kind, 1])
            repair = -mean_repair * math.log(1 - noise[env, 2])
            outcome[1, env] = life + repair
            outcome[4, env] = types[kind, 1]
            outcome[5, env] = downtime * repair
        outcome[0, env] = outcome[2, env] + outcome[3, env] + outcome[4, env] + outcome[5, env]


CASES = [
    Case("Geometric1-v0", {"n_failure_types": 1}, "geometric"),
    Case("Geometric-v0", {}, "geometric"),
    Case("Geometric3-v0", {"n_failure_types": 3}, "geometric"),
    Case("Geometric4-v0", {"n_failure_types": 4}, "geometric"),
]
