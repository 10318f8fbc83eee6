"""Finite models that cost no more than tubes with continuous wear or costly inspections.

Inequality: optimum of `optimistic_model` <= optimum of the system, under either criterion. It joins
an information relaxation with stochastic monotonicity (Puterman 1994, section 4.7).

The models see the pressures every day. An inspection is paid only on days with a cleaning, and as
no tube need ever be seen above its limit then, none has to be cleaned.

Take the optimal values of such a model, and join them by straight lines. That is the mean value of
the pressures rounded up or down at random. The values never fall as a pressure rises, and each
rounded state pays less and fouls less than the true one. So the true Bellman residual of the joined
values is nowhere below the model's. Rounding down instead would lose half a step of the grid every
day; this loses only in proportion to the step's square.

No quadrature is involved. The law of a rounded rise has a closed form, and between the points at
which it is tabulated, it is bounded by its monotonicity.

Assumptions: the loss is the stand-in, a rising square of a sum, and rises on a grid do not grow
with a tube's own pressure; `optimistic_model` checks both. Interactions may be any curve, as each
mean rise is replaced by the least at any higher pressures.
"""

from functools import cache, partial

import numpy as np

from cbm_envs.interface import Array, Component, ComponentModel, SharedCost, Sums, Wear
from cbm_envs.runtime.memory import require_memory
from cbm_envs.systems.tubes import Tubes

STEPS = (1, 1 / 2, 1 / 3, 1 / 4, 1 / 6, 1 / 8, 1 / 12, 1 / 16)  # of `grid_step`
BEYOND = 1.4  # times its limit: where the levels of a tube end that may pass it unseen
FINE = 512  # points of a rise's law per step
LOW_TAIL, HIGH_TAIL = 4.5, 3.5  # deviations that are kept


def optimistic_models(system: Tubes) -> list[tuple[str, ComponentModel]]:
    """None with a user's own loss, of which nothing is known, or for growing rises on a grid."""
    if not _is_covered(system):
        return []
    steps = [system.grid_step * x for x in (STEPS if system.dynamics == "continuous" else [1])]
    return [(f"seen daily at {step:.2g} Pa", optimistic_model(system, step)) for step in steps]


def _is_covered(system: Tubes) -> bool:
    return system.loss is None and not (system.dynamics == "grid" and any(system.rate_growth))


def optimistic_model(system: Tubes, step: float) -> ComponentModel:
    """With `dynamics="grid"`, `step` must be the system's own."""
    grid, limits, n = system.cached_model, np.array(system.safety_limit), system.n_components
    assert isinstance(grid, ComponentModel)
    if not _is_covered(system) or (system.dynamics == "grid" and step != system.grid_step):
        raise ValueError(
            "this bound needs the stand-in loss and, on a grid, its step and no growth"
        )
    # Only a pressure above the limit, and the simulator's tolerance, rounds to the last level.
    highest = (limits + 1e-9) * (BEYOND if system.inspection_cost else 1)
    tops = np.ceil(highest / step + 1e-6).astype(int) + 1

    @cache
    def component(tube: int) -> Component:
        levels = np.arange(tops[tube] + 1)
        left = min(system.preventive_residual[tube], system.corrective_residual[tube])
        price = min(system.preventive_cost[tube], system.corrective_cost[tube])
        prices = np.full(len(levels), price)
        prices[-1] = system.corrective_cost[tube]
        return Component(
            wear=partial(_wear, system, tube, step, tops),
            replacement_cost=prices,
            must_replace=not system.inspection_cost,
            replaced_to=np.minimum(levels, int(left / step)),
            load=levels,
        )

    # Rounding at random adds at most a quarter of a step's square to each pressure's variance.
    added = ((step / limits) ** 2).sum() / 4

    def loss(sums: Array, waits: Array) -> Array:
        return np.asarray(system.loss_scale * (sums[:, 0] ** 2 - added) / n + system.offset)

    def of_levels(levels: Array, waits: Array) -> Array:
        return loss(levels @ (step / limits)[:, None], waits)

    sums = Sums(lambda tube: np.arange(tops[tube] + 1) * step / limits[tube], loss, "convex")
    cost = SharedCost("loss", of_levels, symmetric=True, sums=sums)
    parts = [component(grid.kinds[part][0]) for part in grid.components]
    return ComponentModel(
        parts,
        setup_cost=system.setup_cost + system.inspection_cost,
        running_cost=cost.by_construction(parts),  # the square of a sum
    )


