"""A component's action table, in the form that the subproblems' minimisations use."""

from typing import NamedTuple

import numpy as np

from cbm_envs.interface import NOTHING, Array, Component


class Options(NamedTuple):
    """The maintenance options of one component, of which the first is to do nothing.

    Attributes:
        targets: `[option, level, outcome]`, the post-decision levels.
        probabilities: `[option, level, outcome]`, the probability of each.
        costs: `[option, level]`, infinite where the option would not be carried out as asked.
        work: `[option, level]`, the units of capacity that it uses.
    """

    targets: Array
    probabilities: Array
    costs: Array
    work: Array

    @property
    def forced(self) -> Array:
        """`[level]`: whether it must be maintained. A repair may still leave it at such a level."""
        return np.asarray(np.isinf(self.costs[NOTHING]))

    @property
    def possible(self) -> Array:
        """`[option, level, outcome]`: whether the option is allowed, and can have that outcome."""
        return np.asarray(np.isfinite(self.costs)[..., None] & (self.probabilities > 0))

    @property
    def is_certain(self) -> bool:
        """Whether each option has one outcome."""
        return bool(self.targets.shape[2] == 1)

    @property
    def never_raises_level(self) -> bool:
        levels = np.arange(self.targets.shape[1])[:, None]
        return not (self.targets > levels)[self.possible].any()

    def expect(self, values: Array) -> Array:
        """`[option, level]`: the expected `values` of the post-decision level."""
        return np.asarray((self.probabilities * values[self.targets]).sum(axis=2))


def options_of(component: Component) -> Options:
    table = component.actions
    costs = np.where(table.allowed, table.costs, np.inf)
    columns = table.targets, table.probabilities, costs, table.work.astype(np.int64)
    return Options(*(np.ascontiguousarray(column.swapaxes(0, 1)) for column in columns))
