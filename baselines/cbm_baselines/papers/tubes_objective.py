"""Appendix C of the tubes paper: the average cost of a rule over the horizon, by simulation."""

import math
from typing import Any

import numpy as np

from cbm_envs.interface import Array, per_system
from cbm_envs.machine.compiler import compiled
from cbm_envs.systems.tubes import Tubes

N_PATHS = 8
N_KNOTS = 257  # at which interaction curves are tabulated


def survival(system: Tubes, pressures: Array, days: Array) -> Array:
    """Equation (10): the chance that all tubes are within their limits `days` after `pressures`.

    Each pressure is taken to be normal around the mean path, with the daily variances added up.
    """
    chances = np.empty(len(days))
    _run(*_laws(system), np.array(pressures, float), days.astype(np.int64), chances, *_NO_RULE)
    return chances


class Objective:
    """B(tau, D) on continuous wear. Every rule meets the same noise, so that rules compare.

    A search needs thousands of these, which is why it has a compiled loop and not the env's.
    """

    def __init__(self, system: Tubes) -> None:
        self.system = system
        shape = (N_PATHS, math.ceil(system.horizon), system.n_components)
        self._noise = np.random.default_rng(0).standard_normal(shape)
        self._pressures = np.empty(shape)
        self._known: dict[bytes, float] = {}

    def __call__(self, rule: Any) -> float:
        """`rule` is the thresholds in Pa, then the reliability."""
        system = self.system
        # A rule sees levels, so thresholds within one grid step act alike.
        x = np.append(
            np.floor(np.divide(rule[:-1], system.grid_step) + 1e-9), np.round(rule[-1], 3)
        )
        if (key := x.tobytes()) not in self._known:
            x[:-1] = (x[:-1] + 0.5) * system.grid_step
            nothing = np.empty((0, 0)), np.empty(0, np.int64), np.empty(0)
            spent = _run(*_laws(system), *nothing, x, self._noise, self._pressures)
            days = self._pressures.reshape(-1, system.n_components)
            self._known[key] = float(spent / len(days) + system.daily_loss(days).mean())
        return self._known[key]


_NO_RULE = np.empty(0), np.empty((0, 0, 0)), np.empty((0, 0, 0))


@per_system
def _laws(system: Tubes) -> tuple[Array, ...]:
    others = np.linspace(0, 2 * sum(system.safety_limit), N_KNOTS)
    tubes = (
        system.rate_growth,
        system.spread,
        system.safety_limit,
        system.preventive_cost,
        system.corrective_cost,
        system.preventive_residual,
        system.corrective_residual,
    )
    return (
        np.array([system.mean_rise(i, 0.0, others) for i in range(system.n_components)]),
        np.array(tubes),
        np.array([others[1], system.setup_cost, system.inspection_cost, system.max_wait]),
    )


@compiled
def _run(
    rates: Array, tubes: Array, settings: Array, starts: Array, waits: Array, chances: Array,
    rule: Array, noise: Array, pressures: Array,
) -> float:  # fmt: skip
    """Fill `chances` for `starts`; then follow `rule` on `noise` and return what it spends."""
    growth, spread, limit, preventive, corrective, preventive_left, corrective_left = tubes
    knot, setup, inspection, max_wait = settings
    n = len(rates)

    def drift(pressure: Array) -> None:
        total = pressure.sum()
        for i in range(n):
            at = min((total - pressure[i]) / knot, rates.shape[1] - 1.001)
            k = int(at)
            rate = rates[i, k] + (at - k) * (rates[i, k + 1] - rates[i, k])
            pressure[i] += max(rate + growth[i] * pressure[i], 0)

    def within(mean: Array, days: int) -> float:
        chance = 1.0
        for i in range(n):
            z = (mean[i] - limit[i]) / (spread[i] * math.sqrt(2 * days) + 1e-12)
            chance *= math.erfc(z) / 2 if z > -6 else 1.0
        return chance

    for row in range(len(starts)):
        for _ in range(waits[row]):
            drift(starts[row])
        chances[row] = within(starts[row], waits[row])

    spent = 0.0
    for path in range(len(noise)):
        pressure, mean, days = np.zeros(n), np.zeros(n), 0
        for day in range(noise.shape[1]):
            if days == 0:
                cleaned = False
                for i in range(n):  # every tube in its own right, as section 5.1 has it
                    if pressure[i] > limit[i]:
                        pressure[i], cleaned = corrective_left[i], True
                        spent += corrective[i]
                    elif pressure[i] > rule[i]:
                        pressure[i], cleaned = min(pressure[i], preventive_left[i]), True
                        spent += preventive[i]
                    mean[i] = pressure[i]
                spent += cleaned * setup
            for i in range(n):
                pressures[path, day, i] = pressure[i]
            drift(pressure)
            for i in range(n):
                pressure[i] = max(pressure[i] + spread[i] * noise[path, day, i], 0)
            if inspection:
                drift(mean)
                days += 1
                if days == max_wait or within(mean, days) < rule[n]:
                    spent, days = spent + inspection, 0
    return spent
