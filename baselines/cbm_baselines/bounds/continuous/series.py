"""Finite models that cost no more than a series system with continuous wear, which is a POMDP.

Inequality: optimum of `optimistic_model` <= optimum of the system, under either criterion. It is an
information relaxation (Blackwell 1953; for POMDPs, Lovejoy 1991), in three steps.

1. The controller is told more than the level that it sees. After a wait, the density of the wear is
   split into pieces that are uniform on a level's bin, on its halves, its quarters and so on, and
   the controller is told the piece. That is an exact belief, so it loses nothing by the grid.
2. In the little that is left over, it is told the wear rounded down to a fine cell, and so on at
   every step until that component is replaced. It can then imitate any policy for the true wear, at
   no more cost, because less wear never costs more.
3. Downtime is the integral of 1 - R_1(t) ... R_n(t), where R_i is a reliability. On each panel of a
   wait, Hölder's inequality gives mean(R_1 ... R_n) <= prod(mean(R_i ** n) ** (1 / n)). No R_i
   rises, so a left Riemann sum bounds each of those means. Every error thus lowers the downtime,
   however sudden a failure is. The result is concave in sums of logarithms, as blocks need.

Assumptions: independent components whose wear never falls, and whose rises have a unimodal density,
which `Pieces` checks. Chances are computed to within `ALLOWANCE`.
"""

from functools import cache, partial

import numpy as np

from cbm_envs.interface import Array, Component, ComponentModel, SharedCost, Sums, Wear
from cbm_envs.processes.distributions import DISTRIBUTIONS
from cbm_envs.systems.series import Series

CELLS_PER_BIN = (1, 4, 8, 16, 32)
MAX_CELLS = 700
N_PANELS = 48  # equal parts of a wait
N_TIMES = 5_000  # roughly, at which reliabilities are worked out, from 0 to the longest wait
MOST_SAMPLES = 2_000  # of those in one panel, summed over the waits
ALLOWANCE = 1e-11  # for the rounding error of a chance, always in favour of less wear