def rounded_survival(spread: float) -> tuple[Array, int]:
    """A table Q of `FINE` points per step, and the index of its point 0. All is in steps.

    A level with a mean rise of m goes up by j or more with the chance Q(j - m). Mixed over the two
    levels next to any pressure, that is never likelier than for the true rise, rounded at random.
    """
    from scipy.special import ndtr

    zero = FINE * int(LOW_TAIL * spread + 3)
    z = np.arange(-zero, zero + FINE + 1) / FINE / max(spread, 1e-9)
    excess = max(spread, 1e-9) * (np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi) - z * ndtr(-z))
    # At index i: the chance that the noise, rounded at random, reaches (i - zero) / FINE.
    true = np.append(np.ones(FINE), excess[:-FINE] - excess[FINE:]).clip(0, 1)
    true[:FINE], true[zero + int(FINE * (HIGH_TAIL * spread + 2)) :] = true[FINE], 0
    # By what factor a chord that is one step long may lie above it.
    over = np.ones(len(true) - FINE)
    for i in range(1, FINE):
        chord = true[:-FINE] + (true[FINE:] - true[:-FINE]) * i / FINE
        inside = true[i : i - FINE]
        np.maximum(over, np.where(chord > 0, chord / np.maximum(inside, 1e-300), 1), out=over)
    allowed = true / np.maximum(np.append(over, np.ones(FINE)), np.append(np.ones(FINE), over))
    # Two points further on make up for means and pressures that lie between the points.
    return np.minimum.accumulate(allowed)[2:], zero


def _wear(system: Tubes, tube: int, step: float, tops: Array) -> Wear:
    n_loads = int(tops.sum() - tops[tube] + 1)
    n_levels = int(tops[tube] + 1) if system.rate_growth[tube] > 0 else 1
    n_entries = n_loads * n_levels * int(9 * system.spread[tube] / step + 6)
    require_memory(64 * n_entries, "The bound's tables of wear", "Choose a coarser grid_step.")
    if system.dynamics == "grid":
        jumps, reached = _grid_rises(system, tube, n_loads)
    else:
        means = _least_means(system, tube, step, n_loads, n_levels)[..., None] / step
        survival, zero = rounded_survival(system.spread[tube] / step)
        jumps = np.floor(means) + np.arange(2 - zero // FINE, zero // FINE + 1)
        at = np.ceil((jumps - means) * FINE).astype(int) + zero
        reached = survival[np.minimum(at, len(survival) - 1)]
    # What would fall short of the first jump falls to the bottom.
    jumps = np.concatenate([0 * jumps[..., :1] - tops[tube], jumps], axis=-1).astype(np.int64)
    probabilities = -np.diff(reached, prepend=1, append=0)
    used = probabilities.any(axis=(0, 1))
    return Wear(jumps[None][..., used], probabilities[None][..., used])


def _least_means(system: Tubes, tube: int, step: float, n_loads: int, n_levels: int) -> Array:
    """`[load, level]`: the least mean rise of any pressures that round to these, or are higher."""
    n_others = system.n_components - 1
    others = np.maximum(np.arange(n_loads) - n_others, 0)[:, None] * step
    own = np.maximum(np.arange(n_levels) - 1, 0) * step
    if system.rate_growth[tube] < 0:
        own = own + (np.inf if system.inspection_cost else system.safety_limit[tube] + step)
    means = system.mean_rise(tube, own, others)
    for bend in n_others * np.array(system.interaction[tube][0]):
        means = np.minimum(means, system.mean_rise(tube, own, np.maximum(others, bend)))
    return means


def _grid_rises(system: Tubes, tube: int, n_loads: int) -> tuple[Array, Array]:
    """Jumps `[load, 1, jump]`, and the least chance of reaching each at that load or a higher."""
    last_bend = (system.n_components - 1) * system.interaction[tube][0][-1]
    others = system.grid_step * np.arange(n_loads + int(last_bend / system.grid_step) + 1)
    jumps, probabilities = system.grid_rise(system.mean_rise(tube, 0, others), system.spread[tube])
    every = np.arange(jumps.min(), jumps.max() + 1)
    short = (probabilities[..., None] * (jumps[..., None] < every)).sum(axis=1)
    reached = np.minimum.accumulate((1 - short).clip(0)[::-1])[::-1][:n_loads, None]
    return np.broadcast_to(every, reached.shape), np.minimum.accumulate(reached, axis=-1)
