"""Appendix C of the tubes paper: the average cost of a rule over the horizon, by simulation."""

import math
from typing import Any, NamedTuple

import numpy as np

from cbm_envs.interface import Array, per_system
from cbm_envs.runtime.compiler import compiled, compiled_in_place, inlined
from cbm_envs.systems.tubes import Tubes

N_PATHS = 8
N_KNOTS = 257  # at which interaction curves are tabulated
# The parameters of `Tubes` that each record of `_Parameters.tubes` holds.
PER_TUBE = (
    "rate_growth",
    "spread",
    "safety_limit",
    "preventive_cost",
    "corrective_cost",
    "preventive_residual",
    "corrective_residual",
)


class _Parameters(NamedTuple):
    tubes: Array  # a record per tube
    rates: Array  # [tube, knot]: a clean tube's daily rise, by the sum of the others' pressures
    knot_step: float
    setup_cost: float
    inspection_cost: float
    max_wait: int
    capacity: int
    grid_step: float
    tops: Array  # each tube's last level


class _Rule(NamedTuple):
    thresholds: Array
    reliability: float


def survival(system: Tubes, pressures: Array, days: Array) -> Array:
    """Equation (10): the probability that all tubes are within limits `days` after `pressures`.

    Each pressure is taken to be normal around the mean path, with the daily variances added up.
    """
    probabilities, means = np.empty(len(days)), np.array(pressures, float, order="C")
    _survive(_parameters(system), means, days.astype(np.int64), probabilities)
    return probabilities


class Objective:
    """The paper's objective B(tau, D) on continuous wear, with common random numbers.

    A search needs thousands of values, which is why it has a compiled loop and not the env's.
    """

    def __init__(self, system: Tubes) -> None:
        self.system = system
        shape = (N_PATHS, math.ceil(system.horizon), system.n_components)
        self._noise = np.random.default_rng(0).standard_normal(shape)
        self._pressures = np.empty(shape)
        self._cache: dict[bytes, float] = {}

    def __call__(self, rule: Any) -> float:
        """`rule` is the thresholds in Pa, then the reliability."""
        system = self.system
        # A rule sees levels, so thresholds within one grid step act alike.
        levels = np.floor(np.divide(rule[:-1], system.grid_step) + 1e-9)
        reliability = float(np.round(rule[-1], 3))
        if (key := np.append(levels, reliability).tobytes()) not in self._cache:
            seen = _Rule((levels + 0.5) * system.grid_step, reliability)
            spent = _simulate(_parameters(system), seen, self._noise, self._pressures)
            days = self._pressures.reshape(-1, system.n_components)
            self._cache[key] = float(spent / len(days) + system.daily_loss(days).mean())
        return self._cache[key]


@per_system
def _parameters(system: Tubes) -> _Parameters:
    others = np.linspace(0, 2 * sum(system.safety_limit), N_KNOTS)
    columns = (getattr(system, name) for name in PER_TUBE)
    return _Parameters(
        tubes=np.array(list(zip(*columns, strict=True)), [(name, float) for name in PER_TUBE]),
        rates=np.array([system.mean_rise(i, 0.0, others) for i in range(system.n_components)]),
        knot_step=float(others[1]),
        setup_cost=system.setup_cost,
        inspection_cost=system.inspection_cost,
        max_wait=system.max_wait,
        capacity=system.capacity or system.n_components,
        grid_step=float(system.grid_step),
        tops=system.tops,
    )


@inlined
def _foul(parameters: _Parameters, pressures: Array) -> None:
    """Equations (7) and (8): add a day's mean rise to `pressures[tube]`."""
    total = 0.0
    for i in range(len(pressures)):
        total += pressures[i]
    for i in range(len(pressures)):
        at = min((total - pressures[i]) / parameters.knot_step, N_KNOTS - 1.001)
        knot = int(at)
        low, high = parameters.rates[i, knot], parameters.rates[i, knot + 1]
        rate = low + (at - knot) * (high - low)
        pressures[i] += max(rate + parameters.tubes[i]["rate_growth"] * pressures[i], 0)


@inlined
def _reliability(parameters: _Parameters, means: Array, days: int) -> float:
    """Equation (10), for pressures with `days` days of noise around `means[tube]`."""
    probability = 1.0
    for i in range(len(means)):
        tube = parameters.tubes[i]
        z = (means[i] - tube["safety_limit"]) / (tube["spread"] * math.sqrt(2 * days) + 1e-12)
        probability *= math.erfc(z) / 2 if z > -6 else 1.0
    return probability


@inlined
def _choose(parameters: _Parameters, rule: _Rule, pressures: Array, chosen: Array) -> None:
    """Mark the tubes to clean preventively: those that are due, or the most fouled of them."""
    n_chosen = 0
    for i in range(len(pressures)):
        chosen[i] = rule.thresholds[i] < pressures[i] <= parameters.tubes[i]["safety_limit"]
        n_chosen += chosen[i]
    for _ in range(n_chosen - parameters.capacity):
        least, cleanest = math.inf, 0
        for i in range(len(pressures)):
            fouled = np.rint(pressures[i] / parameters.grid_step) / parameters.tops[i]
            if chosen[i] and fouled <= least:
                least, cleanest = fouled, i
        chosen[cleanest] = False


@inlined
def _clean(parameters: _Parameters, chosen: Array, pressures: Array) -> float:
    """Section 5.1: clean the tubes that are over their limits or `chosen`. Returns the cost."""
    cost, cleaned = 0.0, False
    for i in range(len(pressures)):
        tube = parameters.tubes[i]
        if pressures[i] > tube["safety_limit"]:
            pressures[i], cleaned = tube["corrective_residual"], True
            cost += tube["corrective_cost"]
        elif chosen[i]:
            pressures[i], cleaned = min(pressures[i], tube["preventive_residual"]), True
            cost += tube["preventive_cost"]
    return cost + cleaned * parameters.setup_cost


@compiled_in_place
def _survive(parameters: _Parameters, pressures: Array, days: Array, probabilities: Array) -> None:
    """Fill `probabilities[row]`, moving `pressures[row, tube]` along their mean path."""
    for row in range(len(days)):
        for _ in range(days[row]):
            _foul(parameters, pressures[row])
        probabilities[row] = _reliability(parameters, pressures[row], days[row])


@compiled
def _simulate(parameters: _Parameters, rule: _Rule, noise: Array, history: Array) -> float:
    """What `rule` spends on `noise[path, day, tube]`. Fills `history` with the pressures left."""
    n_paths, n_days, n_tubes = noise.shape
    spent, chosen = 0.0, np.zeros(n_tubes, np.bool_)
    for path in range(n_paths):
        pressures, expected, days_unseen = np.zeros(n_tubes), np.zeros(n_tubes), 0
        for day in range(n_days):
            if days_unseen == 0:
                _choose(parameters, rule, pressures, chosen)
                spent += _clean(parameters, chosen, pressures)
                for i in range(n_tubes):
                    expected[i] = pressures[i]
            for i in range(n_tubes):
                history[path, day, i] = pressures[i]
            _foul(parameters, pressures)
            for i in range(n_tubes):
                pressures[i] = max(
                    pressures[i] + parameters.tubes[i]["spread"] * noise[path, day, i], 0
                )
            if parameters.inspection_cost:
                _foul(parameters, expected)
                days_unseen += 1
                doubtful = _reliability(parameters, expected, days_unseen) < rule.reliability
                if doubtful or days_unseen == parameters.max_wait:
                    spent, days_unseen = spent + parameters.inspection_cost, 0
    return spent
