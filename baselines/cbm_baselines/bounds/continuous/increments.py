"""A lower bound for components in series whose continuous wear is observed in bins: a POMDP.

Guarantee, for the average and the discounted cost (proof in docs/guarantees.md):

    optimum of `optimistic_model` <= optimum of the system.

The model is an information relaxation with optimistic rounding:

1. After an inspection interval, the density of a component's wear is written as a mixture of
   uniform densities on a bin, its halves, its quarters and so on. The controller is told which of
   these the wear was drawn from. That is an exact belief, so the grid loses nothing.
2. The small remainder of the density is rounded down to a fine cell, as is every later increment
   until the component is replaced. Less wear never costs more. Such a component may in truth have
   failed, so under a capacity it may also be replaced at the corrective cost without using any.
3. Downtime is the integral of 1 - R_1(t) ... R_n(t), where R_i is a reliability function. On each
   panel of an interval, Hölder's inequality gives mean(R_1 ... R_n) <= prod(mean(R_i**n)**(1/n)),
   and a left Riemann sum bounds each mean, as no R_i increases. The result is concave in sums of
   logarithms, which lets the Lagrangian decomposition split it.

Assumptions: independent components, and increments that are non-negative and have a unimodal
density, which `BeliefLevels` checks. There are no repairs. Probabilities are computed to within
`ALLOWANCE`.

Source: Blackwell (1953) on the value of information; Lovejoy (1991) for POMDPs.
"""

from dataclasses import replace
from functools import cache, partial

import numpy as np

from cbm_baselines.dp.solution import Solution
from cbm_baselines.simulation.control_variate import controlled_cost
from cbm_baselines.simulation.estimators import Measure
from cbm_baselines.simulation.rollouts import Steps
from cbm_envs.interface import (
    FIRST_REPAIR,
    Array,
    Component,
    ComponentModel,
    Repair,
    SharedCost,
    Sums,
    Wear,
)
from cbm_envs.processes.hidden_wear import BinnedProcess, IndependentIncrements

CELLS_PER_BIN = (1, 4, 8, 16, 32)
MAX_CELLS = 700
N_PANELS = 48  # equal parts of an inspection interval
N_TIMES = 5_000  # roughly, at which reliabilities are computed, from 0 to the longest interval
MAX_SAMPLES = 2_000  # of those times in one panel, summed over the intervals
ALLOWANCE = 1e-11  # for the rounding error of a probability, always in favour of less wear


