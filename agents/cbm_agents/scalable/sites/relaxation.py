"""The Lagrangian relaxation of the limit on crews (Whittle, 1988), on the sites' estimates.

Each site is solved alone, with a price on a visit. The price is right when the sites' greedy
policies together ask for as many visits as there are crews, on average. That demand is computed
from the estimates, so the visits that exploration takes do not raise the price.
"""

import math

import numpy as np

from cbm_agents.scalable.sites.estimate import Frequencies, Values
from cbm_agents.scalable.sites.layout import SiteLayout
from cbm_envs.interface import Array

FIRST_STEP = 0.3  # of a search, in the logarithm of the price. It is halved at each turn
LEAST_PRICE = 1e-3  # relative to the mean cost, so that a price that has fallen can rise again


class Relaxation:
    """The `price`, and each of the `sites`' values under it."""

    def __init__(self, layout: SiteLayout, gamma: float) -> None:
        self._crews, self._gamma, self.price = layout.crews, gamma, 0.0
        self.sites = [Values(*x) for x in zip(layout.n_states, layout.n_actions, strict=True)]

    def solve(self, moves: list[Frequencies], costs: list[Array], effort: int = 3) -> None:
        """Go on from the last solution. `effort` is how many prices, and backups, it takes."""
        if self._crews:
            self._search(moves, costs, self._crews, effort)
        for site, own_moves, own_costs in zip(self.sites, moves, costs, strict=True):
            site.improve(own_moves, own_costs, self.price, self._gamma, 1 + effort)

    def _search(self, moves: list[Frequencies], costs: list[Array], crews: int, n: int) -> None:
        mean_cost = float(np.mean([abs(x[x < np.inf]).mean() for x in costs]))
        self.price, step = self.price or mean_cost, 0.0
        for _ in range(n):
            excess = -float(crews)
            for site, own_moves, own_costs in zip(self.sites, moves, costs, strict=True):
                site.improve(own_moves, own_costs, self.price, self._gamma, 2)
                excess += site.visit_rate(own_moves)
            step = math.copysign(abs(step) / 2 if step * excess < 0 else step or FIRST_STEP, excess)
            self.price = max(self.price * math.exp(step), LEAST_PRICE * mean_cost)


def indices(values: Array, threshold: float) -> tuple[Array, Array]:
    """From action values `[..., action]`: the action to ask for, and the index less `threshold`."""
    priorities = values[..., 0] - values.min(axis=-1) - threshold
    actions = np.where(priorities > 0, values.argmin(axis=-1), 0)
    return actions.astype(np.int32), priorities.astype(np.float32)
