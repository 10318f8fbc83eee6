"""A component's action table, in the form that the subproblems' minimisations use."""

from typing import NamedTuple

import numpy as np

from cbm_envs.interface import NOTHING, RANDOM, Array, Component


class Options(NamedTuple):
    """The maintenance options, each in the row before its number: doing nothing (0) has no row.

    Attributes:
        targets: `[row, level]`, the post-decision level.
        costs: `[row, level]`, infinite where the option would not be carried out as asked.
        staying: `[level]`, the running cost of a post-decision level. It is infinite where
            maintenance is forced, as a component cannot be left there.
    """

    targets: Array
    costs: Array
    staying: Array


def options_of(component: Component) -> Options:
    table = component.actions
    if (table.next_levels == RANDOM).any():
        # Minimising one component at a time would let one choice see another's outcome.
        raise ValueError("the Lagrangian bound does not take repairs with a random outcome")
    costs = np.where(table.allowed, table.costs, np.inf).T
    return Options(table.next_levels.T[1:], costs[1:], costs[NOTHING] + component.running_cost)
