"""Rollouts that mostly follow the greedy policy, and the regression targets sampled along them.

In each state, a copy tries two actions: its own, and an *alternative* that differs slightly. The
search compares such actions, so it needs the values of both. Each is simulated `draws` times, with
common random numbers.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from cbm_agents.problem import EPISODE_SPAN, Problem
from cbm_agents.structured.effects import Effects
from cbm_agents.structured.network import ValueNetwork
from cbm_agents.structured.sampling import StratifiedSampler
from cbm_agents.structured.search import BestActions, searcher
from cbm_envs.interface import Array


class Batch(NamedTuple):
    """Pairs of a copy's own action and its alternative, `[pair, 2, ...]`."""

    rows: Tensor
    choices: Tensor
    targets: Tensor
    weights: Tensor
    differences: Tensor  # [pair]: the target for the alternative's value minus the own action's


class Experience:
    """`n` copies of the system, each of which samples `k` next states per action."""

    def __init__(
        self,
        effects: Effects,
        network: ValueNetwork,
        settings: dict[str, Any],
        rng: np.random.Generator,
        problem: Problem,
    ) -> None:
        self._problem = problem
        self.effects, self.network, self.settings, self.rng = effects, network, settings, rng
        self.n, self.k = settings["n_envs"], settings["draws"]
        self.steps_per_iteration = 2 * self.n * self.k * settings["length"]
        self._sampler = StratifiedSampler(rng, self.k, settings["tail"])
        self.levels = effects.simulator.start(self.n)
        self._hash = rng.integers(2**62, size=len(effects.table.first))
        # Exploration. Some copies put off what the agent would do, and so reach the states beyond
        # its thresholds. Some go on from the alternative, a few of them often.
        self._idle_probability = np.linspace(-1, 1, self.n).clip(0) * settings["sloth"]
        self._exploration_rate = rng.permutation(np.geomspace(0.01, 1, self.n)) * settings["wander"]

    @torch.no_grad()
    def collect(self) -> Batch:
        """Take `length` steps with the network as it is."""
        network = self.network
        search = searcher(self.effects, network, rounds=1)
        best, records = search(self.levels), []
        for _ in range(self.settings["length"]):
            record, best = self._step(best, search)
            records.append(record)
        # Each of these is [step, own actions and then alternatives, ...].
        stacked = map(np.array, zip(*records, strict=True))
        rows, choices, backups, weights, durations, links = stacked
        values = network.values(torch.from_numpy(rows).flatten(0, 1)).numpy()
        values = np.take_along_axis(values, choices.reshape(-1, 1), axis=1).reshape(backups.shape)
        errors = backups - weights * values
        # Far costlier states than usual need no precision, and their noise would drown the rest.
        beyond = np.maximum(values - np.quantile(values, 0.8), 0)
        loss_weights = (1 + self.settings["focus"] * beyond) ** -2.0
        # The average cost is set so that the TD errors sum to zero, so values cannot drift.
        errors -= durations * (loss_weights * errors).sum() / (loss_weights * durations).sum()
        own, other = np.split(values + errors, 2, axis=1)
        # As in TD(lambda), an error also corrects the steps that led to it. Each is a mean over
        # draws, so this spans a long life without the noise of a simulated return.
        for t in reversed(range(len(errors) - 1)):
            going = links[t] >= 0
            later = (loss_weights[t + 1] * errors[t + 1])[: self.n]
            errors[t, links[t][going]] += self.settings["trace"] * later[going]

        def pairs(x: Array) -> Tensor:
            return torch.from_numpy(np.stack(np.split(x, 2, axis=1), axis=2)).flatten(0, 1)

        differences = torch.from_numpy(other - own).flatten().float()
        targets = pairs(values + errors).float()
        return Batch(pairs(rows), pairs(choices), targets, pairs(loss_weights).float(), differences)

    def _step(
        self, best: BestActions, search: Callable[[Array], BestActions]
    ) -> tuple[tuple[Array, ...], BestActions]:
        """Sample a Bellman backup of each copy's two actions, and move on to the next state."""
        effects, n, k, rng = self.effects, self.n, self.k, self.rng
        levels = np.tile(self.levels, (2, 1))
        options, choices = self._action_pairs(best)
        rows, immediate_cost = effects.apply(levels, options)
        states = levels.repeat(k, axis=0)
        actions = effects.actions(options, choices).repeat(k, axis=0)
        outcome, weights = self._sampler.step(effects.simulator, states, actions)

        # Copies go on from the last draw, which is never moved into the tail, or start anywhere.
        link = np.arange(n) + n * (rng.random(n) < self._exploration_rate)
        self.levels = states[link * k + k - 1]
        restart = rng.random(n) < self.settings["restart"]
        age = rng.random((int(restart.sum()), 1)) ** 0.5
        sizes = effects.table.sizes
        self.levels[restart] = rng.random((len(age), len(sizes))) * age * sizes
        if self._problem.discount is not None:  # its total is counted from the initial state
            anew = rng.random(n) < (1 - self._problem.discount) / EPISODE_SPAN
            self.levels[anew], restart = effects.simulator.start(int(anew.sum())), restart | anew
        link[restart] = -1

        states = np.vstack([states, self.levels])
        _, firsts, back = np.unique(states @ self._hash, return_index=True, return_inverse=True)
        back, onward = back[:-n], back[-n:]
        ahead, costs = search(states[firsts]), outcome[0]
        factors, times = self._problem.discounting(1.0, outcome[1])
        if effects.state_cost_at:  # a cost of the state itself belongs to the step that led there
            idle = np.zeros((len(firsts), actions.shape[1]))
            arrival = effects.simulator.step(states[firsts], idle, rng)[effects.state_cost_at]
            costs = costs - outcome[effects.state_cost_at] + factors * arrival[back]
        backups = (costs / effects.unit + factors * ahead.totals[back]).reshape(-1, k)
        backups -= immediate_cost[:, None]
        drawn = backups, np.ones(backups.shape), times.reshape(-1, k)
        means = [(weights * x).mean(axis=1) for x in drawn]
        return (rows, choices, *means, link), BestActions(*(part[onward] for part in ahead))

    def _action_pairs(self, best: BestActions) -> tuple[Array, Array]:
        """The options and choices of each copy's own action, and then of its alternative."""
        effects, n, rng = self.effects, self.n, self.rng
        own = best.options * (rng.random((n, 1)) >= self._idle_probability[:, None])
        other, choices = own.copy(), np.tile(best.choices, 2)
        kind = rng.random(n)
        if effects.n_choices > 1:
            choices[n:] = rng.integers(effects.n_choices, size=n)
        else:
            kind /= 2
        flip, swap = np.flatnonzero(kind < 0.25), (kind >= 0.25) & (kind < 0.5)
        if effects.renewal:
            other[flip] ^= 1
        else:
            column = rng.integers(own.shape[1], size=len(flip))
            bits = 1 << rng.integers(effects.n_bits, size=len(flip))
            taken = effects.table.taken[self.levels[flip, column] + effects.table.first[column]]
            # Where a replacement is forced or has no effect, only the inspection can be varied.
            bits[taken[:, 0] & 1 == taken[:, 1] & 1] = effects.n_bits
            other[flip, column] ^= bits
            # Swap acting for doing nothing, or nothing for acting on all above a random level.
            worn = self.levels / effects.table.sizes >= rng.random((n, 1))
            other[swap] = (worn & ~own.any(axis=1, keepdims=True))[swap] << effects.n_bits - 1
        return np.concatenate([own, other]), choices
