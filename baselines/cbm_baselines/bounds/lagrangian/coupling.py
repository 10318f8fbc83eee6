"""The coupling variable: given its value at a step, the components wear independently."""

from functools import cached_property
from typing import Any

import numpy as np

from cbm_baselines.bounds.assumptions import curvature
from cbm_envs.interface import Array, Component, ComponentModel


class CouplingVariable:
    """The inspection interval, together with the total load after maintenance.

    In a model without loads, a component's load is taken to be what the state cost counts, if it
    counts anything, such as whether the component works. Otherwise it is 0.

    Attributes:
        count: The number of values. They are numbered by interval, and then by total load.
        n_waits: The number of inspection intervals.
        contributions: Each component's load at each level.
        most: The greatest total load.
        determines_state_cost: Whether the total load before maintenance determines the state cost.
    """

    def __init__(self, model: ComponentModel) -> None:
        self.model = model
        self.contributions = [component.load for component in model.components]
        counted = self._counted_by_state_cost()
        if counted and not model.total_load:
            self.contributions = counted
        self.determines_state_cost = bool(counted) and all(
            map(np.array_equal, counted, self.contributions)
        )
        self.most = sum(int(loads.max()) for loads in self.contributions)
        self.n_waits = len(model.durations)
        self.count = self.n_waits * (self.most + 1)
        self._matrices: dict[tuple[Component, int], Any] = {}

    @cached_property
    def waits(self) -> Array:
        """The index of the inspection interval, for each value."""
        return np.arange(self.count) // (self.most + 1)

    @cached_property
    def totals(self) -> Array:
        """The total load, for each value."""
        return np.arange(self.count) % (self.most + 1)

    def wear(self, component: Component, inspected: int) -> Any:
        """Its transition matrices, stacked as a CSR array `[value * level, next level]`."""
        from scipy.sparse import csr_array

        if (component, inspected) not in self._matrices:
            n, wear = component.n_levels, self.model.wear_of(component)
            others = np.maximum(self.totals[:, None] - component.load, 0)
            choices, loads = self.waits[:, None] + inspected, others if self.model.total_load else 0
            targets, probabilities = wear.rows(choices, loads, np.arange(n), n - 1)
            starts = np.arange(0, targets.size + 1, targets.shape[-1])
            entries = probabilities.ravel(), targets.ravel(), starts
            matrix = csr_array(entries, (self.count * n, n))
            matrix.eliminate_zeros()
            self._matrices[component, inspected] = matrix
        return self._matrices[component, inspected]

    def infeasible(self, positions: list[int], loads: Array) -> Array:
        """`[total, load]`: infinity where those not at `positions` cannot make up the total."""
        others = np.arange(self.most + 1)[:, None] - loads
        greatest = self.most - sum(self.contributions[at].max() for at in positions)
        return np.where((others < 0) | (others > greatest), np.inf, 0)

    @cached_property
    def state_costs(self) -> Array:
        """The state cost at each total load before maintenance, if that determines it; else 0."""
        cost, totals = self.model.state_cost, np.arange(self.most + 1)
        if self.determines_state_cost and cost and cost.sums:
            return cost.sums(totals[:, None].astype(float), 0 * totals)
        return np.zeros(len(totals))

    def _counted_by_state_cost(self) -> list[Array]:
        cost = self.model.state_cost
        if not (cost and cost.sums) or curvature(cost):
            return []
        tables = [cost.sums.table(position) for position in range(len(self.model.components))]
        if any(x.shape[2] > 1 or not np.isin(x, range(100)).all() for x in tables):
            return []
        return [table[0, :, 0].astype(np.int64) for table in tables]
