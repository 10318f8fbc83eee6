"""Policies that are a table of actions, for small systems that hide part of their wear."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from cbm_baselines.bounds.continuous.series import Pieces, optimistic_model
from cbm_baselines.bounds.direct import solve_directly
from cbm_baselines.dp.operators.base import Criterion
from cbm_baselines.dp.plan import plan
from cbm_envs.interface import Array, ComponentModel, Policy, System
from cbm_envs.systems.series import Series
from cbm_envs.systems.tubes import Tubes

MAX_OBSERVATIONS = 4_000_000
FINE, BEYOND, ROUNDS = 8, 1.25, 8


class TablePolicy:
    """Maps observations, one or a batch, to `actions[*observation]`."""

    raw = True

    def __init__(self, system: System, actions: Array) -> None:
        self.system, self.actions = system, actions

    def __call__(self, observations: Any) -> Array:
        rows, single = self.system.cached_simulator.check_observations(observations)
        return self.system.cached_simulator.show_actions(self.actions[*rows.T], single)


def for_hidden_wear(system: System, discount: float | None, seconds: float) -> dict[str, Policy]:
    """Those that can be found in about so many seconds, by name."""
    if system.fidelity == "exact" or type(system) not in (Series, Tubes):
        return {}
    if math.prod(system.cached_simulator.observation_sizes.tolist()) > MAX_OBSERVATIONS:
        return {}
    if isinstance(system, Series):
        model = optimistic_model(system, FINE)
        if plan(model, quick=True).seconds() <= seconds:
            return {"optimal for even wear in each bin": _even_in_bins(system, model, discount)}
    elif isinstance(system, Tubes) and system.inspection_cost:
        daily = _seen_daily(system)
        if plan(daily.cached_model, quick=True).seconds() <= seconds:
            return {"planned inspections": _planned(system, daily, discount)}
    return {}


def _even_in_bins(system: Series, model: ComponentModel, discount: float | None) -> TablePolicy:
    """The grid takes wear to lie at the middle of its bin, and so underrates its risk."""
    search, sizes = solve_directly(model, discount, 1e-5), system.cached_simulator.observation_sizes
    levels = np.ix_(*(Pieces(system, i, FINE).of_bins() for i in range(len(sizes))))
    shown = np.stack(np.broadcast_arrays(*levels), axis=-1).reshape(-1, len(sizes))
    actions = search.operator.actions(
        shown, search.best_post_states()[search.operator.index(shown)]
    )
    return TablePolicy(system, actions.reshape(*sizes, -1).astype(np.int16))


def _seen_daily(system: Tubes) -> Tubes:
    """The tubes on a grid that passes their limits, paying an inspection with each cleaning."""
    return replace(
        system,
        safety_limit=tuple(BEYOND * limit for limit in system.safety_limit),
        loss=lambda pressures: system.daily_loss(pressures) - system.offset,
        setup_cost=system.setup_cost + system.inspection_cost,
        inspection_cost=0,
        dynamics="grid",
    )


def _planned(system: Tubes, daily: Tubes, discount: float | None) -> TablePolicy:
    """At each inspection: what to clean, and when to look again.

    It takes a few rounds of value iteration from the values of the tubes that are seen daily.
    """
    search, n = solve_directly(daily.cached_model, discount, 1e-4), system.n_components
    operator, criterion, values = search.operator, Criterion.of(discount), search.values
    states = np.arange(operator.n_states)
    levels, wear = operator.observations(states), operator.rows(states)
    losses = system.daily_loss(levels * system.grid_step)
    losses -= search.bracket.lower * criterion.weight(1.0)
    over = levels >= system.tops
    left = np.rint(
        np.where(over, system.corrective_residual, system.preventive_residual) / system.grid_step
    )
    costs = np.where(over, system.corrective_cost, system.preventive_cost)
    sets = np.indices([2] * n).reshape(n, -1).T
    cleaned = [over | (bits > 0) for bits in sets]
    post_states = np.array(
        [operator.index(np.where(x, np.minimum(levels, left), levels).astype(int)) for x in cleaned]
    )
    prices = np.array(
        [(x * costs).sum(axis=1) + system.setup_cost * x.any(axis=1) for x in cleaned]
    )
    for _ in range(ROUNDS):
        ahead, days, onwards = values, np.zeros_like(states), np.full(len(states), np.inf)
        for day in range(system.max_wait):
            ahead = (
                losses + criterion.discount * (wear @ ahead) + system.inspection_cost * (day == 0)
            )
            days[ahead < onwards] = day
            np.minimum(onwards, ahead, out=onwards)
        totals = prices + onwards[post_states]
        values = totals.min(axis=0)
    best, sizes = totals.argmin(axis=0), system.cached_simulator.observation_sizes
    seen = operator.index(np.indices(sizes[:n].tolist()).reshape(n, -1).T)
    actions = np.zeros((len(seen), system.max_wait, n + 1), np.int8)
    actions[:, 0, :n] = sets[best[seen]]
    actions[:, :, n] = np.arange(system.max_wait) >= days[seen, None]
    actions[:, 0, n] = days[post_states[best[seen], seen]] == 0
    return TablePolicy(system, actions.reshape(*sizes, -1))
