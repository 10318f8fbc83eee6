"""A lower bound for components whose coupled wear is continuous, or observed only on inspection.

Guarantee, for the average and the discounted cost (proof in docs/guarantees.md):

    optimum of `optimistic_model` <= optimum of the system.

The model observes all wear at every step, and pays for an inspection only at steps with a
replacement. If inspections cost anything, it never has to replace, since the system could avoid
seeing a component above its limit. It ignores a capacity, which only lowers its optimum. With one,
its values need not be monotone, because a forced replacement uses no capacity.

Its wear is on a grid. Interpolating its optimal values linearly is the same as rounding the wear
stochastically. Those values are non-decreasing in wear, and a rounded state costs less and wears
more slowly than the true one. So their Bellman residual in the system is nowhere below that in the
model. The loss is of the order of the squared grid step, where rounding down would lose half a grid
step at every step. No quadrature is used: the distribution of a rounded increment has a closed
form, which is bounded by monotonicity between the points at which it is tabulated.

Assumptions, which `optimistic_model` checks: the loss is the square of a sum, and increments that
are on a grid do not depend on a component's own wear. The dependence on the others' wear may be any
curve, as each mean increment is replaced by the least at any higher wear. There are no repairs.

Source: an information relaxation, with the monotonicity argument of Puterman (1994, section 4.7).
"""

from functools import cache, partial

import numpy as np

from cbm_envs.interface import Array, Component, ComponentModel, SharedCost, Sums, Wear
from cbm_envs.processes.hidden_wear import CoupledDrift
from cbm_envs.runtime.memory import require_memory

STEPS = (1, 1 / 2, 1 / 3, 1 / 4, 1 / 6, 1 / 8, 1 / 12, 1 / 16)  # fractions of `grid_step`
BEYOND_LIMIT = 1.4  # how far the grid extends, if unobserved wear can pass its limit
POINTS = 512  # per grid step, at which the distribution of an increment is tabulated
LOW_TAIL, HIGH_TAIL = 4.5, 3.5  # standard deviations that are tabulated


def optimistic_models(wear: CoupledDrift) -> dict[str, ComponentModel]:
    """By name, from coarse to fine. There are none if the assumptions fail."""
    fractions = [1] if wear.grid_increment else STEPS
    steps = [wear.grid_step * fraction for fraction in fractions if _applies(wear)]
    return {f"seen daily at {step:.2g} Pa": optimistic_model(wear, step) for step in steps}


def _applies(wear: CoupledDrift) -> bool:
    return wear.loss_scale is not None and not (wear.grid_increment and any(wear.growth))


def optimistic_model(wear: CoupledDrift, step: float) -> ComponentModel:
    """The fully observed model on a grid of this `step`, which for wear on a grid is its own."""
    if not _applies(wear) or (wear.grid_increment and step != wear.grid_step):
        raise ValueError("this bound needs a quadratic loss and, on a grid, its step and no growth")
    grid, limits = wear.model, wear.limits
    # Only wear above the limit, plus the simulator's tolerance, rounds to the last level.
    highest = (limits + 1e-9) * (BEYOND_LIMIT if wear.inspection_cost else 1)
    tops = np.ceil(highest / step + 1e-6).astype(int) + 1

    @cache
    def component(at: int) -> Component:
        levels, (_, corrective) = np.arange(tops[at] + 1), wear.costs[:, at]
        return Component(
            wear=partial(_transitions, wear, at, step, tops),
            replacement_cost=np.where(levels < tops[at], wear.costs[:, at].min(), corrective),
            must_replace=not wear.inspection_cost,
            replaced_to=np.minimum(levels, int(wear.residuals[:, at].min() / step)),
            load=levels,
        )

    # Stochastic rounding adds at most step**2 / 4 to the variance of each component's wear.
    added = ((step / limits) ** 2).sum() / 4

    def loss(sums: Array, _: Array) -> Array:
        return np.asarray((sums[:, 0] ** 2 - added) * wear.loss_scale / len(limits) + wear.offset)

    def of_levels(levels: Array, intervals: Array) -> Array:
        return loss(levels @ (step / limits)[:, None], intervals)

    sums = Sums(lambda at: np.arange(tops[at] + 1) * step / limits[at], loss, "convex")
    cost = SharedCost("loss", of_levels, symmetric=True, sums=sums)  # the square of a sum
    components = [component(grid.kinds[kind][0]) for kind in grid.components]
    setup_cost = grid.setup_cost + wear.inspection_cost
    return ComponentModel(components, setup_cost, running_cost=cost.by_construction(components))


