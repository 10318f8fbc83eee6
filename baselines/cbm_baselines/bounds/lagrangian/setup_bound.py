"""A set-up cost that is nearly always paid, because components come to need it independently.

Shares treat blocks as if they all needed a set-up at the same steps. But give each level any *need*
from 0 to the set-up cost. Then

    set-up paid >= the greatest need of any component - the needs of those left as they are.

The first term can be charged a step early, at its expectation. That is a concave function of the
logarithms of each component's chance to stay below each need, so blocks can split it by Jensen's
inequality. That assumes components that wear independently at each wait: `Pricing.prices_needs`
rules out loads and inspections.
"""

from typing import NamedTuple

import numpy as np

from cbm_baselines.bounds.lagrangian.coupling import CouplingVariable
from cbm_baselines.dp.operators.base import Criterion
from cbm_envs.interface import Array, Component

N_STEPS = 6  # between no need and the whole set-up cost


class Need(NamedTuple):
    """One kind of component's, in units of the set-up cost."""

    now: Array  # [level]
    logs: Array  # [wait, level, step]: of the chance that the next need is below that step


def need_of(
    part: Component, coupling: CouplingVariable, criterion: Criterion, values: Array, rate: float
) -> Need:
    """What waiting would lose, by its values on its own. Leaving it then gains it nothing."""
    model, wear = coupling.model, coupling.wear(part, 0)
    durations = model.durations[:, None]
    ahead = criterion.keep(durations) * (wear @ values).reshape(len(durations), -1)
    stay = part.running_cost + (ahead - rate * criterion.weight(durations)).min(axis=0)
    loss = np.where(part.replaceable, stay - stay[part.replaced_to] - part.replacement_cost, 0)
    steps = np.floor(N_STEPS * np.where(part.forced, 1, loss / model.setup_cost).clip(0, 1))
    below = wear @ (steps[:, None] <= np.arange(N_STEPS))
    with np.errstate(divide="ignore"):
        return Need(steps / N_STEPS, np.log(below).reshape(len(durations), -1, N_STEPS))


def read_needs(needs: list[Need], levels: Array, part: float, keeps: Array) -> Array:
    """`[wait, state]`: a block's part of the bound above, at `levels` after the action."""
    pairs = list(zip(needs, levels.T, strict=True))
    left = sum(need.now[own] for need, own in pairs)
    table = np.empty((len(keeps), len(levels)))
    for wait, keep in enumerate(keeps):
        logs = sum(need.logs[wait, own] for need, own in pairs)
        table[wait] = -keep * part * np.expm1(logs / part).mean(axis=1) - left
    return table
