"""One unit under imperfect maintenance, by geometric processes (Zhang, Xie and Gaudoin 2013)."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from cbm_envs.arrays import Array
from cbm_envs.models.renewal import RenewalModel
from cbm_envs.parameters import check_list, custom, parameter
from cbm_envs.runtime.compiler import compiled_in_place, inlined
from cbm_envs.simulators.base import NoiseDrivenSimulator, Simulator, bit_masks
from cbm_envs.system import Case, System
from cbm_envs.systems.geometric_life import GeneralLife, WeibullLife, check_lifetime, life_of

TYPES = "n_failure_types"
# The rows of a step's outcome, and the columns of its noise.
COST, DURATION, REPLACEMENT, PREVENTIVE, CORRECTIVE, DOWNTIME = range(6)
LIFE_DRAW, TYPE_DRAW, REPAIR_DRAW = range(3)


def _spread(first: float, last: float) -> Any:
    return lambda system: np.linspace(first, last, system.n_failure_types).round(12)


def _type_mix(system: "Geometric") -> Array:
    weights: Array = _spread(0.45, 0.55)(system)
    return np.asarray(weights / weights.sum())


@dataclass(frozen=True, kw_only=True)
class Geometric(System):
    """A unit whose lives shorten, and whose repairs lengthen, with everything that is done to it.

    A step may replace the unit, at once. It then runs until its reliability falls to the chosen
    level R, which brings a preventive action, or until it fails first and is repaired. Each action
    divides later lives by a life factor and repair times by a repair factor; a failure's factor
    already applies to its own repair. Steps differ in length: train with `CostRateReward`.

    The parameters that are indexed by s take one number or one per failure type. With other than
    two types, their defaults are spread evenly between the slides' two values.

    Observation: preventive actions, then failures of each type, since the last replacement.
    Action: a replace bit, then the index of R in `reliability_levels`.
    Parts of the cost: `replacement`, `preventive`, `corrective`, `downtime`.

    Args:
        n_failure_types: k in the slides, whose symbols follow.
        failure_probability: p_s, summing to 1. By default 0.45 and 0.55.
        lifetime: F, a new unit's lifetime distribution: "weibull", "gamma" or "lognormal", with the
            next two parameters; or any frozen continuous one of `scipy.stats`, without them.
        life_scale: eta. Of a lognormal life, the median.
        life_shape: beta. Of a lognormal life, the standard deviation of its logarithm.
        repair_time: mu, the mean of the exponential repair time of a new unit.
        preventive_life_factor: a.
        preventive_repair_factor: b.
        failure_life_factor: a_s. By default 1.1 and 1.2.
        failure_repair_factor: b_s. By default 0.9 and 0.8.
        preventive_cost: C_p.
        corrective_cost: c_s.
        downtime_cost: c_f, per unit of repair time.
        replacement_cost: C.
        reliability_levels: The choices of R. By default 0, 0.05, ..., 0.95.
        max_preventive: This many preventive actions force a replacement.
        max_failures: This many failures, of all types together, force a replacement.
        horizon: Time per episode.

    Raises:
        ValueError: If a parameter is out of range, or lives or repair times would overflow.

    Example:
        >>> import gymnasium as gym
        >>> env = gym.make("cbm_envs:cbm/Geometric-v0")
        >>> env.observation_space.nvec.tolist(), env.action_space.nvec.tolist()
        ([61, 26, 26], [2, 20])
    """

    n_failure_types: int = parameter(2, at_least=1, at_most=10_000, whole=True)
    failure_probability: tuple[float, ...] = parameter(_type_mix, at_most=1, per=TYPES)
    lifetime: str | GeneralLife = custom("weibull", check_lifetime, added=True)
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
        tuned = (self.life_scale, self.life_shape) != (Geometric.life_scale, Geometric.life_shape)
        if self.life is self.lifetime and tuned:
            raise ValueError("life_scale and life_shape apply only where lifetime is a name")

    @cached_property
    def life(self) -> WeibullLife | GeneralLife:
        """F, the lifetime distribution of a new unit."""
        given = self.lifetime
        return life_of(given, self.life_scale, self.life_shape) if isinstance(given, str) else given

    def log_factors(self) -> Array:
        """`[counter, 2]`: what one count adds to the logarithms of the life and the repair time."""
        lives = [self.preventive_life_factor, *self.failure_life_factor]
        repairs = [self.preventive_repair_factor, *self.failure_repair_factor]
        return np.asarray(-np.log(np.array([lives, repairs])).T.copy())

    def probabilities(self) -> Array:
        """The failure probabilities, freed of rounding error."""
        return np.asarray(np.array(self.failure_probability) / sum(self.failure_probability))

    chances = probabilities  # a released name

    def mean_run(self, reliability: Any) -> Any:
        """The mean time until a new unit fails or its reliability falls to `reliability`."""
        return self.life.mean_run(reliability)

    def model(self) -> RenewalModel:
        levels, logs = np.array(self.reliability_levels), self.log_factors()
        probabilities, fails = self.probabilities(), 1 - levels
        repair = fails * self.repair_time * (probabilities / self.failure_repair_factor).sum()
        fixed = levels * self.preventive_cost + fails * (probabilities @ self.corrective_cost)
        zero = np.zeros(len(levels))
        types = range(1, self.n_failure_types + 1)
        return RenewalModel(
            names=("preventive actions", *(f"failures of type {s}" for s in types)),
            caps=((1, self.max_preventive), (self.n_failure_types, self.max_failures)),
            replacement_cost=self.replacement_cost,
            probabilities=np.column_stack([levels, np.outer(fails, probabilities)]),
            # Features: one, then the life and the repair time relative to a new unit's.
            features=lambda counts: np.column_stack([np.ones(len(counts)), np.exp(counts @ logs)]),
            costs=np.column_stack([fixed, zero, self.downtime_cost * repair]),
            durations=np.column_stack([zero, self.mean_run(levels), repair]),
        )

    def simulator(self) -> Simulator:
        return _GeometricSimulator(self)


def _records(**columns: Any) -> Array:
    """Columns of floats as one array of records, which compiled code takes as cheaply as any."""
    rows = np.column_stack(list(columns.values())).astype(float)
    return rows.view([(name, float) for name in columns]).ravel()


class _GeometricSimulator(NoiseDrivenSimulator):
    parts = ("replacement", "preventive", "corrective", "downtime")
    _noise_shape = (3,)

    def __init__(self, system: Geometric) -> None:
        self.model, self._life = system.cached_model.expect(RenewalModel), system.life
        self.observation_sizes = np.array(self.model.limits) + 1
        self.action_sizes = np.array([2, len(system.reliability_levels)])
        weibull = isinstance(self._life, WeibullLife)
        unit = _records(
            weibull=weibull,
            life_scale=system.life_scale,
            life_exponent=1 / system.life_shape,
            repair_time=system.repair_time,
            replacement_cost=system.replacement_cost,
            downtime_cost=system.downtime_cost,
            max_preventive=system.max_preventive,
            max_failures=system.max_failures,
        )
        levels = np.array(system.reliability_levels)
        settings = _records(reliability=levels, age=self._life.age_at(levels))
        totals = system.probabilities().cumsum()
        events = _records(
            log_life=system.log_factors()[:, 0],
            log_repair=system.log_factors()[:, 1],
            cost=[system.preventive_cost, *system.corrective_cost],
            share_up_to=[0, *totals / totals[-1]],  # of the failures, up to this type
        )
        self._tables = unit[None], settings[None], events[None]
        self.tables = self._tables if weibull else None

    def advance(
        self, state: Array, actions: Array, noise: Array, tables: Any, variants: Any
    ) -> Array:
        outcome = np.empty((6, len(state)))
        if tables is None:  # compiled code cannot call SciPy
            outcome[DURATION], tables = self._life.age_at(1 - noise[:, LIFE_DRAW]), self._tables
        _step(state, actions, noise, outcome, variants, *tables)
        return outcome

    def masks(self, observations: Array) -> Array:
        forced = self.model.forced(observations)[:, None]
        levels = np.ones((len(forced), self.action_sizes[1]), bool)
        return np.hstack([bit_masks(forced, np.zeros_like(forced)), levels])


@inlined
def _is_capped(unit: Any, counts: Array) -> Any:
    failures = 0
    for event in range(1, len(counts)):
        failures += counts[event]
    return (counts[0] >= unit["max_preventive"]) | (failures >= unit["max_failures"])


@inlined
def _failure_type(events: Array, draw: float) -> int:
    """Type s, counted from 1, with probability p_s."""
    event = 1
    for earlier in range(1, len(events) - 1):
        event += events[earlier]["share_up_to"] <= draw
    return event


@compiled_in_place
def _step(
    counts: Array,
    actions: Array,
    noise: Array,
    outcome: Array,
    variants: Array | None,
    units: Array,
    all_levels: Array,
    all_events: Array,
) -> None:
    """Advance `counts[env, event]`, where event 0 is a preventive action and s a failure of type s.

    Fills `outcome[row, env]`. Unless lives are Weibull, its durations must come as the age at which
    a new unit would fail on this draw.
    """
    for env in range(len(counts)):
        variant = 0 if variants is None else variants[env]
        unit, levels, events = units[variant, 0], all_levels[variant], all_events[variant]
        replace = (actions[env, 0] > 0) | _is_capped(unit, counts[env])
        log_life = log_repair = 0.0  # relative to a new unit
        for event in range(counts.shape[1]):
            counts[env, event] *= 1 - replace
            log_life += counts[env, event] * events[event]["log_life"]
            log_repair += counts[env, event] * events[event]["log_repair"]
        level = levels[np.uint64(actions[env, 1])]  # unsigned, so never tested for being negative
        survival = 1 - noise[env, LIFE_DRAW]  # the reliability at which this life would end
        if survival <= level["reliability"]:
            event, repair = 0, 0.0
            life = math.exp(log_life) * level["age"]
            outcome[PREVENTIVE, env], outcome[CORRECTIVE, env] = events[event]["cost"], 0.0
        else:
            event = _failure_type(events, noise[env, TYPE_DRAW])
            if unit["weibull"]:
                log_age = unit["life_exponent"] * math.log(-math.log(survival))
                life = unit["life_scale"] * math.exp(log_life + log_age)
            else:
                life = math.exp(log_life) * outcome[DURATION, env]
            mean_repair = unit["repair_time"] * math.exp(log_repair + events[event]["log_repair"])
            repair = -mean_repair * math.log(1 - noise[env, REPAIR_DRAW])
            outcome[PREVENTIVE, env], outcome[CORRECTIVE, env] = 0.0, events[event]["cost"]
        counts[env, event] += 1
        replacement, downtime = replace * unit["replacement_cost"], repair * unit["downtime_cost"]
        outcome[REPLACEMENT, env], outcome[DOWNTIME, env] = replacement, downtime
        outcome[COST, env] = replacement + events[event]["cost"] + downtime
        outcome[DURATION, env] = life + repair


CASES = [
    Case("Geometric1-v0", {"n_failure_types": 1}, "geometric"),
    Case("Geometric-v0", {}, "geometric"),
    Case("Geometric3-v0", {"n_failure_types": 3}, "geometric"),
    Case("Geometric4-v0", {"n_failure_types": 4}, "geometric"),
]
