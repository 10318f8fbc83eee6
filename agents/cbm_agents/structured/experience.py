"""Copies of the system that mostly follow the agent, and the targets sampled along their way."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from cbm_agents.structured.effects import Effects
from cbm_agents.structured.network import ValueNetwork
from cbm_agents.structured.sampling import SpreadNoise
from cbm_agents.structured.search import Choice, searcher
from cbm_envs.interface import Array


class Batch(NamedTuple):
    """Pairs of an own action and a near miss, `[pair, 2, ...]`."""

    rows: Tensor
    settings: Tensor
    targets: Tensor
    weights: Tensor
    differences: Tensor  # [pair]: the target for the near miss's value less the own one's


class Experience:
    """Each step tries two actions per copy, its own and a near miss, with `draws` outcomes each."""

    def __init__(
        self,
        effects: Effects,
        network: ValueNetwork,
        settings: dict[str, Any],
        rng: np.random.Generator,
    ) -> None:
        self.effects, self.network, self.settings, self.rng = effects, network, settings, rng
        self.n, self.k = settings["n_envs"], settings["draws"]
        self.steps_per_round = 2 * self.n * self.k * settings["length"]
        self.noise = SpreadNoise(rng, self.k, settings["tail"])
        self.levels = effects.simulator.start(self.n)
        self._hash = rng.integers(2**62, size=len(effects.first))
        # Some copies put off what the agent would do, and so show what lies beyond its thresholds.
        # Some go on from the near miss, a few of them often.
        self._sloth = np.linspace(-1, 1, self.n).clip(0) * settings["sloth"]
        self._wander = rng.permutation(np.geomspace(0.01, 1, self.n)) * settings["wander"]

    @torch.no_grad()
    def gather(self) -> Batch:
        """Take `length` steps with the network as it is."""
        network = self.network
        search = searcher(self.effects, network, rounds=1)
        choice, records = search(self.levels), []
        for _ in range(self.settings["length"]):
            record, choice = self._step(choice, search)
            records.append(record)
        # Each of these is [step, copy and its near miss, ...].
        rows, settings, backups, weights, times, links = map(np.array, zip(*records, strict=True))
        values = network.values(torch.from_numpy(rows).flatten(0, 1)).numpy()
        values = np.take_along_axis(values, settings.reshape(-1, 1), axis=1).reshape(backups.shape)
        errors = backups - weights * values
        # Far costlier states than usual need no precision, and their noise would drown the rest.
        beyond = np.maximum(values - np.quantile(values, 0.8), 0)
        shares = (1 + self.settings["focus"] * beyond) ** -2.0
        # The rate is whatever makes the errors balance, so the values cannot drift as a whole.
        errors -= times * (shares * errors).sum() / (shares * times).sum()
        own, other = np.split(values + errors, 2, axis=1)
        # An error also corrects the steps that led to it. Each is a mean over draws, so this
        # carries news across a long life without the noise of a simulated return.
        for t in reversed(range(len(errors) - 1)):
            going = links[t] >= 0
            later = (shares[t + 1] * errors[t + 1])[: self.n]
            errors[t, links[t][going]] += self.settings["trace"] * later[going]

        def pairs(x: Array) -> Tensor:
            return torch.from_numpy(np.stack(np.split(x, 2, axis=1), axis=2)).flatten(0, 1)

        differences = torch.from_numpy(other - own).flatten().float()
        targets, focus = pairs(values + errors).float(), pairs(shares).float()
        return Batch(pairs(rows), pairs(settings), targets, focus, differences)

    def _step(
        self, choice: Choice, search: Callable[[Array], Choice]
    ) -> tuple[tuple[Array, ...], Choice]:
        effects, n, k, rng = self.effects, self.n, self.k, self.rng
        levels = np.tile(self.levels, (2, 1))
        options, settings = self._variants(choice)
        rows, price = effects.apply(levels, options)
        states = levels.repeat(k, axis=0)
        actions = effects.actions(options, settings).repeat(k, axis=0)
        outcome = effects.simulator.step(states, actions, self.noise)  # type: ignore[arg-type]

        # Copies go on from the last draw, which is never moved into the tail, or start anywhere.
        link = np.arange(n) + n * (rng.random(n) < self._wander)
        self.levels = states[link * k + k - 1]
        restart = rng.random(n) < self.settings["restart"]
        age = rng.random((int(restart.sum()), 1)) ** 0.5
        self.levels[restart] = rng.random((len(age), len(effects.sizes))) * age * effects.sizes
        link[restart] = -1

        states = np.vstack([states, self.levels])
        _, firsts, back = np.unique(states @ self._hash, return_index=True, return_inverse=True)
        back, onward = back[:-n], back[-n:]
        ahead, costs = search(states[firsts]), outcome[0]
        if effects.before:  # a cost of the state itself belongs to the step that led there
            idle = np.zeros((len(firsts), actions.shape[1]))
            arrival = effects.simulator.step(states[firsts], idle, rng)[effects.before]
            costs = costs - outcome[effects.before] + arrival[back]
        backups = (costs / effects.unit + ahead.totals[back]).reshape(-1, k) - price[:, None]
        drawn = backups, np.ones(backups.shape), outcome[1].reshape(-1, k)
        means = [(self.noise.weights * x).mean(axis=1) for x in drawn]
        return (rows, settings, *means, link), Choice(*(part[onward] for part in ahead))

    def _variants(self, choice: Choice) -> tuple[Array, Array]:
        """Each copy's own action, then a near miss: the search must know those values too."""
        effects, n, rng = self.effects, self.n, self.rng
        own = choice.options * (rng.random((n, 1)) >= self._sloth[:, None])
        other, settings = own.copy(), np.tile(choice.settings, 2)
        kind = rng.random(n)
        if effects.n_settings > 1:
            settings[n:] = rng.integers(effects.n_settings, size=n)
        else:
            kind /= 2
        flip, swap = np.flatnonzero(kind < 0.25), (kind >= 0.25) & (kind < 0.5)
        if effects.together:
            other[flip] ^= 1
        else:
            column = rng.integers(own.shape[1], size=len(flip))
            bits = 1 << rng.integers(len(effects.setups), size=len(flip))
            taken = effects.taken[self.levels[flip, column] + effects.first[column]]
            # Where a replacement is forced or void, only the inspection can be varied.
            bits[taken[:, 0] & 1 == taken[:, 1] & 1] = len(effects.setups)
            other[flip, column] ^= bits
            # Nothing for something; else the most worn components, down to a random level.
            worn = self.levels / effects.sizes >= rng.random((n, 1))
            other[swap] = (worn & ~own.any(axis=1, keepdims=True))[swap] << len(effects.setups) - 1
        return np.concatenate([own, other]), settings