class Pieces:
    """One component's levels: new, the cells' lower edges, the uniform pieces, and failure."""

    def __init__(self, system: Series, position: int, fine: int) -> None:
        self.law = DISTRIBUTIONS[system.process[position]]
        if not self.law.unimodal:
            raise ValueError(f"this bound needs unimodal rises, unlike {system.process[position]}")
        self.shape, self.n_bins = system.shape[position], system.level_counts[position] - 2
        self.n_cells = n = fine * self.n_bins
        self.cell = system.failure_threshold[position] / system.scale[position] / n
        self.widths = [fine >> tier for tier in range(fine.bit_length() - 1)]
        # Each working level's first cell, and how many it covers; none if it is a point.
        self.firsts = np.concatenate([[0], range(n), *(range(0, n, x) for x in self.widths)])
        self.lengths = np.concatenate([[0] * (1 + n), *([x] * (n // x) for x in self.widths)])

    def of_bins(self) -> Array:
        """The level that is most like each one that is seen."""
        bins = 1 + self.n_cells * bool(self.widths) + np.arange(self.n_bins)
        return np.concatenate([[0], bins, [len(self.firsts)]])

    def below(self, times: Array, edges: Array) -> Array:
        """`[time, working level, edge]`: at least the chance that wear is then below an edge."""
        k, x = self.shape * times[:, None], self.cell * np.arange(edges.max() + 1)
        below, shortfall = self.law.below(k, x), self.law.shortfall(k, x)
        near = np.maximum(edges - self.firsts[:, None], 0)
        far = np.maximum(near - self.lengths[:, None], 0)
        widths = self.cell * np.maximum(self.lengths, 1)[:, None]
        uniform = (shortfall[:, near] - shortfall[:, far]) / widths
        probabilities = np.where(self.lengths[:, None] > 0, uniform, below[:, near])
        return np.asarray((probabilities.clip(0) + ALLOWANCE).clip(0, 1))

    def log_norms(self, step: float, n_waits: int, power: int) -> Array:
        """`[wait, working level, panel]`: at least the log of the reliability's `power` mean.

        The waits are the multiples of `step`. Reliability never rises, so its value at any time
        up to the start of a part of a panel bounds it on that part.
        """
        per_step = -(-N_TIMES // (N_PANELS * n_waits))  # times in a panel of the shortest wait
        times = np.arange(1, N_PANELS * per_step * n_waits) * (step / N_PANELS / per_step)
        failure = np.array([self.n_cells])
        works = [
            self.below(x, failure)[..., 0] for x in np.array_split(times, 1 + len(times) // 500)
        ]
        logs = np.log(np.concatenate([np.ones((1, len(self.firsts))), *works]))
        norms = np.empty((n_waits, len(self.firsts), N_PANELS))
        for wait in range(n_waits):
            length = (1 + wait) * per_step
            n_parts = min(length, max(1, MOST_SAMPLES // n_waits))
            starts = np.arange(N_PANELS * n_parts) * length // n_parts
            own = logs[starts].reshape(N_PANELS, n_parts, -1)
            top = own.max(axis=1)
            means = np.exp(power * (own - top[:, None])).mean(axis=1)
            norms[wait] = (top + np.log(means) / power).T
        return norms

    def wear(self, intervals: Array) -> Wear:
        n, below = self.n_cells, self.below(intervals, np.arange(self.n_cells + 2))
        masses = np.maximum(np.diff(below, prepend=0), 0)  # with a cell before and a cell after
        left = masses[..., 1:-1].copy()
        # Each law's density has one peak, so in a cell it is never below both neighbours' means.
        floor = np.minimum(np.minimum(masses[..., :-2], masses[..., 2:]), left)
        floor[:, 1 : 1 + n] = 0  # wear that has been rounded down is no exact belief
        pieces = []
        for width in self.widths:
            taken = floor.reshape(*floor.shape[:2], -1, width).min(axis=-1)
            floor -= taken.repeat(width, axis=-1)
            left -= taken.repeat(width, axis=-1)
            pieces.append(width * taken)
        rows = np.concatenate(
            [0 * below[..., :1], left.clip(0), *pieces, 1 - below[..., n, None]], -1
        )
        failed = np.broadcast_to(np.eye(rows.shape[-1])[-1], rows[:, :1].shape)
        return Wear.from_matrices(np.concatenate([rows, failed], axis=1))


def level_probabilities(system: Series, position: int, wear: Array, waits: Array) -> Array:
    """`[n, level]`: what will be seen of a component, given its `wear` as a share of failure."""
    left = np.maximum(np.linspace(0, 1, system.level_counts[position] - 1) - wear[:, None], 0)
    margin = system.failure_threshold[position] / system.scale[position]
    below = DISTRIBUTIONS[system.process[position]].below(
        system.shape[position] * waits[:, None], margin * left
    )
    return np.asarray(np.diff(below, prepend=0, append=1))


def optimistic_models(system: Series) -> list[tuple[str, ComponentModel]]:
    bins = max(system.level_counts) - 2
    return [
        (f"beliefs on {fine * bins} cells", optimistic_model(system, fine))
        for fine in CELLS_PER_BIN
        if fine * bins <= MAX_CELLS
    ]


def optimistic_model(system: Series, fine: int) -> ComponentModel:
    """`fine`, a power of two, is the number of cells in a bin."""
    grid, intervals = system.cached_model, system.intervals
    assert isinstance(grid, ComponentModel)
    firsts = [grid.kinds[part][0] for part in grid.components]

    @cache
    def component(position: int) -> Component:
        pieces = Pieces(system, position, fine)
        preventive, corrective = system.preventive_cost[position], system.corrective_cost[position]
        prices = np.append(np.full(len(pieces.firsts), preventive), corrective)
        prices[1 : 1 + pieces.n_cells] = min(preventive, corrective)  # it may truly have failed
        wear = partial(pieces.wear, intervals)
        return Component(wear=wear, replacement_cost=prices, must_replace=True)

    @cache
    def logs(position: int) -> Array:
        """`[wait, level, panel]`. A failed component never works."""
        pieces = Pieces(system, position, fine)
        norms = pieces.log_norms(system.interval_step, len(intervals), system.n_components)
        return np.pad(norms, ((0, 0), (0, 1), (0, 0)), constant_values=-np.inf)

    def of_logs(sums: Array, waits: Array) -> Array:
        return np.asarray(system.downtime_cost * intervals[waits] * -np.expm1(sums).mean(axis=1))

    def downtime(levels: Array, waits: Array) -> Array:
        own = (logs(at)[waits, x] for at, x in zip(firsts, levels.T, strict=True))
        return of_logs(sum(own, np.zeros(1)), waits)

    sums = Sums(lambda position: logs(firsts[position]), of_logs, "concave")
    cost = SharedCost("downtime", downtime, symmetric=True, sums=sums)
    parts = [component(position) for position in firsts]
    return ComponentModel(
        parts,
        setup_cost=grid.setup_cost,
        step_cost=grid.step_cost,
        waits=grid.waits,
        running_cost=cost.by_construction(parts),  # a mean of 1 - exp(sum)
    )