def _rounded_survival(deviation: float) -> tuple[Array, int]:
    """A table Q with `POINTS` entries per grid step, and the index of Q(0). Units are grid steps.

    A level whose mean increment is m rises by j or more with probability Q(j - m). Mixed over the
    two levels next to any wear, that is at most the probability for the true increment followed by
    stochastic rounding.
    """
    from scipy.special import ndtr

    zero = POINTS * int(LOW_TAIL * deviation + 3)
    z = np.arange(-zero, zero + POINTS + 1) / POINTS / max(deviation, 1e-9)
    excess = max(deviation, 1e-9) * (np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi) - z * ndtr(-z))
    # At index i: the probability that the rounded noise reaches (i - zero) / POINTS.
    true = np.append(np.ones(POINTS), excess[:-POINTS] - excess[POINTS:]).clip(0, 1)
    true[:POINTS], true[zero + int(POINTS * (HIGH_TAIL * deviation + 2)) :] = true[POINTS], 0
    # The factor by which a chord that is one grid step long may lie above that function.
    over, ones = np.ones(len(true) - POINTS), np.ones(POINTS)
    for i in range(1, POINTS):
        chord = true[:-POINTS] + (true[POINTS:] - true[:-POINTS]) * i / POINTS
        inside = true[i : i - POINTS]
        np.maximum(over, np.where(chord > 0, chord / np.maximum(inside, 1e-300), 1), out=over)
    allowed = true / np.maximum(np.append(over, ones), np.append(ones, over))
    # A shift by two points allows for means and wear that lie between the points.
    return np.minimum.accumulate(allowed)[2:], zero


def _transitions(wear: CoupledDrift, at: int, step: float, tops: Array) -> Wear:
    """Of the component at a position. `tops` has each component's last level."""
    n_loads = int(tops.sum() - tops[at] + 1)
    n_levels = int(tops[at] + 1) if wear.growth[at] > 0 else 1
    n_entries = n_loads * n_levels * int(9 * wear.deviations[at] / step + 6)
    require_memory(64 * n_entries, "The bound's tables of wear", "Choose a coarser grid_step.")
    if wear.grid_increment:
        jumps, reached = _least_grid_increments(wear, at, n_loads)
    else:
        means = _least_means(wear, at, step, n_loads, n_levels)[..., None] / step
        survival, zero = _rounded_survival(wear.deviations[at] / step)
        jumps = np.floor(means) + np.arange(2 - zero // POINTS, zero // POINTS + 1)
        points = np.ceil((jumps - means) * POINTS).astype(int) + zero
        reached = survival[np.minimum(points, len(survival) - 1)]
    # The probability of not reaching the first jump goes to level 0.
    jumps = np.concatenate([0 * jumps[..., :1] - tops[at], jumps], axis=-1).astype(np.int64)
    probabilities = -np.diff(reached, prepend=1, append=0)
    used = probabilities.any(axis=(0, 1))
    return Wear(jumps[None][..., used], probabilities[None][..., used])


def _least_means(wear: CoupledDrift, at: int, step: float, n_loads: int, n_levels: int) -> Array:
    """`[load, level]`: the least mean increment at any wear that rounds to these, or is higher."""
    n_others = len(wear.limits) - 1
    others = np.maximum(np.arange(n_loads) - n_others, 0)[:, None] * step
    own = np.maximum(np.arange(n_levels) - 1, 0) * step
    if wear.growth[at] < 0:
        own = own + (np.inf if wear.inspection_cost else wear.limits[at] + step)
    means = wear.mean_increment(at, own, others)
    for knot in n_others * np.array(wear.knots[at]):
        means = np.minimum(means, wear.mean_increment(at, own, np.maximum(others, knot)))
    return means


def _least_grid_increments(wear: CoupledDrift, at: int, n_loads: int) -> tuple[Array, Array]:
    """Jumps `[load, 1, jump]`, and the least probability of reaching each at that load or above."""
    assert wear.grid_increment
    last_knot = (len(wear.limits) - 1) * wear.knots[at][-1]
    others = wear.grid_step * np.arange(n_loads + int(last_knot / wear.grid_step) + 1)
    means = wear.mean_increment(at, 0, others)
    jumps, probabilities = wear.grid_increment(means, wear.deviations[at])
    every = np.arange(jumps.min(), jumps.max() + 1)
    short = (probabilities[..., None] * (jumps[..., None] < every)).sum(axis=1)
    reached = np.minimum.accumulate((1 - short).clip(0)[::-1])[::-1][:n_loads, None]
    return np.broadcast_to(every, reached.shape), np.minimum.accumulate(reached, axis=-1)