class BeliefLevels:
    """A component's levels in the optimistic model.

    In order, they are: new, the lower edge of each cell, each uniform belief, and failure.
    `firsts` has the first cell of each working level, and `lengths` the number of cells that it
    covers, which is 0 for a point.
    """

    def __init__(self, process: BinnedProcess, cells_per_bin: int) -> None:
        if not process.distribution.unimodal:
            raise ValueError("this bound needs increments with a unimodal density")
        self.process, self.n_bins = process, process.n_levels - 2
        self.n_cells = n = cells_per_bin * self.n_bins
        self.cell = process.threshold / n
        self.widths = [cells_per_bin >> tier for tier in range(cells_per_bin.bit_length() - 1)]
        self.firsts = np.concatenate([[0], range(n), *(range(0, n, x) for x in self.widths)])
        self.lengths = np.concatenate([[0] * (1 + n), *([x] * (n // x) for x in self.widths)])

    def of_bins(self) -> Array:
        """For each observed level, the belief that is closest to it."""
        bins = 1 + self.n_cells * bool(self.widths) + np.arange(self.n_bins)
        return np.concatenate([[0], bins, [len(self.firsts)]])

    def below(self, times: Array, edges: Array) -> Array:
        """`[time, working level, edge]`: an upper bound on P(wear <= edge) after that time."""
        k, x = self.process.shape * times[:, None], self.cell * np.arange(edges.max() + 1)
        increment = self.process.distribution
        below, shortfall = increment.below(k, x), increment.shortfall(k, x)
        near = np.maximum(edges - self.firsts[:, None], 0)
        far = np.maximum(near - self.lengths[:, None], 0)
        widths = self.cell * np.maximum(self.lengths, 1)[:, None]
        uniform = (shortfall[:, near] - shortfall[:, far]) / widths
        probabilities = np.where(self.lengths[:, None] > 0, uniform, below[:, near])
        return np.asarray((probabilities.clip(0) + ALLOWANCE).clip(0, 1))

    def log_norms(self, intervals: Array, power: int) -> Array:
        """`[interval, working level, panel]`: an upper bound on log(mean(R**power)) / power.

        The `intervals` are the first multiples of the shortest. The reliability R never increases,
        so its value at any time up to the start of a part of a panel bounds it on that part.
        """
        n, failure = len(intervals), np.array([self.n_cells])
        per_panel = -(-N_TIMES // (N_PANELS * n))  # times in a panel of the shortest interval
        times = np.arange(1, N_PANELS * per_panel * n) * (intervals[0] / N_PANELS / per_panel)
        batches = np.array_split(times, 1 + len(times) // 500)
        reliabilities = [self.below(batch, failure)[..., 0] for batch in batches]
        logs = np.log(np.concatenate([np.ones((1, len(self.firsts))), *reliabilities]))
        norms = np.empty((n, len(self.firsts), N_PANELS))
        for interval in range(n):
            length = (1 + interval) * per_panel
            n_parts = min(length, max(1, MAX_SAMPLES // n))
            starts = np.arange(N_PANELS * n_parts) * length // n_parts
            samples = logs[starts].reshape(N_PANELS, n_parts, -1)
            top = samples.max(axis=1)
            means = np.exp(power * (samples - top[:, None])).mean(axis=1)
            norms[interval] = (top + np.log(means) / power).T
        return norms

    def wear(self, intervals: Array) -> Wear:
        """The transition probabilities between these levels."""
        n, below = self.n_cells, self.below(intervals, np.arange(self.n_cells + 2))
        masses = np.maximum(np.diff(below, prepend=0), 0)  # with a cell before and a cell after
        remainder = masses[..., 1:-1].copy()
        # Within a cell, a unimodal density is never below the means of both neighbouring cells.
        floor = np.minimum(np.minimum(masses[..., :-2], masses[..., 2:]), remainder)
        floor[:, 1 : 1 + n] = 0  # wear that has been rounded down is not an exact belief
        uniforms = []
        for width in self.widths:
            taken = floor.reshape(*floor.shape[:2], -1, width).min(axis=-1)
            floor -= taken.repeat(width, axis=-1)
            remainder -= taken.repeat(width, axis=-1)
            uniforms.append(width * taken)
        columns = [0 * below[..., :1], remainder.clip(0), *uniforms, 1 - below[..., n, None]]
        rows = np.concatenate(columns, axis=-1)
        failed = np.broadcast_to(np.eye(rows.shape[-1])[-1], rows[:, :1].shape)
        return Wear.from_matrices(np.concatenate([rows, failed], axis=1))


def optimistic_models(wear: IndependentIncrements) -> dict[str, ComponentModel]:
    """By name, from coarse to fine."""
    bins = max(wear.model.sizes) - 2
    counts = [n for n in CELLS_PER_BIN if n * bins <= MAX_CELLS]
    return {f"beliefs on {n * bins} cells": optimistic_model(wear, n) for n in counts}


def optimistic_model(wear: IndependentIncrements, cells_per_bin: int) -> ComponentModel:
    """The model of beliefs. `cells_per_bin` is a power of two."""
    grid, intervals = wear.model, wear.model.durations
    firsts = [grid.kinds[component][0] for component in grid.components]

    @cache
    def component(position: int) -> Component:
        levels = BeliefLevels(wear.processes[position], cells_per_bin)
        preventive, corrective = grid.components[position].replacement_cost[[0, -1]]
        costs = np.append(np.full(len(levels.firsts), preventive), corrective)
        rounded_down = slice(1, 1 + levels.n_cells)  # it may in truth have failed
        costs[rounded_down] = min(preventive, corrective)
        transitions = partial(levels.wear, intervals)
        repairs = []
        if grid.capacity_binds:  # a forced replacement, as an option that is open at those levels
            after = np.arange(len(costs))
            after[rounded_down] = 0
            repairs.append(Repair(corrective, np.eye(len(costs))[after]))
        found = Component(
            wear=transitions, replacement_cost=costs, must_replace=True, repairs=repairs
        )
        found.actions.work[:, FIRST_REPAIR:] = 0
        return found

    @cache
    def logs(position: int) -> Array:
        """`[interval, level, panel]`. The reliability of a failed component is 0."""
        levels = BeliefLevels(wear.processes[position], cells_per_bin)
        norms = levels.log_norms(intervals, len(firsts))
        return np.pad(norms, ((0, 0), (0, 1), (0, 0)), constant_values=-np.inf)

    def of_logs(sums: Array, chosen: Array) -> Array:
        return np.asarray(wear.downtime_cost * intervals[chosen] * -np.expm1(sums).mean(axis=1))

    def downtime(levels: Array, chosen: Array) -> Array:
        terms = (logs(at)[chosen, own] for at, own in zip(firsts, levels.T, strict=True))
        return of_logs(sum(terms, np.zeros(1)), chosen)

    sums = Sums(lambda position: logs(firsts[position]), of_logs, "concave")
    cost = SharedCost("downtime", downtime, symmetric=True, sums=sums)  # a mean of 1 - exp(sum)
    components = list(map(component, firsts))
    return replace(grid, components=components, running_cost=cost.by_construction(components))


def control_variate(
    wear: IndependentIncrements, solution: Solution, discount: float | None
) -> Measure:
    """The cost of a step, with the discretised model's optimal values as a control variate.

    Their expectation is taken from the simulator's true wear, so the mean is unchanged.
    """
    sizes, simulator = wear.model.sizes, wear.model.simulator()
    values = solution.value(np.indices(sizes).reshape(len(sizes), -1).T).reshape(sizes)
    values -= values.flat[0]

    def costs(steps: Steps) -> Array:
        worn = steps.states * (simulator.decide(steps.observations, steps.actions).levels > 0)
        ahead = np.broadcast_to(values.ravel(), (len(worn), values.size))
        for process, own in zip(wear.processes, worn.T, strict=True):
            to_edges = np.maximum(np.linspace(0, 1, process.n_levels - 1) - own[:, None], 0)
            k = process.shape * steps.durations[:, None]
            below = process.distribution.below(k, process.threshold * to_edges)
            by_level = ahead.reshape(len(worn), process.n_levels, -1)
            ahead = np.einsum("ni,nij->nj", np.diff(below, prepend=0, append=1), by_level)
        factors = (1 if discount is None else discount) ** steps.durations
        return controlled_cost(steps.costs, ahead[:, 0], values[*steps.observations.T], factors)

    return costs
