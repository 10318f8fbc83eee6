"""Stepping the sites by an optimistic index policy, and keeping what each of them did.

As in MBIE-EB (Strehl and Littman, 2008), the policy comes from a solution in which each cost is
lowered by a multiple of its action value's standard error. The copies see those action values with
different noise, so that they try different actions. An untried action comes before any other.
"""

from typing import Any

import numpy as np

from cbm_agents.scalable.sites.estimate import Frequencies, Statistics
from cbm_agents.scalable.sites.layout import SiteLayout
from cbm_agents.scalable.sites.relaxation import Relaxation, indices
from cbm_envs.adapters.vector import ContinuingVectorEnv
from cbm_envs.interface import Array

N_POLICIES = 8  # that the copies follow side by side, each with noise of its own
UNTRIED = -1e30  # about the value of an action that was never tried


class Explorer:
    """The copies run on from one call to the next, but for a few that are reset.

    Attributes:
        statistics: Those of each site.
    """

    def __init__(
        self, envs: ContinuingVectorEnv, layout: SiteLayout, settings: dict[str, Any], seed: int
    ) -> None:
        self._envs, self._layout, self._settings = envs, layout, settings
        self._rng = np.random.default_rng(seed)
        envs.reset(seed=int(self._rng.integers(2**32)))
        self.statistics = [
            Statistics(*shape) for shape in zip(layout.n_states, layout.n_actions, strict=True)
        ]
        self._optimistic = Relaxation(layout, settings["gamma"])
        self._draw_policies([np.zeros(x.shape) for x in self.statistics])

    def collect(self, length: int) -> None:
        """Take `length` steps with every copy."""
        layout, envs, n = self._layout, self._envs, self._envs.num_envs
        states = np.empty((layout.n_sites, length + 1, n), np.int32)
        actions = np.empty((layout.n_sites, length, n), np.int32)
        costs = np.empty((layout.n_sites, length, n))
        firsts = layout.first_states + layout.n_states.sum() * (np.arange(n) % N_POLICIES)[:, None]
        resets = self._rng.random(n) < self._settings["restart"] * length
        now = layout.states(envs.reset(options={"reset_mask": resets})[0])
        states[:, 0] = now.T
        for step in range(length):
            at = firsts + now
            served = layout.served(self._actions.take(at), self._priorities.take(at))
            observations, *_, info = envs.step(layout.for_env(served))
            now = layout.states(observations)
            states[:, step + 1], actions[:, step] = now.T, served.T
            costs[:, step] = info["site_costs"].T
        for site, own in enumerate(self.statistics):
            own.add(states[site], actions[site], costs[site])

    def update(self, greedy: Relaxation, moves: list[Frequencies], costs: list[Array]) -> None:
        """Choose the next policies, given the estimates and their `greedy` solution."""
        each = zip(self.statistics, greedy.sites, strict=True)
        errors = [own.standard_errors(values.of_states) for own, values in each]
        lowered = [c - self._settings["optimism"] * e for c, e in zip(costs, errors, strict=True)]
        self._optimistic.solve(moves, lowered)
        self._draw_policies(errors)

    def _draw_policies(self, errors: list[Array]) -> None:
        settings, solution, tables = self._settings, self._optimistic, []
        for own, values, error in zip(self.statistics, solution.sites, errors, strict=True):
            noise = self._rng.standard_normal((N_POLICIES, *own.shape), np.float32)
            tried = values.of_actions + settings["noise"] * error * noise
            noisy = np.where(own.tries > 0, tried, UNTRIED * (10 + noise))
            tables.append(indices(noisy, settings["threshold"] * solution.price))
        self._actions, self._priorities = map(np.hstack, zip(*tables, strict=True))
