"""A tighter treatment of a set-up cost that is paid at nearly every step.

Fixed shares let all blocks choose their set-ups as if they needed them at the same steps, although
they wear independently. So give each level of each component any *need* from 0 to 1. Then

    1 if there is a set-up, else 0 >= greatest need before maintenance - sum of the needs after it.

The first term is charged a step early, at its expectation. That is a concave function of sums of
log-probabilities over the components, so Jensen's inequality splits it among the blocks (proof in
docs/guarantees.md).

Assumption: components wear independently given the inspection interval. `uses_needs` of the basis
therefore rules out loads and inspect bits.
"""

from typing import NamedTuple

import numpy as np

from cbm_baselines.bounds.lagrangian.coupling import CouplingVariable
from cbm_baselines.bounds.lagrangian.options import options_of
from cbm_baselines.dp.operators.base import Criterion
from cbm_envs.interface import Array, Component

N_STEPS = 6  # between no need and the whole set-up cost


class Need(NamedTuple):
    """The need for a set-up of one kind of component, from 0 to 1."""

    now: Array  # [level]
    logs: Array  # [interval, level, step]: log P(the next need is at most that step)


def need_of(
    kind: Component, coupling: CouplingVariable, criterion: Criterion, values: Array, rate: float
) -> Need:
    """The advantage of maintenance by the component's own values, over the set-up cost."""
    model, wear = coupling.model, coupling.wear(kind, 0)
    durations = model.durations[:, None]
    ahead = criterion.discount_factor(durations) * (wear @ values).reshape(len(durations), -1)
    stay = kind.running_cost + (ahead - rate * criterion.weight(durations)).min(axis=0)
    options = options_of(kind)
    advantage = (stay - options.expect(stay) - options.costs)[1:].max(axis=0)
    needs = np.where(options.forced, 1, advantage / model.setup_cost).clip(0, 1)
    steps = np.floor(N_STEPS * needs)
    below = wear @ (steps[:, None] <= np.arange(N_STEPS))
    with np.errstate(divide="ignore"):
        return Need(steps / N_STEPS, np.log(below).reshape(len(durations), -1, N_STEPS))


def need_feature(needs: list[Need], levels: Array, fraction: float, factors: Array) -> Array:
    """`[interval, post-decision state]`: a block's part of the bound, given discount `factors`."""
    pairs = list(zip(needs, levels.T, strict=True))
    remaining = sum(need.now[own] for need, own in pairs)
    table = np.empty((len(factors), len(levels)))
    for interval, factor in enumerate(factors):
        logs = sum(need.logs[interval, own] for need, own in pairs)
        table[interval] = -factor * fraction * np.expm1(logs / fraction).mean(axis=1) - remaining
    return table
