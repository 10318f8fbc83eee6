"""The agent on many sites: an index policy, learnt from each site's own costs.

A site's *index* is what its best visit gains, Q(s, nothing) - min over a of Q(s, a). The crews go
to the sites of highest index, if that is above a share of the price of a visit. Training alternates
between stepping and solving, in rounds of growing length.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy.ndimage import distance_transform_cdt

from cbm_agents.agent import Agent, UnsuitableError
from cbm_agents.problem import Problem
from cbm_agents.scalable.sites.exploration import Explorer
from cbm_agents.scalable.sites.layout import SiteLayout
from cbm_agents.scalable.sites.relaxation import Relaxation, indices
from cbm_envs.interface import Array
from cbm_envs.runtime.memory import require_memory

FIRST_ROUND = 4  # steps of each copy
ROUND_SHARE = 0.3  # of the steps before it, for every later round
FINAL_EFFORT = 16  # of solving, after the last round
BLOCK = 2**23  # the most steps of single sites that are held before they are counted
BYTES_PER_PAIR = 600  # of a state and an action; measured on load-sharing sites


class IndexTable(torch.nn.Module):
    """For each state of each site: the action to ask for, and its priority."""

    actions: torch.Tensor
    priorities: torch.Tensor

    def __init__(self, n_states: int) -> None:
        super().__init__()
        self.register_buffer("actions", torch.zeros(n_states, dtype=torch.int32))
        self.register_buffer("priorities", torch.zeros(n_states))


class SitesAgent(Agent):
    """It learns from observations and each site's costs, and knows only the system's layout."""

    name = "scalable"
    network: IndexTable

    def __init__(self, problem: Problem, settings: dict[str, Any]) -> None:
        super().__init__(problem, settings)
        if problem.instances or problem.context:
            raise UnsuitableError(
                "scalable is not applicable: it keeps a table for each site, and so takes neither "
                "instances nor a context on many sites. Use ppo"
            )
        if problem.horizon:
            raise UnsuitableError(
                "scalable is not applicable: on many sites its indices do not depend on the time, "
                "so it takes no horizon. Use ppo"
            )
        if self.system.cached_model.has_forbidden_actions:
            raise UnsuitableError(
                "scalable cannot avoid forbidden actions: set on_forbidden='first_allowed'"
            )
        self.layout = SiteLayout(self.system)
        self.network = IndexTable(self.layout.n_states.sum())

    def act(self, observations: Array) -> Array:
        table, layout = self.network, self.layout
        at = layout.first_states + layout.states(observations)
        served = layout.served(table.actions.numpy()[at], table.priorities.numpy()[at])
        return layout.for_env(served)

    def learn(self, steps: int, seed: int, report: Callable[[int], None]) -> None:
        layout, n_envs = self.layout, min(self.settings["n_envs"], steps)
        n_bytes = BYTES_PER_PAIR * int(layout.n_states @ layout.n_actions)
        require_memory(n_bytes, "scalable's tables", "Use fewer or smaller sites.")
        step_length = self.system.cached_model.durations[0]
        gamma, _ = self._problem.discounting(self.settings["gamma"], step_length)
        settings = self.settings | {"gamma": float(gamma)}
        explorer = Explorer(self._problem.continuing_batch(n_envs), layout, settings, seed)
        greedy, statistics = Relaxation(layout, settings["gamma"]), explorer.statistics
        done, total, longest = 0, steps // n_envs, max(1, BLOCK // (n_envs * layout.n_sites))
        while done < total:
            end = min(total, done + max(FIRST_ROUND, int(ROUND_SHARE * done)))
            while end - done > longest:
                explorer.collect(longest)
                done += longest
                report(done * n_envs)
            explorer.collect(end - done)
            done = end
            moves = [x.frequencies() for x in statistics]
            costs = [x.mean_costs() for x in statistics]
            if done < total:
                greedy.solve(moves, costs)
                explorer.update(greedy, moves, costs)
            else:
                greedy.solve(moves, costs, FINAL_EFFORT)
            self._adopt(greedy)
            report(done * n_envs)

    def _adopt(self, solution: Relaxation) -> None:
        """Act by `solution`. Where there is nothing to compare, act as in the nearest state."""
        tables, threshold = [], self.settings["threshold"] * solution.price
        for site, shape in zip(solution.sites, self.layout.shapes, strict=True):
            tried = site.of_actions < np.inf
            unknown = ~(tried[:, 0] & tried[:, 1:].any(axis=1))
            values = np.zeros(tried.shape)
            if not unknown.all():
                nearest = distance_transform_cdt(
                    unknown.reshape(shape), "taxicab", return_distances=False, return_indices=True
                )
                values = site.of_actions[np.ravel_multi_index(nearest, shape).ravel()]
            tables.append(indices(values, threshold))
        actions, priorities = map(np.concatenate, zip(*tables, strict=True))
        self.network.actions, self.network.priorities = map(torch.from_numpy, (actions, priorities))
