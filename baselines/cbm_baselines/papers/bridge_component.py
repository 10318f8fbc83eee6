"""One bridge component under an opportunistic control-limit policy (sections 2 and 3)."""

import itertools
from typing import NamedTuple

import numpy as np

from cbm_envs.interface import Array
from cbm_envs.systems.bridge import Bridge

ALONE = np.array([[1.0, 0.0, 0.0]] * 2)


class Limits(NamedTuple):
    """Each limit comes in three: when alone, when another type acts, when its own type acts.

    `repair[3]` is the lowest level to repair, and `inspect[level, 3]` the years until inspection.
    """

    repair: Array
    inspect: Array


class Indicators(NamedTuple):
    """A component's cost per year, and the five indicators. The first four are per cycle."""

    cost_rate: float
    cycle: float
    lifetime: float
    inspections: float
    failure_probability: float
    availability: float


class SingleComponent:
    """One component, which meets each discount with `probabilities[repair or inspect, 3]` a year.

    The embedded chain of this semi-Markov process is the level after an inspection and any repair.
    """

    def __init__(self, system: Bridge, kind: int, probabilities: Array = ALONE) -> None:
        self.probabilities, self.max_wait = probabilities, system.max_wait
        self.ageing = ageing = system.ageing(kind)
        classes = system.levels(kind)[1]
        self.top = len(classes) - 1
        repair_setup, inspection_setup = system.setups(kind)
        self.repair_costs = np.subtract.outer(
            np.array(system.repair_cost[kind])[classes], [0, system.setup_cost, repair_setup]
        )
        self.repair_costs[-1] += system.failure_cost[kind]
        discounts = [0, system.inspection_setup_cost, inspection_setup]
        self.inspection_costs = system.inspection_cost[kind] - np.array(discounts)
        self.running = (ageing @ system.yearly_costs(kind))[:-1]

    def indicators(self, limits: Limits) -> Indicators:
        repair, repair_cost, after = self._repairs(limits.repair)
        ends, spent, survival = self._intervals(limits.inspect)
        seen = np.einsum("xt,txy->xy", ends, self.ageing[1:])
        steps = np.eye(self.top + 1) - seen @ after
        balance = np.vstack([steps.T, np.ones(len(steps))])
        visits = np.linalg.lstsq(balance, np.eye(len(balance))[-1], rcond=None)[0]
        time, repairs = visits @ survival.sum(axis=1), visits @ seen @ repair
        cost = visits @ (spent + (survival * self.running.T).sum(axis=1) + seen @ repair_cost)
        down = visits @ (survival * self.ageing[:-1, :, -1].T).sum(axis=1)
        per_cycle = np.array([time, time - down, 1, visits @ seen[:, -1]]) / max(repairs, 1e-300)
        return Indicators(*map(float, [cost / time, *per_cycle, 1 - down / time]))

    def optimise(self, upper: Limits | None = None) -> Limits:
        """Step one: the best limits without discounts. Step three: the best below `upper`."""
        years, levels = range(1, self.max_wait + 1), range(1, self.top + 1)
        if upper is None:
            repairs: list[tuple[int, ...]] = [(level,) * 3 for level in levels]
            options = [np.array([(year,) * 3 for year in reversed(years)])] * (self.top + 1)
        else:
            repairs = _below(upper.repair[0])
            options = [np.array(_below(limit)) for limit in upper.inspect[:, 0]]
        intervals = [self._intervals(rows) for rows in options]
        results = [
            self._policy_iteration(np.array(repair), options, intervals) for repair in repairs
        ]
        least = min(rate for rate, _ in results)
        return next(limits for rate, limits in results if rate <= least + 1e-9 * abs(least))

    def _repairs(self, limits: Array) -> tuple[Array, Array, Array]:
        """Per level seen: the probability of repair, its expected cost, and the transition row."""
        taken = (np.arange(self.top + 1)[:, None] >= limits) * self.probabilities[0]
        after = np.diag(1 - taken.sum(axis=1))
        after[:, 0] += taken.sum(axis=1)
        return taken.sum(axis=1), (taken * self.repair_costs).sum(axis=1), after

    def _intervals(self, limits: Array) -> tuple[Array, Array, Array]:
        """Per row of limits: the interval's distribution, expected cost and survival function."""
        years = np.arange(1, self.max_wait + 1)[:, None]
        taken = (years >= limits[:, None]) * self.probabilities[1]
        waiting = np.cumprod(1 - taken.sum(axis=2), axis=1)
        survival = np.hstack([np.ones((len(limits), 1)), waiting[:, :-1]])
        spent = (survival * (taken @ self.inspection_costs)).sum(axis=1)
        return survival * taken.sum(axis=2), spent, survival

    def _policy_iteration(
        self, repair: Array, options: list[Array], intervals: list[tuple[Array, Array, Array]]
    ) -> tuple[float, Limits]:
        """Policy iteration on the inspection limits, for fixed repair limits."""
        _, repair_cost, after = self._repairs(repair)
        tables = []
        for level, (ends, spent, survival) in enumerate(intervals):
            seen = ends @ self.ageing[1:, level]
            costs = spent + survival @ self.running[:, level] + seen @ repair_cost
            tables.append((costs, survival.sum(axis=1), seen @ after))
        picks = [0] * len(tables)
        while True:
            chosen = (
                [part[pick] for part in table] for table, pick in zip(tables, picks, strict=True)
            )
            costs, times, moves = map(np.array, zip(*chosen, strict=True))
            system = np.eye(len(picks)) - moves
            system[:, 0] += times  # so that values[0] is the rate
            values = np.linalg.lstsq(system, costs, rcond=None)[0]
            before = list(picks)
            for level, (cost, time, move) in enumerate(tables):
                totals = cost - values[0] * time + move @ values
                if totals.min() < totals[picks[level]] - 1e-9 * abs(values).max():
                    picks[level] = int(totals.argmin())
            if picks == before:
                inspect = [rows[pick] for rows, pick in zip(options, picks, strict=True)]
                return float(values[0]), Limits(repair, np.array(inspect))


def _below(upper: int) -> list[tuple[int, ...]]:
    """All ordered triples that start with `upper`, the least opportunistic first."""
    pairs = itertools.combinations_with_replacement(range(upper, 0, -1), 2)
    return [(upper, *pair) for pair in pairs]
