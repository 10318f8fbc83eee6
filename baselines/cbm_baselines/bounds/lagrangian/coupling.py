"""What all components have in common at a step. Given that, they wear independently."""

from functools import cached_property
from typing import Any

import numpy as np

from cbm_baselines.bounds.assumptions import curvature
from cbm_envs.interface import Array, Component, ComponentModel


class CouplingVariable:
    """A signal is a wait and the total *tally* after the action; they are numbered wait by wait.

    The tally is the load. Without loads it is what the state cost counts, if it counts anything,
    such as the components that work. Otherwise it is always 0.
    """

    def __init__(self, model: ComponentModel) -> None:
        self.model = model
        self.tallies = [component.load for component in model.components]
        counted = self._counted_by_state_cost()
        if counted and not model.total_load:
            self.tallies = counted
        self.fix_state_cost = bool(counted) and all(map(np.array_equal, counted, self.tallies))
        self.most = sum(int(tally.max()) for tally in self.tallies)
        self.n_waits = len(model.durations)
        self.count = self.n_waits * (self.most + 1)
        self._matrices: dict[tuple[Component, int], Any] = {}

    @cached_property
    def waits(self) -> Array:
        return np.arange(self.count) // (self.most + 1)

    @cached_property
    def totals(self) -> Array:
        return np.arange(self.count) % (self.most + 1)

    def wear(self, component: Component, inspected: int) -> Any:
        """The law of its next level, as a CSR array `[signal * level, level]`."""
        from scipy.sparse import csr_array

        if (component, inspected) not in self._matrices:
            n = component.n_levels
            others = np.maximum(self.totals[:, None] - component.load, 0)
            targets, probabilities = self.model.wear_of(component).rows(
                self.waits[:, None] + inspected,
                others if self.model.total_load else 0,
                np.arange(n),
                n - 1,
            )
            starts = np.arange(0, targets.size + 1, targets.shape[-1])
            matrix = csr_array(
                (probabilities.ravel(), targets.ravel(), starts), (self.count * n, n)
            )
            matrix.eliminate_zeros()
            self._matrices[component, inspected] = matrix
        return self._matrices[component, inspected]

    @cached_property
    def state_costs(self) -> Array:
        """The state cost at each total tally before the action, if that fixes it; else zeros."""
        cost, totals = self.model.state_cost, np.arange(self.most + 1)
        if self.fix_state_cost and cost and cost.sums:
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
